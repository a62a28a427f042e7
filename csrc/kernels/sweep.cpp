#include "sweep.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <memory>
#include <numeric>

#include "forms.hpp"
#include "threads.hpp"

namespace tuckerstream {
namespace {

constexpr int64_t kSpan = 256;  // values of a row in one panel, which stays in the first cache
constexpr int64_t kPitch = kSpan + 8;      // keeps the panel's rows in different cache sets
constexpr int64_t kThreadCells = 1 << 20;  // less work than this does not pay for a thread

// One product along a view's last axis: out[j, row] = sum over i of view[row, i] * basis[i, j].
struct Pass {
  const View &view;
  double scale, marker;
  const Basis *basis;
  int64_t rows;
  double *out;
};

const char *row_start(const View &view, int64_t row) {
  const char *start = view.data;
  for (size_t axis = view.shape.size() - 1; axis-- > 1; row /= view.shape[axis])
    start += row % view.shape[axis] * view.strides[axis];
  return start + row * view.strides[0];
}

template <class Real>
TUCKERSTREAM_INLINE void gather(const char *from, int64_t stride, bool swapped, int64_t count,
                                double *to) {
  Real value;
  if (stride == sizeof value && !swapped) {
    for (int64_t i = 0; i < count; ++i)
      std::memcpy(&value, from + i * sizeof value, sizeof value), to[i] = value;
    return;
  }
  for (int64_t i = 0; i < count; ++i) {
    char bytes[sizeof value];
    std::memcpy(bytes, from + i * stride, sizeof value);
    if (swapped) std::reverse(bytes, bytes + sizeof value);
    std::memcpy(&value, bytes, sizeof value);
    to[i] = value;
  }
}

template <int kWidth>
struct VectorOf {
  typedef double Type __attribute__((vector_size(8 * kWidth), aligned(8), may_alias));
};

// kWidth doubles make a vector, and kRows rows are multiplied at once.
template <int kWidth, int kRows>
struct Kernel {
  using Vector = typename VectorOf<kWidth>::Type;
  alignas(64) double panel[kRows][kPitch];
  const char *ahead[kRows];  // where the next panel's rows start

  // Converts and scales one row of the panel, and adds its squares.
  TUCKERSTREAM_INLINE void load(const Pass &pass, const char *from, int64_t count, double *row,
                                Vector &squares, int64_t &marked) {
    const int64_t stride = pass.view.strides.back();
    (pass.view.float32 ? gather<float>(from, stride, pass.view.swapped, count, row)
                       : gather<double>(from, stride, pass.view.swapped, count, row));
    if (const double marker = pass.marker; !std::isnan(marker))
      for (int64_t i = 0; i < count; ++i) marked += row[i] == marker;
    *reinterpret_cast<Vector *>(row + count) = Vector{};
    Vector sum{};
    const double scale = pass.scale;
    for (int64_t i = 0; i < count; i += kWidth) {
      Vector &values = *reinterpret_cast<Vector *>(row + i);
      values *= scale;
      sum += values * values;
    }
    squares += sum;
  }

  // Multiplies the panel by kVectors vectors' worth of columns, and fetches the next panel
  // meanwhile.
  template <int kVectors>
  TUCKERSTREAM_INLINE void multiply(const Pass &pass, int64_t row, int64_t rows, int64_t first,
                                    int64_t count, int64_t column) {
    const int64_t rank = pass.basis->rank, stride = pass.view.strides.back();
    const double *basis = pass.basis->values.data() + first * rank + column;
    Vector sums[kRows][kVectors] = {};
    for (int64_t i = 0; i < count; ++i, basis += rank) {
      __builtin_prefetch(ahead[i & (kRows - 1)] + i * stride, 0, 2);
      for (int r = 0; r < kRows; ++r)
        for (int v = 0; v < kVectors; ++v)
          sums[r][v] += panel[r][i] * reinterpret_cast<const Vector *>(basis)[v];
    }
    double products[kRows][kVectors * kWidth];
    for (int r = 0; r < kRows; ++r)
      for (int v = 0; v < kVectors; ++v) reinterpret_cast<Vector *>(products[r])[v] = sums[r][v];
    for (int64_t j = 0; j < std::min<int64_t>(kVectors * kWidth, rank - column); ++j) {
      double *out = pass.out + (column + j) * pass.rows + row;
      for (int64_t r = 0; r < rows; ++r) out[r] = first ? out[r] + products[r][j] : products[r][j];
    }
  }

  TUCKERSTREAM_INLINE Sums run(const Pass &pass, int64_t begin, int64_t end) {
    const int64_t length = pass.view.shape.back(), stride = pass.view.strides.back();
    const int64_t rank = pass.basis ? pass.basis->rank : 0;
    const char *starts[kRows], *next[kRows];
    Sums sums;
    double lost = 0;  // Kahan's compensation keeps the rounding error independent of the size
    for (int r = 0; r < kRows; ++r) next[r] = row_start(pass.view, std::min(begin + r, end - 1));
    for (int64_t row = begin; row < end; row += kRows) {
      const int64_t rows = std::min<int64_t>(kRows, end - row);
      for (int r = 0; r < kRows; ++r)
        starts[r] = next[r], next[r] = row_start(pass.view, std::min(row + kRows + r, end - 1));
      for (int64_t first = 0; first < length; first += kSpan) {
        const int64_t count = std::min(kSpan, length - first);
        Vector squares{};
        for (int r = 0; r < kRows; ++r) {
          if (r < rows)
            load(pass, starts[r] + first * stride, count, panel[r], squares, sums.marked);
          else
            std::fill_n(panel[r], count, 0.0);
          ahead[r] = first + count < length ? starts[r] + (first + count) * stride : next[r];
        }
        double term = -lost;
        for (int k = 0; k < kWidth; ++k) term += squares[k];
        const double total = sums.squares + term;
        lost = (total - sums.squares) - term;
        sums.squares = total;
        for (int64_t column = 0; column < rank; column += 2 * kWidth)
          (rank - column > kWidth ? multiply<2>(pass, row, rows, first, count, column)
                                  : multiply<1>(pass, row, rows, first, count, column));
      }
    }
    return sums;
  }
};

template <int kWidth, int kRows>
Sums run_rows(const Pass &pass, int64_t begin, int64_t end) {
  Kernel<kWidth, kRows> kernel;
  return kernel.run(pass, begin, end);
}

Sums run_pass(const Pass &pass, int threads) {
  const int64_t most = std::min<int64_t>(threads, pass.rows);
  const int64_t count =
      std::clamp<int64_t>(pass.rows * pass.view.shape.back() / kThreadCells, 1, most);
  std::vector<Sums> parts(count);
  in_parallel(count, count, [&](int64_t part, int64_t) {
    parts[part] = vectorised<run_rows<2, 4>, run_rows<4, 4>, run_rows<8, 8>>(
        pass, pass.rows * part / count, pass.rows * (part + 1) / count);
  });
  Sums sums;
  for (const Sums &part : parts) sums.squares += part.squares, sums.marked += part.marked;
  return sums;
}

}  // namespace

Basis::Basis(const double *from, int64_t length, int64_t rank)
    : length(length), rank(rank), values(length * rank + 16) {
  std::copy_n(from, length * rank, values.begin());
}

Sums sweep(const View &view, double scale, double marker, const std::vector<Basis> &bases,
           int threads, double *core) {
  // Follow the memory, whatever the order of the axes: the smallest stride goes last.
  const size_t axes = view.shape.size();
  std::vector<size_t> order(axes);
  std::iota(order.begin(), order.end(), 0);
  const auto reach = [&](size_t axis) {
    return view.shape[axis] == 1 ? INT64_MAX : std::abs(view.strides[axis]);
  };
  std::sort(order.begin(), order.end(),
            [&](size_t a, size_t b) { return std::pair(reach(a), b) > std::pair(reach(b), a); });
  View source = view;
  int64_t cells = 1;
  for (size_t k = 0; k < axes; ++k)
    cells *= source.shape[k] = view.shape[order[k]], source.strides[k] = view.strides[order[k]];
  if (bases.empty())
    return run_pass({source, scale, marker, nullptr, cells / source.shape.back(), nullptr},
                    threads);

  // Each product moves its axis from last to first, so after all of them the order is back.
  Sums sums;
  std::unique_ptr<double[]> held;
  for (size_t k = axes; k-- > 0;) {
    const Basis &basis = bases[order[k]];
    const int64_t rows = cells / basis.length;
    cells = rows * basis.rank;
    std::unique_ptr<double[]> product(new double[cells]);
    if (held) {
      const View previous{reinterpret_cast<const char *>(held.get()),
                          {rows, basis.length},
                          {8 * basis.length, 8},
                          false,
                          false};
      run_pass({previous, 1, NAN, &basis, rows, product.get()}, threads);
    } else {
      sums = run_pass({source, scale, marker, &basis, rows, product.get()}, threads);
    }
    held = std::move(product);
  }

  View result{reinterpret_cast<const char *>(held.get()), view.shape, view.strides, false, false};
  for (int64_t k = axes, stride = 8; k-- > 0; stride *= bases[order[k]].rank)
    result.shape[order[k]] = bases[order[k]].rank, result.strides[order[k]] = stride;
  const int64_t width = result.shape.back();
  for (int64_t row = 0; row < cells / width; ++row)
    gather<double>(row_start(result, row), result.strides.back(), false, width, core + row * width);
  return sums;
}

}  // namespace tuckerstream

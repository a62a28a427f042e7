#include "factor.hpp"

#include <algorithm>

#include "lifting.hpp"

namespace tuckerstream {
namespace {

// The lengths of the smooth part before each split.
Shape dyadic_lengths(int64_t length) {
  Shape lengths;
  for (; length >= 8; length = smooth_length(length)) lengths.push_back(length);
  return lengths;
}

// cos(pi k / 2n) for k below 4n, by a fixed series, since maths libraries differ in the last bit.
std::vector<double> cosine_table(int64_t n) {
  std::vector<double> table(4 * n);
  for (int64_t k = 0; k <= n; ++k) {
    const double angle = 1.5707963267948966 * static_cast<double>(k) / static_cast<double>(n);
    double value = 1;
    for (int term = 24; term > 0; term -= 2)
      value = 1 - value * (angle * angle) / (term * (term - 1));
    table[k] = table[(4 * n - k) % (4 * n)] = value;
    table[2 * n - k] = table[2 * n + k] = -value;
  }
  return table;
}

// Sixteen running sums in a fixed order: fast, and the same at every vector width.
TUCKERSTREAM_INLINE double dot(const double *a, const double *b, int64_t length) {
  double sums[16] = {};
  int64_t i = 0;
  for (; i + 16 <= length; i += 16)
    for (int k = 0; k < 16; ++k) sums[k] += a[i + k] * b[i + k];
  for (int k = 0; i + k < length; ++k) sums[k] += a[i + k] * b[i + k];
  for (int half = 8; half; half /= 2)
    for (int k = 0; k < half; ++k) sums[k] += sums[k + half];
  return sums[0];
}

// The inverse of the orthonormal DCT-II, frequency by frequency, since most coefficients are zero.
void add_cosines(const double *coefficients, double *columns, int64_t rank, int64_t n,
                 const double *table, double *wave) {
  for (int64_t k = 0; k < n; ++k) {
    const double norm = std::sqrt((k ? 2.0 : 1.0) / static_cast<double>(n));
    bool tabulated = false;
    for (int64_t j = 0; j < rank; ++j) {
      if (coefficients[j * n + k] == 0) continue;
      for (int64_t i = 0, phase = k; !tabulated && i < n; ++i, phase += 2 * k) {
        if (phase >= 4 * n) phase -= 4 * n;
        wave[i] = table[phase];
      }
      tabulated = true;
      add_multiple(columns + j * n, wave, coefficients[j * n + k] * norm, n);
    }
  }
}

void gram_schmidt(double *columns, int64_t rank, int64_t n) {
  for (int64_t j = 0; j < rank; ++j) {
    double *column = columns + j * n;
    const double before = dot(column, column, n);
    for (int pass = 0; pass < 2; ++pass)
      for (int64_t i = 0; i < j; ++i)
        add_multiple(column, columns + i * n, -dot(column, columns + i * n, n), n);
    const double after = dot(column, column, n),
                 factor = after > 0x1p-20 * before ? 1 / std::sqrt(after) : 0;
    for (int64_t i = 0; i < n; ++i) column[i] *= factor;
  }
}

}  // namespace

std::vector<double> cosine_columns(int64_t n) {
  const std::vector<double> table = cosine_table(n);
  std::vector<double> columns(n * n);
  for (int64_t k = 0; k < n; ++k) {
    const double norm = std::sqrt((k ? 2.0 : 1.0) / static_cast<double>(n));
    for (int64_t i = 0, phase = k; i < n; ++i, phase += 2 * k) {
      if (phase >= 4 * n) phase -= 4 * n;
      columns[k * n + i] = norm * table[phase];
    }
  }
  return columns;
}

void dyadic_transform(double *rows, int64_t count, int64_t length) {
  std::vector<double> before(rows, rows + count * length), smooths(count * length),
      details(count * length);
  for (const int64_t n : dyadic_lengths(length)) {
    const int64_t half = smooth_length(n);
    split<double>({count, n, 1}, before.data(), smooths.data(), details.data());
    for (int64_t j = 0; j < count; ++j) {
      std::copy_n(&smooths[j * half], half, rows + j * length);
      std::copy_n(&details[j * (n - half)], n - half, rows + j * length + half);
    }
    before.swap(smooths);
  }
}

void restore_factor(Factor &factor) {
  const int64_t n = factor.length;
  for (int64_t j = 0; j < factor.rank(); ++j) {
    const double step = step_size(kFactorRung * factor.rungs[j]);
    for (int64_t i = 0; i < n; ++i) factor.values[j * n + i] *= step;
  }
  if (factor.transform == kCosine) {
    std::vector<double> columns(factor.values.size()), wave(n);
    vectorised<add_cosines>(factor.values.data(), columns.data(), factor.rank(), n,
                            cosine_table(n).data(), wave.data());
    factor.values.swap(columns);
  } else if (factor.transform == kDyadic) {
    const Shape lengths = dyadic_lengths(n);
    const int64_t rank = factor.rank();
    std::vector<double> smooths(rank * n), details(rank * n), merged(rank * n);
    for (auto length = lengths.rbegin(); length != lengths.rend(); ++length) {
      const int64_t half = smooth_length(*length), rest = *length - half;
      for (int64_t j = 0; j < rank; ++j) {
        std::copy_n(&factor.values[j * n], half, &smooths[j * half]);
        std::copy_n(&factor.values[j * n + half], rest, &details[j * rest]);
      }
      merge<double>({rank, *length, 1}, {0, *length}, smooths.data(), details.data(),
                    merged.data());
      for (int64_t j = 0; j < rank; ++j)
        std::copy_n(&merged[j * *length], *length, &factor.values[j * n]);
    }
  }
}

void orthonormalise(Factor &factor) {
  vectorised<gram_schmidt>(factor.values.data(), factor.rank(), factor.length);
}

}  // namespace tuckerstream

#include "segment.hpp"

#include <algorithm>
#include <limits>
#include <numeric>

#include "corrections.hpp"
#include "tiled/reader.hpp"
#include "tucker.hpp"
#include "wavelet.hpp"

namespace tuckerstream {
namespace {

template <class To, class From>
void round_to(const From *values, int64_t count, double scale, void *out) {
  constexpr double most = std::numeric_limits<To>::max();
  for (int64_t i = 0; i < count; ++i) {
    const auto value = static_cast<To>(std::min(std::max(values[i] * scale, -most), most));
    std::memcpy(static_cast<char *>(out) + i * sizeof value, &value, sizeof value);
  }
}

// Copies the selected cells of a C-ordered array, from `axis` on. Returns the end of the output.
template <class Real>
char *copy_selected(const Real *values, const Shape &shape, const Selection &selection, size_t axis,
                    int64_t exponent, Cells out) {
  const Shape &positions = selection[axis];
  const auto count = static_cast<int64_t>(positions.size());
  if (axis + 1 == shape.size() && positions.back() - positions[0] == count - 1) {
    round_values(values + positions[0], count, exponent, out.float32, out.data);
    return static_cast<char *>(out.data) + count * out.width();
  }
  if (axis + 1 == shape.size()) {
    std::vector<Real> line;
    for (const int64_t position : positions) line.push_back(values[position]);
    return copy_selected(line.data(), {count}, everything({count}), 0, exponent, out);
  }
  int64_t stride = 1;
  for (size_t later = axis + 1; later < shape.size(); ++later) stride *= shape[later];
  for (const int64_t position : positions)
    out.data = copy_selected(values + position * stride, shape, selection, axis + 1, exponent, out);
  return static_cast<char *>(out.data);
}

// Wavelet packets are rebuilt whole.
template <class Real>
class WaveletReader final : public Reader {
 public:
  WaveletReader(Span payload, const Shape &shape) : shape_(shape), values_(volume(shape)) {
    const std::unique_ptr<Real[]> scratch(new Real[values_.size()]);
    exponent_ = decode_wavelet(payload.data, payload.size, shape, values_.data(), scratch.get());
  }
  void read(const Selection &selection, const Steps &out) override {
    const int64_t cells = volume(shape_) / shape_[0];
    for (size_t k = 0; k < selection[0].size(); ++k)
      copy_selected(&values_[selection[0][k] * cells], shape_, selection, 1, exponent_, out[k]);
  }
  int64_t bytes() const override { return static_cast<int64_t>(values_.size() * sizeof(Real)); }

 private:
  Shape shape_;
  std::vector<Real> values_;
  int64_t exponent_;
};

// Multiplies out the selected rows of the factors, time first, a step at a time.
class TuckerReader final : public Reader {
 public:
  TuckerReader(Span payload, const Shape &shape)
      : segment_(decode_tucker(payload.data, payload.size, shape)) {}

  void read(const Selection &selection, const Steps &out) override {
    std::vector<Aligned<double>> rows;  // each factor's selected rows, as columns
    for (size_t axis = 1; axis < selection.size(); ++axis) {
      const Factor &factor = segment_.factors[axis];
      const int64_t pitch = padded(selection[axis].size());
      Aligned<double> &own = rows.emplace_back(factor.rank() * pitch);
      for (int64_t j = 0; j < factor.rank(); ++j)
        for (size_t i = 0; i < selection[axis].size(); ++i)
          own[j * pitch + i] = factor.values[j * factor.length + selection[axis][i]];
    }
    const Factor &time = segment_.factors[0];
    const int64_t slice = static_cast<int64_t>(segment_.core.size()) / time.rank();
    Aligned<double> tensor, product;
    for (size_t k = 0; k < selection[0].size(); ++k) {
      const int64_t t = selection[0][k];
      tensor.assign(slice, 0);
      for (int64_t j = 0; j < time.rank(); ++j)
        add_multiple(tensor.data(), &segment_.core[j * slice], time.values[j * time.length + t],
                     slice);
      for (size_t axis = 1; axis < selection.size(); ++axis)
        expand_first_axis(tensor, product, rows[axis - 1], selection[axis].size());
      const auto cells = static_cast<int64_t>(tensor.size());
      round_values(tensor.data(), cells, segment_.exponent, out.float32, out.data[k]);
    }
  }

  int64_t bytes() const override {
    size_t numbers = segment_.core.size();
    for (const Factor &factor : segment_.factors) numbers += factor.values.size();
    return static_cast<int64_t>(numbers * sizeof(double));
  }

 private:
  static int64_t padded(int64_t length) { return (length + kLanes - 1) / kLanes * kLanes; }

  // The product moves its axis from first to last, so after all of them the order is back.
  static void expand_first_axis(Aligned<double> &tensor, Aligned<double> &result,
                                const Aligned<double> &columns, int64_t length) {
    constexpr int64_t kAtOnce = 32;
    const int64_t pitch = padded(length), rank = static_cast<int64_t>(columns.size()) / pitch;
    const int64_t rest = static_cast<int64_t>(tensor.size()) / rank;
    Aligned<double> weights(kAtOnce * rank), lines(kAtOnce * pitch);
    result.resize(rest * length);
    for (int64_t first = 0; first < rest; first += kAtOnce) {
      const int64_t count = std::min(kAtOnce, rest - first);
      for (int64_t j = 0; j < rank; ++j)
        for (int64_t r = 0; r < count; ++r) weights[r * rank + j] = tensor[j * rest + first + r];
      for (int64_t at = 0; at < pitch; at += kLanes)
        row_kernels<double>().multiply({weights.data(), rank}, count, rank,
                                       {columns.data() + at, pitch}, {lines.data() + at, pitch});
      for (int64_t r = 0; r < count; ++r)
        std::copy_n(&lines[r * pitch], length, &result[(first + r) * length]);
    }
    tensor.swap(result);
  }

  TuckerSegment segment_;
};

// Runs of up to 255 steps that have one value: a byte for the count, and the value.
template <class Cell>
class UniformReader final : public Reader {
 public:
  UniformReader(Span payload, int64_t steps) {
    if (*payload.take(1).data == kZero) values_.resize(steps);
    while (static_cast<int64_t>(values_.size()) < steps) {
      const uint8_t count = *payload.take(1).data;
      Cell value;
      std::memcpy(&value, payload.take(sizeof value).data, sizeof value);
      require(std::isfinite(value), "a uniform step is not finite");
      values_.insert(values_.end(), count, value);
    }
    require(!payload.size && static_cast<int64_t>(values_.size()) == steps,
            "the payload's length does not fit its content");
  }
  void read(const Selection &selection, const Steps &out) override {
    require(out.width() == sizeof(Cell), "uniform steps are not of the type that is read");
    const int64_t cells = cells_in_step(selection);
    for (size_t k = 0; k < selection[0].size(); ++k)
      std::fill_n(static_cast<Cell *>(out.data[k]), cells, values_[selection[0][k]]);
  }
  int64_t bytes() const override { return static_cast<int64_t>(values_.size() * sizeof(Cell)); }

 private:
  std::vector<Cell> values_;
};

}  // namespace

Selection everything(const Shape &shape) {
  Selection selection;
  for (const int64_t length : shape) {
    Shape &positions = selection.emplace_back(length);
    std::iota(positions.begin(), positions.end(), 0);
  }
  return selection;
}

int64_t cells_in_step(const Selection &selection) {
  int64_t cells = 1;
  for (size_t k = 1; k < selection.size(); ++k) cells *= static_cast<int64_t>(selection[k].size());
  return cells;
}

template <class Real>
void round_values(const Real *values, int64_t count, int64_t exponent, bool float32, void *out) {
  const double scale = std::ldexp(1.0, static_cast<int>(exponent));
  float32 ? vectorised<round_to<float, Real>>(values, count, scale, out)
          : vectorised<round_to<double, Real>>(values, count, scale, out);
}

template void round_values(const float *, int64_t, int64_t, bool, void *);
template void round_values(const double *, int64_t, int64_t, bool, void *);

std::unique_ptr<Reader> open_reader(Span payload, const Shape &shape, bool float32) {
  require(payload.size > 0, "the payload is empty");
  require(shape.size() > 1 && *std::min_element(shape.begin(), shape.end()) > 0,
          "the segment has no cells");
  switch (payload.data[0]) {
    case kZero:
    case kUniform:
      if (float32) return std::make_unique<UniformReader<float>>(payload, shape[0]);
      return std::make_unique<UniformReader<double>>(payload, shape[0]);
    case kTucker:
      return std::make_unique<TuckerReader>(payload, shape);
    case kWavelet64:
      return std::make_unique<WaveletReader<double>>(payload, shape);
    case kWavelet32:
      return std::make_unique<WaveletReader<float>>(payload, shape);
    case kTiled:
      return TiledReader::open(payload, shape);
    case kCorrected:
    case kCorrectedV2:
    case kLayered:
      return open_corrected(payload, shape, float32);
  }
  throw Corrupt("the payload's codec has no native decoder");
}

void decode_segment(const uint8_t *payload, size_t size, const Shape &shape, bool float32,
                    void *out) {
  require(!shape.empty(), "the segment has no cells");
  // Payloads leave out spatial axes of length 1, but keep at least one axis beside time.
  Shape coded{shape[0]};
  std::copy_if(shape.begin() + 1, shape.end(), std::back_inserter(coded),
               [](int64_t length) { return length != 1; });
  if (coded.size() == 1) coded.push_back(1);
  const std::unique_ptr<Reader> reader = open_reader({payload, size}, coded, float32);
  const Cells cells{out, float32};
  const Selection all = everything(coded);
  if (reinterpret_cast<uintptr_t>(out) % cells.width() == 0) return reader->read(all, {cells, all});
  Aligned<char> aligned(volume(coded) * cells.width());
  reader->read(all, {{aligned.data(), float32}, all});
  std::memcpy(out, aligned.data(), aligned.size());
}

}  // namespace tuckerstream

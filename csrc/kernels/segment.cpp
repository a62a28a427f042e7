#include "segment.hpp"

#include <algorithm>
#include <limits>
#include <numeric>

#include "corrections.hpp"
#include "rebuilt.hpp"
#include "rounded.hpp"
#include "tiled/reader.hpp"
#include "tucker.hpp"
#include "wavelet/reader.hpp"

namespace tuckerstream {
namespace {

template <class Cell, class Real>
void round_to(const Real *values, int64_t count, double scale, void *out) {
  for (int64_t i = 0; i < count; ++i) {
    const Cell value = rounded_cell<Cell>(values[i], scale);
    std::memcpy(static_cast<char *>(out) + i * sizeof value, &value, sizeof value);
  }
}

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
    case kWavelet32:
    case kSparse:
      return open_wavelet(payload, shape);
    case kRounded:
      return open_rounded(payload, shape);
    case kTiled:
    case kStreamwise:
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

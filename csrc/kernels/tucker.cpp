#include "tucker.hpp"

#include <functional>

#include "segment.hpp"
#include "threads.hpp"
#include "tiled/rows.hpp"

namespace tuckerstream {
namespace {

constexpr int32_t kCoreLocality = 2;
constexpr int64_t kMaxEnvelope = 100;

template <class Coder>
void code_segment(Coder &coder, TuckerSegment &segment, const Shape &shape) {
  AdaptiveNumber numbers, envelope, rungs;
  segment.exponent = numbers.code_near(coder, segment.exponent, 0, -kMaxExponent, kMaxExponent);
  segment.core_code = numbers.code_near(coder, segment.core_code, 0, -kMaxStepCode, kMaxStepCode);
  segment.envelope.resize(shape[0]);
  const bool flat = std::all_of(segment.envelope.begin(), segment.envelope.end(),
                                [](int64_t power) { return !power; });
  if (!coder.raw(1, flat)) code_series(coder, envelope, segment.envelope, kMaxEnvelope);

  segment.factors.resize(shape.size());
  const auto factor_model = std::make_unique<LevelModel>(kFactorLocality);
  for (size_t axis = 0; axis < shape.size(); ++axis) {
    Factor &factor = segment.factors[axis];
    factor.length = shape[axis];
    // No rank exceeds its axis or the product of the others, so no factor outgrows the segment.
    factor.rungs.resize(numbers.code_near(coder, factor.rank(), 0, 1,
                                          std::min(shape[axis], volume(shape) / shape[axis])));
    factor.transform = coder.raw(2, static_cast<uint32_t>(factor.transform));
    require(factor.transform <= kDyadic &&
                (factor.transform != kCosine || factor.length <= kMaxCosineLength),
            "a factor's transform is not valid");
    code_factor(coder, *factor_model, rungs, factor);
  }
  segment.core.resize(volume(segment.ranks()));
  code_levels(coder, *std::make_unique<LevelModel>(kCoreLocality), segment.core.data(),
              segment.ranks(), kRandomSigns);
}

int64_t padded(int64_t length) { return (length + kLanes - 1) / kLanes * kLanes; }

// The slices of the core, each times its entry in one row of the time factor.
void combine_slices(const TuckerSegment &segment, int64_t t, int64_t slice, double *out) {
  const Factor &time = segment.factors[0];
  for (int64_t j = 0; j < time.rank(); ++j)
    add_multiple(out, &segment.core[j * slice], time.values[j * time.length + t], slice);
}

// The product moves its axis from first to last, so after all of them the order is back.
void expand_first_axis(const Aligned<double> &tensor, int64_t rest, const Aligned<double> &columns,
                       int64_t length, const std::function<void(int64_t, const double *)> &take) {
  constexpr int64_t kAtOnce = 32;
  const int64_t pitch = padded(length), rank = static_cast<int64_t>(columns.size()) / pitch;
  Aligned<double> weights(kAtOnce * rank), lines(std::min(kAtOnce, rest) * pitch);
  for (int64_t first = 0; first < rest; first += kAtOnce) {
    const int64_t count = std::min(kAtOnce, rest - first);
    for (int64_t j = 0; j < rank; ++j)
      for (int64_t r = 0; r < count; ++r) weights[r * rank + j] = tensor[j * rest + first + r];
    for (int64_t at = 0; at < pitch; at += kLanes)
      row_kernels<double>().multiply({weights.data(), rank}, count, rank,
                                     {&columns[at * rank], kLanes}, {&lines[at], pitch});
    for (int64_t r = 0; r < count; ++r) take((first + r) * length, &lines[r * pitch]);
  }
}

}  // namespace

Shape TuckerSegment::ranks() const {
  Shape ranks;
  for (const Factor &factor : factors) ranks.push_back(factor.rank());
  return ranks;
}

Bytes encode_tucker(TuckerSegment segment) {
  Shape shape;
  for (const Factor &factor : segment.factors) shape.push_back(factor.length);
  Encoder encoder(kTucker);
  code_segment(encoder, segment, shape);
  return encoder.finish();
}

TuckerSegment decode_tucker(const uint8_t *payload, size_t size, const Shape &shape) {
  Decoder decoder(kTucker, payload, size);
  TuckerSegment segment;
  code_segment(decoder, segment, shape);
  decoder.finish();

  const double step = step_size(segment.core_code);
  for (double &level : segment.core) level *= step;
  for (Factor &factor : segment.factors) restore_factor(factor);
  for (size_t axis = 1; axis < shape.size(); ++axis) orthonormalise(segment.factors[axis]);
  Factor &time = segment.factors[0];
  for (size_t i = 0; i < time.values.size(); ++i)
    time.values[i] =
        std::ldexp(time.values[i], static_cast<int>(segment.envelope[i % time.length]));
  return segment;
}

TuckerReader::TuckerReader(Span payload, const Shape &shape)
    : segment(decode_tucker(payload.data, payload.size, shape)) {}

void TuckerReader::read(const Selection &selection, const Steps &out) {
  std::vector<Aligned<double>> rows;  // each factor's selected rows, sixteen at a time
  for (size_t axis = 1; axis < selection.size(); ++axis) {
    const Factor &factor = segment.factors[axis];
    Aligned<double> &own = rows.emplace_back(factor.rank() * padded(selection[axis].size()));
    for (int64_t j = 0; j < factor.rank(); ++j)
      for (size_t i = 0; i < selection[axis].size(); ++i)
        own[(i / kLanes * factor.rank() + j) * kLanes + i % kLanes] =
            factor.values[j * factor.length + selection[axis][i]];
  }
  const int64_t slice = static_cast<int64_t>(segment.core.size()) / segment.factors[0].rank();
  std::vector<Aligned<double>> room(2 * out.threads);
  in_parallel(static_cast<int64_t>(out.data.size()), out.threads, [&](int64_t k, int64_t worker) {
    Aligned<double> &tensor = room[2 * worker], &product = room[2 * worker + 1];
    tensor.assign(slice, 0);
    vectorised<combine_slices>(segment, selection[0][k], slice, tensor.data());
    for (size_t axis = 1; axis < selection.size(); ++axis, tensor.swap(product)) {
      const auto length = static_cast<int64_t>(selection[axis].size());
      const int64_t rest = static_cast<int64_t>(tensor.size()) / segment.factors[axis].rank();
      const bool is_last = axis + 1 == selection.size();
      if (!is_last) product.resize(rest * length);
      expand_first_axis(tensor, rest, rows[axis - 1], length, [&](int64_t at, const double *line) {
        if (!is_last) return static_cast<void>(std::copy_n(line, length, &product[at]));
        round_values(line, length, segment.exponent, out.float32,
                     static_cast<char *>(out.data[k]) + at * out.width());
      });
    }
  });
}

int64_t TuckerReader::bytes() const {
  size_t numbers = segment.core.size();
  for (const Factor &factor : segment.factors) numbers += factor.values.size();
  return static_cast<int64_t>(numbers * sizeof(double));
}

size_t coded_size(Factor factor) {
  Encoder encoder(kTucker);
  AdaptiveNumber rungs;
  code_factor(encoder, *std::make_unique<LevelModel>(kFactorLocality), rungs, factor);
  return encoder.finish().size();
}

}  // namespace tuckerstream

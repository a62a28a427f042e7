#include "tucker.hpp"

#include <memory>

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

size_t coded_size(Factor factor) {
  Encoder encoder(kTucker);
  AdaptiveNumber rungs;
  code_factor(encoder, *std::make_unique<LevelModel>(kFactorLocality), rungs, factor);
  return encoder.finish().size();
}

}  // namespace tuckerstream

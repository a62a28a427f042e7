// The Tucker codec's payload: a quantised core, and a quantised factor for each axis, time first.
#pragma once

#include "factor.hpp"
#include "levels.hpp"
#include "reader.hpp"

namespace tuckerstream {

struct TuckerSegment {
  int64_t exponent = 0;           // values are in units of 2^exponent
  int64_t core_code = 0;          // of the core's quantiser step
  std::vector<int64_t> envelope;  // per time step: a power of two that scales the time factor
  std::vector<Factor> factors;
  std::vector<double> core;

  Shape ranks() const;
};

constexpr int32_t kFactorLocality = 4;  // of the model that all factors of a payload share

template <class Coder>
void code_factor(Coder &coder, LevelModel &model, AdaptiveNumber &rungs, Factor &factor) {
  code_series(coder, rungs, factor.rungs, kMaxStepCode / kFactorRung);
  factor.values.resize(factor.rank() * factor.length);
  code_levels(coder, model, factor.values.data(), {factor.rank(), factor.length},
              static_cast<int>(factor.transform));
}

// Takes levels.
Bytes encode_tucker(TuckerSegment segment);

// Gives the core and the factors' columns, ready to multiply.
TuckerSegment decode_tucker(const uint8_t *payload, size_t size, const Shape &shape);

// What a factor's levels would cost on their own.
size_t coded_size(Factor factor);

// Multiplies out the selected rows of the factors, time first, a step at a time.
class TuckerReader final : public Reader {
 public:
  TuckerReader(Span payload, const Shape &shape);
  void read(const Selection &selection, const Steps &out) override;
  int64_t bytes() const override;

  const TuckerSegment segment;
};

}  // namespace tuckerstream

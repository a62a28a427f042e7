// Probabilities learnt while coding, by logistic regression in fixed point.
// Logits are in 1/256 nat, logarithms in 1/16 octave, and probabilities in 1/65536.
#pragma once

#include "range_coder.hpp"

namespace tuckerstream {

constexpr int32_t kMaxLogit = 2815;

constexpr std::array<uint16_t, 2 * kMaxLogit + 1> tabulate_logistic() {
  std::array<uint16_t, 2 * kMaxLogit + 1> table{};
  uint64_t decay = uint64_t{1} << 31;  // exp(-logit), times 2^31
  for (int32_t logit = 0; logit <= kMaxLogit; ++logit) {
    const uint64_t one = (uint64_t{1} << 47) / ((uint64_t{1} << 31) + decay);
    table[kMaxLogit + logit] = static_cast<uint16_t>(one);
    table[kMaxLogit - logit] = static_cast<uint16_t>(65536 - one);
    decay = decay * 4278222805u >> 32;  // exp(-1/256), times 2^32
  }
  return table;
}

inline constexpr auto kLogistic = tabulate_logistic();

inline int32_t logistic(int32_t logit) {
  return kLogistic[kMaxLogit + std::clamp(logit, -kMaxLogit, kMaxLogit)];
}

// 16 log2(value), linear between powers of two; value > 0.
inline int32_t log16(uint32_t value) {
  const int zeros = __builtin_clz(value);
  return 16 * (30 - zeros) + static_cast<int32_t>(value << zeros >> 27);
}

// The logit of one context. It takes Newton steps, so it settles quickly however rare the bit is.
class Bias {
 public:
  explicit Bias(int32_t logit = 0) : fine_(logit * 256) {}
  int32_t logit() const { return fine_ >> 8; }
  void learn(int32_t one, int32_t error) {
    curvature_ += (one * ((65536 - one) >> 4) >> 20) + 1 - (curvature_ >> 9);
    const int shift =
        31 - __builtin_clz(static_cast<uint32_t>(curvature_) + 384);  // for a division
    fine_ =
        std::clamp(fine_ + (((error * 384 >> shift) + 1) >> 1), -256 * kMaxLogit, 256 * kMaxLogit);
  }
  template <class Coder>
  bool code(Coder &coder, bool value) {
    const int32_t one = logistic(logit());
    value = coder.bit(static_cast<uint32_t>(one), value);
    learn(one, value * 65536 - one);
    return value;
  }

 private:
  int32_t fine_, curvature_ = 256;
};

// Eight inputs, each within ±511.
typedef int32_t Features __attribute__((vector_size(32), aligned(4)));

inline void clamp(Features &values, int32_t limit) {
  const Features most = Features{} + limit;
  values = values > most ? most : values;
  values = values < -most ? -most : values;
}

// log16 of eight values below 2^24. Such a value is exact as a float, whose top bits are the
// result.
inline void take_logs(Features &values) {
  using Floats = float __attribute__((vector_size(32)));
  values = (reinterpret_cast<Features>(__builtin_convertvector(values, Floats)) >> 19) - 127 * 16;
}

// A correction to a logit that is linear in the features, trained by gradient descent.
class Weights {
 public:
  int32_t logit(const Features &features) const {
    const Features terms = (weights_ >> 8) * features;
    using Half = int32_t __attribute__((vector_size(16)));
    Half sums =
        Half{terms[0], terms[1], terms[2], terms[3]} + Half{terms[4], terms[5], terms[6], terms[7]};
    sums += Half{sums[2], sums[3], sums[0], sums[1]};
    return (sums[0] + sums[1]) >> 8;
  }
  void learn(const Features &features, int32_t error) {
    weights_ += (features * (error * (rate_ >> 10) >> 8) + 8) >> 4;
    clamp(weights_, 1 << 23);
    rate_ -= (rate_ - (6 << 10)) >> 10;
  }

 private:
  Features weights_{};
  int32_t rate_ = 48 << 10;
};

}  // namespace tuckerstream

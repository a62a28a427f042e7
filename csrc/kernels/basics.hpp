// What every kernel shares: shapes, the error for bad payloads, and quantiser steps.
//
// Decoding is reproducible to the bit. It uses only IEEE-754 +, -, *, / and sqrt in a fixed order,
// so these sources must be compiled without fused multiply-add or fast-math (see sources.cmake).
#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <new>
#include <stdexcept>
#include <utility>
#include <vector>

#include "forms.hpp"

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "payloads are copied as little-endian");

namespace tuckerstream {

using Shape = std::vector<int64_t>;
using Bytes = std::vector<uint8_t>;

struct Corrupt : std::runtime_error {
  using std::runtime_error::runtime_error;
};

inline void require(bool condition, const char *problem) {
  if (!condition) throw Corrupt(problem);
}

// The first byte of a payload.
enum Codec : uint8_t {
  kZero = 0,
  kLossless = 1,
  kTucker = 2,
  kWavelet64 = 3,
  kWavelet32 = 4,
  kTiled = 5,
  kUniform = 6,
  kCorrected = 7,
  kComplex = 8,
  kSparse = 9,  // wavelet packets in the sparse coder, and the first byte of that coder's groups
  kRounded = 10,
  kStreamwise = 11,
  kCorrectedV2 = 12,
  kLayered = 13,
};

// An allocator for arrays that vector loads go through, so that no load straddles two cache lines.
template <class Value>
struct LineAllocator {
  using value_type = Value;
  static constexpr std::align_val_t kLine{64};
  LineAllocator() = default;
  template <class Other>
  LineAllocator(const LineAllocator<Other> &) {}
  Value *allocate(size_t count) {
    return static_cast<Value *>(::operator new(count * sizeof(Value), kLine));
  }
  void deallocate(Value *values, size_t) { ::operator delete(values, kLine); }
  bool operator==(const LineAllocator &) const { return true; }
  bool operator!=(const LineAllocator &) const { return false; }
};

template <class Value>
using Aligned = std::vector<Value, LineAllocator<Value>>;

constexpr int64_t kMaxExponent = 1000;       // of a segment's power-of-two scale
constexpr int64_t kMaxStepCode = 256 * 200;  // steps lie between 2^-200 and 2^200
constexpr double kMaxLevel = 0x1p61;         // of a quantised magnitude

inline int64_t volume(const Shape &shape) {
  int64_t cells = 1;
  for (int64_t length : shape) cells *= length;
  return cells;
}

// Quantiser steps come from a ladder of 256 evenly spaced rungs per octave, all exact in binary.
inline double step_size(int64_t code) {
  return std::ldexp(static_cast<double>(256 + (code & 255)), static_cast<int>(code >> 8) - 8);
}

// In deltas: a smaller magnitude becomes zero, and all others lean towards zero likewise. That
// saves more bits than it adds error.
constexpr double kDeadZone = 0.61;

template <class Real>
Real quantise(Real steps) {
  return std::copysign(std::floor(std::fabs(steps) + Real(1 - kDeadZone)), steps);
}

// 2^23 log2(value), linear between powers of two, from a float's own bits. For estimates.
inline int32_t rough_log2(float value) {
  int32_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  return (bits & 0x7FFFFFFF) - (127 << 23);
}

}  // namespace tuckerstream

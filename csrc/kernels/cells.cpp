#include "cells.hpp"

#include "threads.hpp"

namespace tuckerstream {
namespace {

// Far below any budget. Such values become zero, since subnormal numbers would slow all that
// follows.
constexpr double kNegligible = 0x1p-104;
constexpr int64_t kBlock = 1 << 14;  // summing by blocks keeps the rounding error small

template <class From, class To>
void convert(const From *from, int64_t count, double scale, To *to) {
  for (int64_t i = 0; i < count; ++i) {
    const double value = from[i] * scale;
    to[i] = static_cast<To>(std::fabs(value) < kNegligible ? 0 : value);
  }
}

template <class From, class To>
double squared_error(const From *from, int64_t count, double scale, const To *decoded,
                     const uint8_t *valid) {
  double sums[32] = {};
  const auto add = [&](int64_t first, int64_t lanes) {
    for (int64_t k = 0, i = first; k < lanes; ++k, ++i) {
      const double error = from[i] * scale - decoded[i];
      sums[k] += !valid || valid[i] ? error * error : 0;
    }
  };
  int64_t first = 0;
  for (; first + 32 <= count && !valid; first += 32) add(first, 32);
  for (; first + 32 <= count && valid; first += 32) add(first, 32);
  add(first, count - first);
  double sum = 0;
  for (double part : sums) sum += part;
  return sum;
}

}  // namespace

template <class Real>
void stack_steps(const std::vector<Source> &steps, int64_t cells, Real *out, int64_t threads) {
  in_parallel(static_cast<int64_t>(steps.size()), cells < kBlock ? 1 : threads,
              [&](int64_t t, int64_t) {
                with_values(steps[t], [&](const auto *values) {
                  vectorised<convert<std::decay_t<decltype(*values)>, Real>>(
                      values, cells, steps[t].scale, out + t * cells);
                });
              });
}

template <class Real>
double step_error(const Source &step, int64_t cells, const Real *decoded, const uint8_t *valid) {
  static Real zeros[kBlock];
  double sum = 0;
  for (int64_t first = 0; first < cells; first += kBlock)
    sum += with_values(step, [&](const auto *values) {
      return vectorised<squared_error<std::decay_t<decltype(*values)>, Real>>(
          values + first, std::min(kBlock, cells - first), step.scale,
          decoded ? decoded + first : zeros, valid ? valid + first : nullptr);
    });
  return std::sqrt(sum);
}

template void stack_steps(const std::vector<Source> &, int64_t, float *, int64_t);
template void stack_steps(const std::vector<Source> &, int64_t, double *, int64_t);
template double step_error(const Source &, int64_t, const float *, const uint8_t *);
template double step_error(const Source &, int64_t, const double *, const uint8_t *);

}  // namespace tuckerstream

// A window's steps as they are held: gathering them, and measuring a decoded copy against them.
#pragma once

#include "basics.hpp"

namespace tuckerstream {

// A contiguous step of float or double, and the factor that takes it to the window's units.
struct Source {
  const void *values;
  bool float32;
  double scale;
};

template <class Use>
auto with_values(const Source &step, const Use &use) {
  return step.float32 ? use(static_cast<const float *>(step.values))
                      : use(static_cast<const double *>(step.values));
}

template <class Real>
void stack_steps(const std::vector<Source> &steps, int64_t cells, Real *out, int64_t threads);

// The norm of a step's error, over the cells that `valid` marks, or over all if it is null.
// Null `decoded` values are zeros.
template <class Real>
double step_error(const Source &step, int64_t cells, const Real *decoded, const uint8_t *valid);

}  // namespace tuckerstream

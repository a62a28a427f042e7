// A run's steps as they wait to be sealed: gathering them, and measuring a decoded copy against
// them.
#pragma once

#include "basics.hpp"

namespace tuckerstream {

// A contiguous step of float or double, and the factor that takes it to the run's units.
struct Source {
  const void *values;
  bool float32;
  double scale;
};

template <class Real>
void stack_steps(const std::vector<Source> &steps, int64_t cells, Real *out);

// The norm of each step's error, over the cells that `valid` marks, or over all if it is null.
template <class Real>
std::vector<double> step_errors(const std::vector<Source> &steps, int64_t cells,
                                const Real *decoded, const uint8_t *valid);

}  // namespace tuckerstream

// Filler for missing cells, which continues the valid ones smoothly and so costs few bits.
#pragma once

#include "basics.hpp"

namespace tuckerstream {

// `values` and `valid` have this shape, time first. Each step is filled on its own.
template <class Real>
void fill_smoothly(const Shape &shape, const uint8_t *valid, Real *values);

}  // namespace tuckerstream

// One level of the CDF 9/7 wavelet along one axis of a box, in place, with mirrored ends.
#pragma once

#include "basics.hpp"

namespace tuckerstream {

// After a split, the smooth half comes first and the detail half after it.
inline int64_t smooth_length(int64_t length) { return (length + 1) / 2; }

void split(const Box &box, size_t axis);
void merge(const Box &box, size_t axis);

// The bits that a split would save at this quantiser step, estimated on a sample of the box.
double split_gain(const Box &box, size_t axis, double step);

}  // namespace tuckerstream

// One level of the CDF 9/7 wavelet along one axis of a C-ordered array, with mirrored ends.
#pragma once

#include "basics.hpp"

namespace tuckerstream {

// An array seen from one axis: the product of the lengths before it, its own, and those after it.
struct Lines {
  int64_t outer, length, inner;

  static Lines along(const Shape &shape, size_t axis) {
    const int64_t inner = volume(Shape(shape.begin() + axis + 1, shape.end()));
    return {volume(shape) / shape[axis] / inner, shape[axis], inner};
  }
};

inline int64_t smooth_length(int64_t length) { return (length + 1) / 2; }

// Each half is C-ordered too. The halves may share the whole's memory only for a single line.
template <class Real>
void split(const Lines &lines, const Real *whole, Real *smooth, Real *detail);
template <class Real>
void merge(const Lines &lines, const Real *smooth, const Real *detail, Real *whole);

// The bits that a split would save at this quantiser step, estimated on a sample.
template <class Real>
double split_gain(const Lines &lines, const Real *whole, double step);

}  // namespace tuckerstream

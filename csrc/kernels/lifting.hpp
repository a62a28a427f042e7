// One level of the CDF 9/7 wavelet along one axis of a C-ordered array, with mirrored ends.
#pragma once

#include "region.hpp"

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

// The places of one half that some places of a line depend on.
Range reach(Range places, int64_t length, bool detail);

// Each half is C-ordered too. No two of the arrays may overlap.
template <class Real>
void split(const Lines &lines, const Real *whole, Real *smooth, Real *detail, int64_t threads = 1);

// Rebuilds only `places` of each line, with the same bits as in a whole one. The halves hold the
// `reach` of those, and a null half stands for zeros.
template <class Real>
void merge(const Lines &lines, Range places, const Real *smooth, const Real *detail, Real *whole,
           int64_t threads = 1);

}  // namespace tuckerstream

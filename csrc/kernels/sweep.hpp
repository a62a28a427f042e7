// The one pass over a solver's buffer: its sum of squares and its projection onto the bases.
#pragma once

#include <cstdint>
#include <vector>

namespace tuckerstream {

// A borrowed array of float or double, in any layout.
struct View {
  const char *data;
  std::vector<int64_t> shape, strides;  // strides in bytes
  bool float32, swapped;
};

// A length x rank matrix in C order, with room after it so that vector loads may overrun.
struct Basis {
  Basis(const double *values, int64_t length, int64_t rank);
  int64_t length, rank;
  std::vector<double> values;
};

struct Sums {
  double squares = 0;  // not finite if a value is not, or on overflow
  int64_t marked = 0;  // values equal to the marker
};

// Reads each value once, times `scale`. With one basis per axis, writes the projection to `core` in
// C order; with none, only sums. A NaN marker matches nothing.
Sums sweep(const View &view, double scale, double marker, const std::vector<Basis> &bases,
           int threads, double *core);

}  // namespace tuckerstream

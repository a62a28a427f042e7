// A quantised factor matrix. Its columns are held as rows here, so that each is contiguous.
#pragma once

#include "basics.hpp"

namespace tuckerstream {

enum Transform : int64_t { kPlain = 0, kCosine = 1, kDyadic = 2 };

constexpr int64_t kMaxCosineLength = 4096;  // the inverse costs length^2 per column
constexpr int64_t kFactorRung = 64;

struct Factor {
  int64_t transform = kPlain, length = 0;
  std::vector<int64_t> rungs;  // per column: its quantiser's code, divided by kFactorRung
  std::vector<double> values;  // levels, until restore_factor() makes them the columns

  int64_t rank() const { return static_cast<int64_t>(rungs.size()); }
};

inline void add_multiple(double *__restrict to, const double *__restrict from, double factor,
                         int64_t length) {
  for (int64_t i = 0; i < length; ++i) to[i] += factor * from[i];
}

// The columns of the inverse DCT-II, as rows.
std::vector<double> cosine_columns(int64_t length);

// The forward wavelet transform of each row, for kDyadic.
void dyadic_transform(double *rows, int64_t count, int64_t length);

// Scales the levels and undoes the transform.
void restore_factor(Factor &factor);

// Gram-Schmidt, twice over. A column that depends on the earlier ones becomes zero.
void orthonormalise(Factor &factor);

}  // namespace tuckerstream

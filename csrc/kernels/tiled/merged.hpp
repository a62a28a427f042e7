// The factor that the lanes' axis shares with time, for a field that a stream carries along.
//
// A column's entries are first in the DCT along both. Reversing space and time together leaves a
// steady stream as it is, so the entries whose two frequencies have an even sum are uncorrelated
// with the others. Each of these two classes has a factor of its own, at half the cost of one for
// all.
#pragma once

#include "../factor.hpp"
#include "rows.hpp"

namespace tuckerstream {

constexpr int64_t kMaxMergedSteps = 32;
constexpr int64_t kBatch = 8;  // columns that are multiplied at once

using MergedFactors = std::array<Factor, 2>;

inline int64_t class_size(int64_t steps, int64_t lanes, int parity) {
  return (steps * lanes + (steps % 2 && lanes % 2 && !parity)) / 2;
}

// A column has `steps` rows. Its levels take eight modes of each class in each row.
template <class Real>
class MergedFactor {
 public:
  MergedFactor(const MergedFactors &stored, int64_t steps, int64_t lanes);

  // Both work on up to kBatch consecutive columns. Rows from a column's depth on count as zero.
  void analyse(Real *columns, int64_t count) const;
  void synthesise(const Real *levels, const int64_t *depths, int64_t count, Real *columns) const;

 private:
  int64_t steps_, pairs_;  // a class takes one row from each pair of rows
  // By class: for each row of results, a row for each term.
  Aligned<Real> analysis_[2], synthesis_[2];
};

}  // namespace tuckerstream

// The tiled codec's payload: a header, and then groups of tiles that decode on their own.
#pragma once

#include "merged.hpp"
#include "tiling.hpp"

namespace tuckerstream {

struct TiledHeader {
  struct Group {
    int64_t delta_code = 0, side_bytes = 0, words = 0;
  };

  int64_t exponent = 0;  // values are in units of 2^exponent
  Tiling tiling;
  StoredFactor time;
  std::optional<MergedFactors> merged;  // only if the tiling is streamwise
  Shape scale_codes;  // per step: of the number that multiplies its row of the time factor
  Leanings leanings;
  int64_t tiles_in_group = 1;
  std::vector<Group> groups;

  Codec codec() const { return tiling.streamwise ? kStreamwise : kTiled; }
};

// The time factor's columns with the steps' scales: a row for each step, a column for each mode.
std::vector<double> time_matrix(const std::vector<double> &columns, const Shape &scale_codes);

// For a decoder, `tiling.shape`, `tiling.streamwise` and the size of `scale_codes` must be set.
// `limit` is the size of the whole payload.
template <class Coder>
void code_header(Coder &coder, TiledHeader &header, int64_t limit);

// The matrix that takes a group's levels to coefficients in space.
template <class Real>
std::vector<Real> synthesis_matrix(const std::vector<double> &time_matrix, int64_t delta_code) {
  std::vector<Real> matrix(time_matrix.size());
  const double delta = step_size(delta_code);
  for (size_t i = 0; i < matrix.size(); ++i) matrix[i] = static_cast<Real>(time_matrix[i] * delta);
  return matrix;
}

}  // namespace tuckerstream

// The entropy coder for quantised coefficients ("levels"): whole numbers, held as reals.
#pragma once

#include "predictor.hpp"

namespace tuckerstream {

// A C-ordered box, coded earlier, whose large levels lie where this one's will.
template <class Real>
struct Guide {
  const Real *levels;
  Shape shape;
  const int32_t *filled;      // its count of non-zero levels in each row
  std::vector<int> halvings;  // per axis: how many more times it was halved than this box
};

// What has been learnt so far. Boxes with like statistics share one model.
struct LevelModel {
  static constexpr int kUnary = 14;  // quotients from here on escape
  static constexpr int kPlaces = 6;  // unary places with contexts of their own
  static constexpr int kScales = 40;

  // `local` is the weight, in eighths, of the nearest neighbours against the wider surroundings.
  explicit LevelModel(int32_t local);

  int32_t local;
  AdaptiveBit any;
  std::array<Bias, 24 * 8> row;
  std::array<Bias, 40> chunk;
  std::array<Bias, 16> quiet;
  Bias more[kScales][kPlaces], half[kScales][3];
  Weights correction[kScales / 8][3];
  std::array<Weights, 64> sign;
  AdaptiveNumber escape, huge;
};

constexpr int kRandomSigns = -1;

// Writes the box's levels, or reads them into a box of zeros. `signs` picks the model's predictor
// of signs, below 64, or is kRandomSigns. Returns the count of non-zero levels in each row.
template <class Coder, class Real>
std::vector<int32_t> code_levels(Coder &coder, LevelModel &model, Real *levels, const Shape &shape,
                                 int signs, const std::vector<Guide<Real>> &guides = {});

}  // namespace tuckerstream

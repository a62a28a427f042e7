// How the sparse coder foresees a level from its neighbours.
//
// It sees a block as one run of levels in C order, in which a level's neighbours lie at fixed
// distances behind it. One weighted sum of their magnitudes is the magnitude that it expects, and
// another of their values makes one sign the likelier. Each box may bring weights of its own.
#pragma once

#include "range_coder.hpp"

namespace tuckerstream {

constexpr int64_t kLanes = 16;           // levels in a row
constexpr int64_t kChunk = 16 * kLanes;  // levels of a block that one flag can skip
constexpr int kMostNeighbours = 18;      // along three axes
constexpr int64_t kSizeUnit = 64, kValueUnit = 16, kMaxWeight = 256;

// For a block of a box with these extents.
Shape neighbour_distances(const Shape &box, const Shape &block);

struct BoxWeights {
  bool learnt = false;
  Shape sizes, values;  // per neighbour, in their units

  explicit BoxWeights(const Shape &box);  // those that hold if none are learnt
};

// By least squares on a sample of the box's rows. `filled` of its levels are not zero.
template <class Real>
BoxWeights learn_weights(const Shape &box, const Real *levels, int64_t filled);

// What the coder knows within a group.
class BlockModel {
 public:
  // The neighbours that lie within the block.
  struct Known {
    int count = 0;
    int64_t until = 0;  // the place from which there are more
    int64_t distances[kMostNeighbours];
    float sizes[kMostNeighbours], values[kMostNeighbours];  // their weights
  };

  void restart();  // for a new group
  void begin(const Shape &box, const Shape &block, const BoxWeights &weights);
  Known known_at(int64_t at) const;

  // The levels so far, as contexts see them. Those just before the block are zero.
  float *seen() { return seen_.data() + kLanes; }

  // The flag that says whether the chunk from `first` on has any level.
  template <class Coder>
  bool code_chunk(Coder &coder, int64_t first, bool filled) {
    int nearby = 0;
    for (size_t k = 0; first && k < axes_; ++k)
      for (const int64_t from : {first - distances_[k], first - distances_[k] + kChunk - 1})
        nearby += filled_[std::clamp<int64_t>(from, 0, first - 1) / kChunk];
    filled_[first / kChunk] = filled = chunks_[nearby].code(coder, filled);
    return filled;
  }

  int64_t cells = 0;
  std::array<AdaptiveBit, 24> rows;
  AdaptiveNumber escapes;

 private:
  Shape distances_;
  size_t axes_ = 0;  // the first distances are one step along each of these
  const BoxWeights *weights_ = nullptr;
  Aligned<float> seen_;
  Bytes filled_;
  std::array<AdaptiveBit, 7> chunks_;
};

}  // namespace tuckerstream

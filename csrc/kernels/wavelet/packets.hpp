// The wavelet codec's tree: each node is a box of coefficients, and a band of frequencies.
#pragma once

#include <algorithm>
#include <memory>

#include "../lifting.hpp"

namespace tuckerstream {

struct Packet {
  static constexpr int64_t kMinCells = 32;  // a smaller box is never split, which bounds the tree

  Shape shape;
  int64_t offset = 0;  // of its coefficients
  size_t number = 0;   // among the leaves, in the order of their coding
  int depth = 0;
  std::vector<int> halvings;  // per axis
  Shape band;                 // per axis: which of the 2^halvings bands, from the lowest
  int details = 0;            // bit k: the last split of axis k (modulo 6) gave its detail half
  size_t axis = 0;
  std::unique_ptr<Packet> smooth, detail;  // null in a leaf
  std::vector<int32_t> filled;             // a coded leaf's count of non-zero levels in each row

  explicit Packet(const Shape &box) : shape(box), halvings(box.size()), band(box.size()) {}

  bool can_split(size_t along) const { return shape[along] > 1 && volume(shape) >= kMinCells; }
  Lines lines() const { return Lines::along(shape, axis); }

  // An odd band is mirrored by aliasing, so its detail half has the lower frequencies.
  Packet &half(bool upper) const { return upper != (band[axis] % 2 == 1) ? *detail : *smooth; }

  void branch(size_t along) {
    axis = along;
    for (const bool is_detail : {false, true}) {
      auto child = std::make_unique<Packet>(shape);
      child->shape[axis] = is_detail ? shape[axis] / 2 : smooth_length(shape[axis]);
      child->offset = offset + (is_detail ? volume(smooth->shape) : 0);
      child->depth = depth + 1;
      child->halvings = halvings;
      child->halvings[axis] += 1;
      child->band = band;
      child->band[axis] = 2 * band[axis] + (is_detail != (band[axis] % 2 == 1));
      child->details = (details & ~(1 << axis % 6)) | is_detail << axis % 6;
      (is_detail ? detail : smooth) = std::move(child);
    }
  }

  // Builds the tree depth first, low frequencies first. `choose(packet)` gives each entry, and
  // `branched(packet)` follows each split.
  template <class Choose, class Branched>
  void grow(const Choose &choose, const Branched &branched) {
    const int64_t entry = choose(*this);
    if (!entry) return;
    require(entry <= static_cast<int64_t>(shape.size()) && can_split(entry - 1),
            "the wavelet tree does not fit the shape");
    branch(entry - 1);
    branched(*this);
    for (const bool upper : {false, true}) half(upper).grow(choose, branched);
  }

  // Appends them in the order of their coding, and numbers them.
  void list_leaves(std::vector<Packet *> &leaves) {
    if (!smooth) return number = leaves.size(), leaves.push_back(this);
    for (const bool upper : {false, true}) half(upper).list_leaves(leaves);
  }

  // The leaf that holds the frequencies just below those of `leaf` along one axis.
  const Packet &below(const Packet &leaf, size_t along) const {
    if (!smooth) return *this;
    const int64_t frequency = (leaf.band[axis] << (62 - leaf.halvings[axis])) - (axis == along);
    return half(frequency >> (61 - halvings[axis]) & 1).below(leaf, along);
  }

  bool holds_means() const {
    return std::all_of(band.begin(), band.end(), [](int64_t k) { return !k; });
  }
};

}  // namespace tuckerstream

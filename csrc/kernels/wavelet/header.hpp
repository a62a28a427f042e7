// A wavelet payload: a packet tree over time and space, with a delta for each time step.
//
// Its arrays have time first, and the `lane_axis` of a step moved to the end.
#pragma once

#include "../sparse.hpp"
#include "packets.hpp"
#include "steps.hpp"

namespace tuckerstream {

struct WaveletHeader {
  int64_t exponent = 0;  // values are in units of 2^exponent
  bool doubles = false;  // the precision of the arithmetic
  bool adaptive = true;  // the levels are in the range coder, which is smaller but far slower
  int64_t lane_axis = 0;
  Shape rungs;  // one for each time step
  Shape tree;   // depth first: 0 for a leaf, else 1 + the axis that is split
};

inline Shape with_axis_last(Shape shape, int64_t axis_of_step) {
  std::rotate(shape.begin() + 1 + axis_of_step, shape.begin() + 2 + axis_of_step, shape.end());
  return shape;
}

struct PacketTree {
  PacketTree(const Shape &shape, const Shape &entries);
  PacketTree(const PacketTree &) = delete;

  std::vector<Shape> leaf_shapes() const;

  Packet root;
  std::vector<Packet *> leaves;
};

// A split or a merge goes from one array to the other, so a packet's depth tells where it is.
template <class Real>
struct Arrays {
  Real *values, *scratch;

  Real *at(int depth) const { return depth % 2 ? scratch : values; }
  Real *of(const Packet &packet) const { return at(packet.depth) + packet.offset; }
  Arrays swapped() const { return {scratch, values}; }
};

// For each leaf, the delta at each of its places in time.
template <class Real>
std::vector<std::vector<Real>> deltas_of(const PacketTree &tree, const Shape &rungs) {
  Prices prices(rungs);
  std::vector<std::vector<Real>> deltas;
  for (const Packet *leaf : tree.leaves) {
    std::vector<Real> &own = deltas.emplace_back();
    for (const double price : prices.of({leaf->halvings[0], leaf->band[0]}))
      own.push_back(static_cast<Real>(step_at(price)));
  }
  return deltas;
}

// `shape` is the segment's own, before any axis is moved.
template <class Coder>
void code_header(Coder &coder, Codec codec, WaveletHeader &header, const Shape &shape);

// The leaves' levels in the range coder. A decoder's arrays need not be cleared.
template <class Coder, class Real>
void code_leaves(Coder &coder, PacketTree &tree, const Arrays<Real> &levels);

// Single cells get these added, where a step would otherwise miss its budget by a little.
struct Patch {
  int64_t cell, multiple;  // of the unit below
};
using Patches = std::vector<std::vector<Patch>>;  // per step, by rising cell

template <class Real>
Real patched(Real value, int64_t multiple, int64_t rung) {
  return value +
         static_cast<Real>(static_cast<double>(multiple) * step_size(kWaveletRung * rung) / 2);
}

template <class Coder>
void code_patches(Coder &coder, Patches &patches, int64_t cells);

}  // namespace tuckerstream

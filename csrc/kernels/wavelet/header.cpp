#include "header.hpp"

#include "../levels.hpp"

namespace tuckerstream {
namespace {

constexpr int64_t kMaxMultiple = 1 << 20;

// The leaves just below this one in frequency, along at most the last four axes that have one.
template <class Real>
std::vector<Guide<Real>> guides_of(const Packet &leaf, const Packet &root,
                                   const Arrays<Real> &levels) {
  std::vector<Guide<Real>> guides;
  for (size_t along = leaf.band.size(); along-- > 0 && guides.size() < 4;) {
    if (!leaf.band[along]) continue;
    const Packet &below = root.below(leaf, along);
    if (below.holds_means()) continue;
    guides.push_back({levels.of(below), below.shape, below.filled.data(), below.halvings});
    for (size_t axis = 0; axis < leaf.halvings.size(); ++axis)
      guides.back().halvings[axis] -= leaf.halvings[axis];
  }
  return guides;
}

}  // namespace

PacketTree::PacketTree(const Shape &shape, const Shape &entries) : root(shape) {
  size_t next = 0;
  root.grow([&](const Packet &) { return entries.at(next++); }, [](const Packet &) {});
  root.list_leaves(leaves);
}

std::vector<Shape> PacketTree::leaf_shapes() const {
  std::vector<Shape> shapes;
  for (const Packet *leaf : leaves) shapes.push_back(leaf->shape);
  return shapes;
}

template <class Coder>
void code_header(Coder &coder, Codec codec, WaveletHeader &header, const Shape &shape) {
  AdaptiveNumber numbers, entries, rungs;
  const auto axes = static_cast<int64_t>(shape.size());
  header.exponent = numbers.code_near(coder, header.exponent, 0, -kMaxExponent, kMaxExponent);
  if (codec == kSparse) {
    header.doubles = coder.raw(1, header.doubles);
    header.adaptive = coder.raw(1, header.adaptive);
    header.lane_axis = numbers.code_near(coder, header.lane_axis, axes - 2, 0, axes - 2);
  } else {
    header.doubles = codec == kWavelet64, header.lane_axis = axes - 2;
  }
  header.rungs.resize(shape[0]);
  code_series(coder, rungs, header.rungs, kMaxStepCode / kWaveletRung);
  size_t next = 0;
  const auto entry = [&](const Packet &) {
    if (!Coder::kWrites) header.tree.push_back(0);
    int64_t &own = header.tree.at(next++);
    return own = entries.code_near(coder, own, 0, 0, axes);
  };
  Packet(with_axis_last(shape, header.lane_axis)).grow(entry, [](const Packet &) {});
}

template <class Coder, class Real>
void code_leaves(Coder &coder, PacketTree &tree, const Arrays<Real> &levels) {
  const auto model = std::make_unique<LevelModel>(4);
  for (Packet *leaf : tree.leaves) {
    if (!Coder::kWrites) std::fill_n(levels.of(*leaf), volume(leaf->shape), Real(0));
    leaf->filled = code_levels(coder, *model, levels.of(*leaf), leaf->shape, leaf->details,
                               guides_of(*leaf, tree.root, levels));
  }
}

template <class Coder>
void code_patches(Coder &coder, Patches &patches, int64_t cells) {
  AdaptiveNumber counts, gaps[2], multiples;
  for (std::vector<Patch> &step : patches) {
    const int64_t count = counts.code_near(coder, static_cast<int64_t>(step.size()), 0, 0, cells);
    for (int64_t k = 0, first = 0, near = 0; k < count; ++k) {
      if (!Coder::kWrites) step.push_back({});
      Patch &patch = step[k];
      coder.expect(1);
      const uint64_t gap = gaps[near].code(coder, static_cast<uint64_t>(patch.cell - first));
      require(gap < static_cast<uint64_t>(cells - first), "a patch lies outside its step");
      first = (patch.cell = first + static_cast<int64_t>(gap)) + 1, near = gap < 128;
      patch.multiple = multiples.code_near(coder, patch.multiple, 0, -kMaxMultiple, kMaxMultiple);
    }
  }
}

#define TUCKERSTREAM_INSTANTIATE(Coder)                                      \
  template void code_header(Coder &, Codec, WaveletHeader &, const Shape &); \
  template void code_leaves(Coder &, PacketTree &, const Arrays<float> &);   \
  template void code_leaves(Coder &, PacketTree &, const Arrays<double> &);  \
  template void code_patches(Coder &, Patches &, int64_t);
TUCKERSTREAM_INSTANTIATE(Encoder)
TUCKERSTREAM_INSTANTIATE(Decoder)

}  // namespace tuckerstream

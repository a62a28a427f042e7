#include "wavelet.hpp"

#include <memory>

#include "levels.hpp"
#include "lifting.hpp"

namespace tuckerstream {
namespace {

constexpr int64_t kMinCells = 32;  // a smaller box is never split, which bounds the tree's size

// A box of coefficients, and the place of its band in frequency.
struct Node {
  Box box;
  std::vector<int> halvings;  // per axis
  Shape band;                 // per axis: which of the 2^halvings bands, from the lowest
  int detail = 0;             // bit k: the last split of axis k (modulo 6) gave its detail half
  size_t axis = 0;
  std::unique_ptr<Node> low, high;  // in order of frequency; null in a leaf
  std::vector<int32_t> filled;

  explicit Node(const Box &whole)
      : box(whole), halvings(whole.shape.size()), band(whole.shape.size()) {}

  bool can_split(size_t along) const {
    return box.shape[along] > 1 && volume(box.shape) >= kMinCells;
  }

  void branch(size_t along) {
    axis = along;
    const int64_t smooth = smooth_length(box.shape[axis]);
    // An odd band is mirrored by aliasing, so its detail half has the lower frequencies.
    const bool mirrored = band[axis] % 2;
    for (const bool upper : {false, true}) {
      const bool is_detail = upper != mirrored;
      auto child = std::make_unique<Node>(
          is_detail ? box.part(axis, smooth, box.shape[axis] - smooth) : box.part(axis, 0, smooth));
      child->halvings = halvings;
      child->halvings[axis] += 1;
      child->band = band;
      child->band[axis] = 2 * band[axis] + upper;
      child->detail = (detail & ~(1 << axis % 6)) | is_detail << axis % 6;
      (upper ? high : low) = std::move(child);
    }
  }
};

// Builds the tree depth first; `choose(node)` gives each node's entry.
template <class Choose>
void grow(Node &node, const Choose &choose) {
  if (const int64_t entry = choose(node)) {
    require(entry <= static_cast<int64_t>(node.band.size()) && node.can_split(entry - 1),
            "the wavelet tree does not fit the shape");
    node.branch(entry - 1);
    grow(*node.low, choose);
    grow(*node.high, choose);
  }
}

Node tree_of(const WaveletHeader &header, const Box &box) {
  Node root(box);
  size_t next = 0;
  grow(root, [&](const Node &) { return header.tree.at(next++); });
  return root;
}

template <class Visit>
void each_leaf(Node &node, const Visit &visit) {
  if (!node.low) return visit(node);
  each_leaf(*node.low, visit);
  each_leaf(*node.high, visit);
}

// A coefficient's step: the root of the harmonic mean square of the steps at the times it spans.
std::vector<double> steps_of(const Node &leaf, const WaveletHeader &header) {
  const auto times = static_cast<int64_t>(header.rungs.size());
  std::vector<double> steps(leaf.box.shape[0]);
  for (int64_t i = 0; i < leaf.box.shape[0]; ++i) {
    const int64_t first = std::min(i << leaf.halvings[0], times - 1),
                  last = std::min((i + 1) << leaf.halvings[0], times);
    double sum = 0;
    for (int64_t t = first; t < last; ++t) {
      const double step = step_size(kWaveletRung * header.rungs[t]);
      sum += 1 / (step * step);
    }
    steps[i] = std::sqrt(static_cast<double>(last - first) / sum);
  }
  return steps;
}

TUCKERSTREAM_VECTORISED bool quantise_box(const Box &box, const double *steps, ptrdiff_t offset) {
  const int64_t rows = box.rows(), per_time = rows / box.shape[0], width = box.width();
  int64_t excessive = 0;
  for (int64_t row = 0; row < rows; ++row) {
    double *from = box.row(row), *to = from + offset;
    const double per_step = 1 / steps[row / per_time];
    for (int64_t i = 0; i < width; ++i) {
      to[i] = quantise(from[i] * per_step);
      excessive += !(std::fabs(to[i]) < kMaxLevel);
    }
  }
  return !excessive;
}

// Returns whether any level is not zero.
TUCKERSTREAM_VECTORISED bool restore_box(const Box &box, const double *steps) {
  const int64_t rows = box.rows(), per_time = rows / box.shape[0], width = box.width();
  int64_t filled = 0;
  for (int64_t row = 0; row < rows; ++row) {
    double *values = box.row(row);
    const double step = steps[row / per_time];
    for (int64_t i = 0; i < width; ++i)
      filled += values[i] != 0, values[i] = values[i] * step + 0.0;  // no -0
  }
  return filled;
}

bool synthesise(const Node &node, const WaveletHeader &header) {
  if (!node.low) return restore_box(node.box, steps_of(node, header).data());
  const bool low = synthesise(*node.low, header), high = synthesise(*node.high, header);
  if (low || high) merge(node.box, node.axis);
  return low || high;
}

// The leaves just below this one in frequency, along at most the last four axes that have one.
std::vector<Guide> guides_of(const Node &leaf, const Node &root) {
  std::vector<Guide> guides;
  for (size_t below = leaf.band.size(); below-- > 0 && guides.size() < 4;) {
    if (!leaf.band[below]) continue;
    const Node *node = &root;
    while (node->low) {
      const size_t axis = node->axis;
      const int64_t frequency = (leaf.band[axis] << (62 - leaf.halvings[axis])) - (axis == below);
      node = (frequency >> (61 - node->halvings[axis]) & 1 ? node->high : node->low).get();
    }
    if (std::all_of(node->band.begin(), node->band.end(), [](int64_t band) { return !band; }))
      continue;  // means, not details
    Guide guide{&node->box, &node->filled, node->halvings};
    for (size_t axis = 0; axis < guide.halvings.size(); ++axis)
      guide.halvings[axis] -= leaf.halvings[axis];
    guides.push_back(std::move(guide));
  }
  return guides;
}

template <class Coder>
Node code_segment(Coder &coder, WaveletHeader &header, const Box &levels) {
  AdaptiveNumber numbers, entries, rungs;
  header.exponent = numbers.code_near(coder, header.exponent, 0, -kMaxExponent, kMaxExponent);
  header.rungs.resize(levels.shape[0]);
  code_series(coder, rungs, header.rungs, kMaxStepCode / kWaveletRung);
  Node root(levels);
  size_t next = 0;
  grow(root, [&](const Node &) {
    return entries.code_near(coder, Coder::kWrites ? header.tree.at(next++) : 0, 0, 0,
                             static_cast<int64_t>(levels.shape.size()));
  });
  const auto model = std::make_unique<LevelModel>(4);
  each_leaf(root, [&](Node &leaf) {
    leaf.filled = code_levels(coder, *model, leaf.box, leaf.detail, guides_of(leaf, root));
  });
  return root;
}

TUCKERSTREAM_VECTORISED bool any_above(const Box &box, double threshold) {
  for (int64_t row = 0, rows = box.rows(), width = box.width(); row < rows; ++row) {
    const double *values = box.row(row);
    int64_t count = 0;
    for (int64_t i = 0; i < width; ++i) count += std::fabs(values[i]) > threshold;
    if (count) return true;
  }
  return false;
}

}  // namespace

std::vector<int64_t> analyse_wavelet(const Box &values, double step) {
  std::vector<int64_t> tree;
  Node root(values);
  grow(root, [&](const Node &node) {
    int64_t entry = 0;
    double best = 24;  // about what one more leaf costs, in bits
    const bool matters = any_above(node.box, 0.4 * step);
    for (size_t axis = 0; matters && axis < node.band.size(); ++axis)
      if (const double gain = node.can_split(axis) ? split_gain(node.box, axis, step) : 0;
          gain > best)
        best = gain, entry = static_cast<int64_t>(axis) + 1;
    if (entry) split(node.box, entry - 1);
    tree.push_back(entry);
    return entry;
  });
  return tree;
}

bool quantise_wavelet(const WaveletHeader &header, const Box &coefficients, double *levels) {
  Node root = tree_of(header, coefficients);
  bool fits = true;
  each_leaf(root, [&](Node &leaf) {
    fits &= quantise_box(leaf.box, steps_of(leaf, header).data(), levels - coefficients.data);
  });
  return fits;
}

void synthesise_wavelet(const WaveletHeader &header, const Box &levels) {
  synthesise(tree_of(header, levels), header);
}

Bytes encode_wavelet(WaveletHeader header, const Box &levels) {
  Encoder encoder(kWavelet);
  code_segment(encoder, header, levels);
  return encoder.finish();
}

int64_t decode_wavelet(const uint8_t *payload, size_t size, const Box &values) {
  Decoder decoder(kWavelet, payload, size);
  WaveletHeader header;
  const Node root = code_segment(decoder, header, values);
  decoder.finish();
  synthesise(root, header);
  return header.exponent;
}

}  // namespace tuckerstream

#include "blocks.hpp"

#include <memory>
#include <numeric>

#include "wide.hpp"

namespace tuckerstream {
namespace {

constexpr int64_t kWorthLearning = 250;  // levels, whose weights then repay their 15 bytes
constexpr float kFaint = 0.35f;          // a mean magnitude below which levels count for less
constexpr int64_t kMostRows = 384;       // that they are learnt from

size_t axes_of(size_t neighbours) { return neighbours == 4 ? 1 : neighbours == 10 ? 2 : 3; }

// The normal equations of a least-squares fit, with the right-hand side as a last row.
struct Products {
  // Each sum is in parts, for the lanes of a vector.
  alignas(64) float parts[(kMostNeighbours + 1) * (kMostNeighbours + 2) / 2][kLanes] = {};

  // The vector's type must not be deduced, since it would then lose its loose alignment.
  template <class Floats>
  TUCKERSTREAM_INLINE void add(const typename Floats::Vector *terms, size_t count) {
    for (size_t i = 0, pair = 0; i <= count; ++i)
      for (size_t j = 0; j <= i; ++j) Floats::at(parts[pair++]) += terms[i] * terms[j];
  }

  // By coordinate descent from `weights`, to which a ridge holds them. Returns the share of the
  // right-hand side that they leave unexplained.
  double solve(std::vector<double> &weights, double least) const {
    constexpr double kRidge = 12;
    const size_t count = weights.size();
    double sums[kMostNeighbours + 1][kMostNeighbours + 1];
    for (size_t i = 0, pair = 0; i <= count; ++i)
      for (size_t j = 0; j <= i; ++j, ++pair)
        sums[i][j] = sums[j][i] = std::accumulate(parts[pair], parts[pair] + kLanes, 0.0f);
    const std::vector<double> prior = weights;
    for (int sweep = 0; sweep < 12; ++sweep)
      for (size_t i = 0; i < count; ++i) {
        const double fitted = std::inner_product(weights.begin(), weights.end(), sums[i], 0.0);
        const double change = sums[i][count] - fitted + kRidge * (prior[i] - weights[i]);
        weights[i] = std::max(weights[i] + change / (sums[i][i] + kRidge), least);
      }
    return 1 - std::inner_product(weights.begin(), weights.end(), sums[count], 0.0) /
                   (sums[count][count] + kRidge);
  }
};

template <class Real>
TUCKERSTREAM_INLINE bool any_level(const Real *row) {
  constexpr uint64_t kSizes = sizeof(Real) == 4 ? 0x7FFFFFFF7FFFFFFF : INT64_MAX;
  uint64_t words[kLanes * sizeof(Real) / 8], all = 0;
  std::memcpy(words, row, sizeof words);
  for (const uint64_t word : words) all |= word;
  return all & kSizes;
}

// Each level counts relative to the size that is expected of it.
template <int kBytes, class Real>
void sample_rows(const Real *levels, int64_t cells, const Shape &distances, int64_t rows,
                 Products &sizes, Products &values) {
  using Floats = Wide<float, kBytes>;
  using Vector = typename Floats::Vector;
  using Given = Wide<Real, Floats::kWidth * sizeof(Real)>;
  const size_t count = distances.size();
  int64_t start = *std::max_element(distances.begin(), distances.end());
  start = std::min(start, cells / 2);
  for (int64_t row = 0, at = start; row < rows; ++row, at += kLanes) {
    const uint64_t scattered = static_cast<uint32_t>((row + 1) * 0x9E3779B9u) >> 22;
    at = std::max<int64_t>(at, start + (cells - start) * (1024 * row + scattered) / (1024 * rows));
    while (at + kLanes <= cells && !any_level(levels + at)) at += kLanes;
    if (at + kLanes > cells) return;
    for (int64_t first = at; first < at + kLanes; first += Floats::kWidth) {
      Vector terms[kMostNeighbours + 1], magnitudes[kMostNeighbours + 1], mean{};
      for (size_t i = 0; i <= count; ++i) {
        const int64_t back = i == count           ? 0
                             : distances[i] <= at ? distances[i]
                                                  : std::min(at, distances[0]);
        terms[i] = __builtin_convertvector(Given::at(levels + first - back), Vector);
        mean += magnitudes[i] = terms[i] < 0 ? -terms[i] : terms[i];
      }
      const Vector weight = 1 / (mean / static_cast<float>(count + 1) + kFaint);
      for (size_t i = 0; i <= count; ++i) terms[i] *= weight, magnitudes[i] *= weight;
      sizes.add<Floats>(magnitudes, count), values.add<Floats>(terms, count);
    }
  }
}

}  // namespace

// A neighbour within the row itself is not known yet, so a short stride is taken several times.
Shape neighbour_distances(const Shape &box, const Shape &block) {
  Shape strides;
  for (int64_t axis = static_cast<int64_t>(block.size()) - 1, stride = block.back();
       axis-- > 0 && strides.size() < 3; stride *= block[axis])
    if (box[axis] > 1) strides.push_back((kLanes - 1 + stride) / stride * stride);
  if (strides.empty()) strides.push_back(kLanes);
  Shape distances = strides;
  for (size_t i = 0; i < strides.size(); ++i) {
    distances.insert(distances.end(), {strides[i] - 1, strides[i] + 1, 2 * strides[i]});
    for (size_t j = 0; j < i; ++j)
      distances.insert(distances.end(), {strides[i] - strides[j], strides[i] + strides[j]});
  }
  for (int64_t &distance : distances)
    if (distance < kLanes) distance += strides[0];
  return distances;
}

BoxWeights::BoxWeights(const Shape &box) : values(neighbour_distances(box, box).size()) {
  const size_t axes = axes_of(values.size());
  const auto each = kSizeUnit / static_cast<int64_t>(values.size() + 2 * axes);
  sizes.assign(values.size(), each);
  std::fill_n(sizes.begin(), axes, 3 * each);
}

template <class Real>
BoxWeights learn_weights(const Shape &box, const Real *levels, int64_t filled) {
  BoxWeights found(box);
  if (!(found.learnt = filled >= kWorthLearning)) return found;
  const auto products = std::make_unique<Products[]>(2);
  vectorised<sample_rows<16, Real>, sample_rows<32, Real>, sample_rows<64, Real>>(
      levels, volume(box), neighbour_distances(box, box), std::min<int64_t>(filled / 12, kMostRows),
      products[0], products[1]);
  std::vector<double> sizes, values(found.values.size());
  for (const int64_t weight : found.sizes) sizes.push_back(static_cast<double>(weight) / kSizeUnit);
  products[0].solve(sizes, 0);
  // Where the values are well foreseen, the signs are the surer.
  const double sureness = 1 / std::max(products[1].solve(values, -4), 0.1);
  const auto whole = [](double weight) {
    return std::clamp<int64_t>(std::llround(weight), -kMaxWeight, kMaxWeight);
  };
  for (size_t i = 0; i < sizes.size(); ++i)
    found.sizes[i] = whole(sizes[i] * kSizeUnit),
    found.values[i] = whole(values[i] * sureness * kValueUnit);
  return found;
}

template BoxWeights learn_weights(const Shape &, const float *, int64_t);
template BoxWeights learn_weights(const Shape &, const double *, int64_t);

void BlockModel::restart() { rows = {}, escapes = {}, chunks_ = {}; }

void BlockModel::begin(const Shape &box, const Shape &block, const BoxWeights &weights) {
  cells = volume(block), weights_ = &weights;
  distances_ = neighbour_distances(box, block), axes_ = axes_of(distances_.size());
  const int64_t chunks = (cells + kChunk - 1) / kChunk;
  seen_.resize(std::max<size_t>(seen_.size(), kLanes + chunks * kChunk));
  filled_.resize(chunks);
}

// The known ones share the weight of the others' sizes. Each has a little more than it was given,
// so that no level nearby goes unseen.
BlockModel::Known BlockModel::known_at(int64_t at) const {
  Known known;
  known.until = INT64_MAX;
  int64_t all = 0, own = 0;
  for (size_t i = 0; i < distances_.size(); ++i) {
    const int64_t size = 4 * weights_->sizes[i] + 1;
    all += size;
    if (distances_[i] >= at + kLanes) {
      known.until = std::min(known.until, distances_[i] - kLanes + 1);
      continue;
    }
    own += size;
    known.distances[known.count] = distances_[i];
    known.sizes[known.count] = static_cast<float>(size);
    known.values[known.count++] = static_cast<float>(weights_->values[i]) / kValueUnit;
  }
  for (int i = 0; i < known.count; ++i)
    known.sizes[i] *= static_cast<float>(all) / static_cast<float>(4 * kSizeUnit * own);
  return known;
}

}  // namespace tuckerstream

#include "carve.hpp"

namespace tuckerstream::patches {
namespace {

bool meets(const Box &a, const Box &b) {
  for (int axis = 0; axis < AXES; ++axis)
    if (a.low[axis] >= b.high[axis] || b.low[axis] >= a.high[axis]) return false;
  return true;
}

// Halves the region at the median of the faces within it, until one box covers what is left.
struct Carver {
  const std::vector<Box> &boxes;
  const int64_t *tiers;
  std::vector<int64_t> near;  // a stack of lists: the boxes that meet each region, by tier
  std::vector<int64_t> faces;
  std::vector<Share> shares;

  // The region's list is `near` from `first` on.
  void divide(const Box &region, size_t first) {
    const size_t end = near.size();
    if (first == end) return shares.push_back({-1, region});
    Triple counts{};
    size_t best_end = first;
    for (; best_end < end && tiers[near[best_end]] == tiers[near[first]]; ++best_end) {
      const Box &box = boxes[near[best_end]];
      int inside = 0;
      for (int axis = 0; axis < AXES; ++axis) {
        const int own = (box.low[axis] > region.low[axis]) + (box.high[axis] < region.high[axis]);
        counts[axis] += own, inside += own;
      }
      if (!inside) return shares.push_back({near[best_end], region});
    }
    const int axis = std::max_element(counts.begin(), counts.end()) - counts.begin();
    Box halves[] = {region, region};
    halves[0].high[axis] = halves[1].low[axis] = median_face(region, axis, first, best_end);
    for (const Box &half : halves) {
      for (size_t i = first; i < end; ++i)
        if (const int64_t index = near[i]; meets(boxes[index], half)) near.push_back(index);
      divide(half, end);
      near.resize(end);
    }
  }

  int64_t median_face(const Box &region, int axis, size_t first, size_t end) {
    faces.clear();
    for (size_t i = first; i < end; ++i)
      for (const int64_t face : {boxes[near[i]].low[axis], boxes[near[i]].high[axis]})
        if (region.low[axis] < face && face < region.high[axis]) faces.push_back(face);
    const auto middle = faces.begin() + faces.size() / 2;
    std::nth_element(faces.begin(), middle, faces.end());
    return *middle;
  }
};

}  // namespace

std::vector<Share> carve(const Box &region, const std::vector<Box> &boxes, const int64_t *tiers) {
  Carver carver{boxes, tiers, {}, {}, {}};
  for (size_t i = 0; i < boxes.size(); ++i)
    if (meets(boxes[i], region)) carver.near.push_back(i);
  std::sort(carver.near.begin(), carver.near.end(),
            [&](int64_t a, int64_t b) { return std::pair(tiers[a], a) < std::pair(tiers[b], b); });
  carver.divide(region, 0);
  return std::move(carver.shares);
}

}  // namespace tuckerstream::patches

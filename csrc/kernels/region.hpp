// Boxes within C-ordered arrays, and copying between them.
#pragma once

#include <algorithm>

#include "basics.hpp"

namespace tuckerstream {

struct Range {
  int64_t first, end;

  int64_t count() const { return end - first; }
  Range within(const Range &other) const {
    return {std::max(first, other.first), std::min(end, other.end)};
  }
  bool operator==(const Range &other) const { return first == other.first && end == other.end; }
};

using Region = std::vector<Range>;

inline Region all_of(const Shape &shape) {
  Region region;
  for (const int64_t length : shape) region.push_back({0, length});
  return region;
}

inline Shape extents(const Region &region) {
  Shape shape;
  for (const Range &range : region) shape.push_back(range.count());
  return shape;
}

inline bool meet(const Region &one, const Region &other) {
  for (size_t axis = 0; axis < one.size(); ++axis)
    if (one[axis].within(other[axis]).count() <= 0) return false;
  return true;
}

// Two arrays hold two regions that meet. For each run of cells that they share, calls
// visit(its place along the first axis, its offset in one, its offset in the other, its length).
template <class Visit>
TUCKERSTREAM_INLINE void each_run(const Region &one, const Region &other, const Visit &visit) {
  struct Axis {
    int64_t count, one, other, at;  // and the strides in both
  };
  std::vector<Axis> axes;  // the fastest first
  int64_t from = 0, to = 0, strides[2] = {1, 1}, run = 1;
  for (size_t k = one.size(); k-- > 0;) {
    const Range shared = one[k].within(other[k]);
    from += (shared.first - one[k].first) * strides[0];
    to += (shared.first - other[k].first) * strides[1];
    if (k && strides[0] == run && strides[1] == run)
      run *= shared.count();
    else
      axes.push_back({shared.count(), strides[0], strides[1], 0});
    strides[0] *= one[k].count(), strides[1] *= other[k].count();
  }
  const int64_t first = one[0].within(other[0]).first;
  for (size_t carry = 0; carry < axes.size();) {
    visit(first + axes.back().at, from, to, run);
    for (carry = 0; carry < axes.size(); ++carry) {
      Axis &axis = axes[carry];
      from += axis.one, to += axis.other;
      if (++axis.at < axis.count) break;
      from -= axis.count * axis.one, to -= axis.count * axis.other, axis.at = 0;
    }
  }
}

// Calls work(first, count) on pieces of a constant size that cover a line, and may overlap. Short
// lines would otherwise spend their time on the ends of a loop.
template <int kSize = 16, class Work>
TUCKERSTREAM_INLINE void in_pieces(int64_t length, const Work &work) {
  if constexpr (kSize > 1) {
    if (length < kSize) return in_pieces<kSize / 2>(length, work);
  } else if (!length) {
    return;
  }
  constexpr std::integral_constant<int, kSize> kPiece;
  for (int64_t i = 0; i + kSize < length; i += kSize) work(i, kPiece);
  work(length - kSize, kPiece);
}

template <class Value>
TUCKERSTREAM_INLINE void copy_line(const Value *from, int64_t length, Value *to) {
  in_pieces(length,
            [=](int64_t i, auto size) { std::memcpy(to + i, from + i, size * sizeof(Value)); });
}

}  // namespace tuckerstream

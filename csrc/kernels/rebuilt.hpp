// The readers of codecs that rebuild all steps of a region at once, and keep the latest region.
#pragma once

#include <limits>

#include "pages.hpp"
#include "reader.hpp"
#include "region.hpp"
#include "threads.hpp"

namespace tuckerstream {

template <class Value>
struct Rebuilt {
  Region region;
  Pages<Value> values;  // in C order
  int64_t room;         // that rebuilding took, in values
};

// Calls visit(offset, stride, count) for the runs of a step's selected cells, in their order, in
// an array with these strides and this origin. A run is as long as its cells are evenly spaced.
template <class Visit>
TUCKERSTREAM_INLINE void each_selected(const Selection &selection, const Shape &strides,
                                       const Visit &visit) {
  size_t axes = selection.size();
  int64_t count = 1, stride = strides.back(), start = 0;
  for (; axes > 1; --axes) {
    const Shape &positions = selection[axes - 1];
    const auto length = static_cast<int64_t>(positions.size());
    if (positions.back() - positions[0] >= length || strides[axes - 1] != count * stride) break;
    count *= length, start += positions[0] * strides[axes - 1];
  }
  std::vector<size_t> index(axes);
  for (size_t carry = axes; carry > 0;) {
    int64_t offset = start;
    for (size_t k = 1; k < axes; ++k) offset += selection[k][index[k]] * strides[k];
    visit(offset, stride, count);
    for (carry = axes - 1; carry > 0 && ++index[carry] == selection[carry].size(); --carry)
      index[carry] = 0;
  }
}

// The last step of decoding: times a power of two, kept finite, and rounded to the field's type.
template <class Cell, class Real>
TUCKERSTREAM_INLINE Cell rounded_cell(Real value, double scale) {
  constexpr double kMost = std::numeric_limits<Cell>::max();
  return static_cast<Cell>(std::min(std::max(value * scale, -kMost), kMost));
}

template <class Cell, class Real>
void round_selected(const Real *values, int64_t origin, const Shape &strides,
                    const Selection &selection, double scale, Cell *__restrict out) {
  each_selected(selection, strides, [&](int64_t offset, int64_t stride, int64_t count) {
    const Real *from = values + (origin + offset);
    if (stride == 1)
      for (int64_t i = 0; i < count; ++i) out[i] = rounded_cell<Cell>(from[i], scale);
    else
      for (int64_t i = 0; i < count; ++i) out[i] = rounded_cell<Cell>(from[i * stride], scale);
    out += count;
  });
}

// Its regions have time first, and the `lane_axis` of a step moved to the end.
template <class Real>
class RebuildingReader : public Reader {
 public:
  RebuildingReader(const Shape &shape, int64_t lane_axis, int64_t exponent)
      : shape_(shape), moved_(1 + lane_axis), scale_(std::ldexp(1.0, static_cast<int>(exponent))) {}

  void read(const Selection &selection, const Steps &out) final {
    const std::shared_ptr<const Rebuilt<Real>> rebuilt = covering(selection, out.threads);
    Shape strides(shape_.size());
    int64_t origin = 0, stride = 1;
    for (size_t k = strides.size(); k-- > 0; stride *= rebuilt->region[k].count())
      strides[k] = stride, origin -= rebuilt->region[k].first * stride;
    std::rotate(strides.begin() + moved_, strides.end() - 1, strides.end());
    in_parallel(static_cast<int64_t>(out.data.size()), out.threads, [&](int64_t k, int64_t) {
      const auto round_to = [&](auto *cells) {
        vectorised<round_selected<std::decay_t<decltype(*cells)>, Real>>(
            rebuilt->values.get(), origin + selection[0][k] * strides[0], strides, selection,
            scale_, cells);
      };
      out.float32 ? round_to(static_cast<float *>(out.data[k]))
                  : round_to(static_cast<double *>(out.data[k]));
    });
  }

  int64_t bytes() const override { return held_ * static_cast<int64_t>(sizeof(Real)); }

 protected:
  // With all steps, and the axes in the order of the rebuilt values.
  Region moved(Region region) const {
    region[0] = {0, shape_[0]};
    std::rotate(region.begin() + moved_, region.begin() + moved_ + 1, region.end());
    return region;
  }

  const Shape shape_;

 private:
  // That region, or a larger one.
  virtual Rebuilt<Real> rebuild(const Region &region, int64_t threads) const = 0;

  // Once small regions have cost as much as half of everything, everything is rebuilt and kept.
  // Two threads may both rebuild: a lock could be held at a fork, and then for ever in the child.
  std::shared_ptr<const Rebuilt<Real>> covering(const Selection &selection, int64_t threads) {
    Region wanted;
    for (const Shape &positions : selection) wanted.push_back({positions[0], positions.back() + 1});
    wanted = moved(wanted);
    auto known = std::atomic_load(&latest_);
    const auto holds = [](const Range &has, const Range &wants) {
      return has.within(wants) == wants;
    };
    if (known && std::equal(known->region.begin(), known->region.end(), wanted.begin(), holds))
      return known;
    const bool is_small = 2 * (spent_ + volume(extents(wanted))) <= volume(shape_);
    known = std::make_shared<const Rebuilt<Real>>(
        rebuild(is_small ? wanted : moved(all_of(shape_)), threads));
    spent_ += std::max(held_ = known->room, volume(shape_) / 16);  // its levels cost time too
    std::atomic_store(&latest_, known);
    return known;
  }

  int64_t moved_;
  double scale_;
  std::shared_ptr<const Rebuilt<Real>> latest_;
  std::atomic<int64_t> spent_{0}, held_{0};
};

}  // namespace tuckerstream

// A grid of half the size is filled first. Its values go into the holes, and are then smoothed.
#include "filler.hpp"

#include <memory>

#include "region.hpp"

namespace tuckerstream {
namespace {

constexpr int kSweeps = 3;               // over the holes of each grid
constexpr int64_t kSlabCells = 1 << 18;  // that are filled together, which bounds the memory
constexpr int64_t kMargin = 4;           // cells around all holes that the filler is taken from

// What filling takes for one mask, which consecutive steps mostly share.
class Filler {
 public:
  Filler(const Shape &shape, const uint8_t *valid) : strides_(shape.size(), 1) {
    const size_t axes = shape.size();
    for (size_t k = axes - 1; k > 0; --k) strides_[k - 1] = strides_[k] * shape[k];
    Region box(axes, {INT64_MAX, 0});
    const uint8_t *end = valid + volume(shape);
    for (const uint8_t *at = valid; at < end; ++at) {
      if (!(at = static_cast<const uint8_t *>(std::memchr(at, 0, end - at)))) break;
      for (size_t k = 0; k < axes; ++k) {
        const int64_t index = (at - valid) / strides_[k] % shape[k];
        box[k] = {std::min(box[k].first, index - kMargin),
                  std::max(box[k].end, index + 1 + kMargin)};
      }
    }
    if (!box[0].end) return;
    Shape halved, index;
    for (size_t k = 0; k < axes; ++k) {
      box[k] = box[k].within({0, shape[k]});
      halved.push_back((box[k].count() + 1) / 2), index.push_back(box[k].first);
    }
    counts_.resize(volume(halved));
    for (size_t carry = axes; carry > 0;) {
      Cell cell{0, 0};
      uint32_t sides = 0;
      for (size_t k = 0; k < axes; ++k) {
        cell.place += index[k] * strides_[k];
        cell.parent = cell.parent * halved[k] + (index[k] - box[k].first) / 2;
        sides = sides << 2 | (index[k] > 0) << 1 | (index[k] + 1 < shape[k]);
      }
      if (valid[cell.place]) {
        const int64_t along = index.back() - box.back().first;
        if (!along || !valid[cell.place - 1]) sources_.push_back({cell, along % 2, 0});
        ++sources_.back().count, ++counts_[cell.parent];
      } else {
        holes_.push_back(cell), sides_.push_back(sides);
      }
      for (carry = axes; carry > 0 && ++index[carry - 1] == box[carry - 1].end; --carry)
        index[carry - 1] = box[carry - 1].first;
    }
    const Bytes known(counts_.begin(), counts_.end());
    if (volume(halved) > 1) coarse_ = std::make_unique<Filler>(halved, known.data());
  }

  template <class Real>
  void fill(Real *values) const {
    if (holes_.empty()) return;
    std::vector<Real> coarse(counts_.size());
    for (const Run &run : sources_)
      for (int64_t i = 0; i < run.count; ++i)
        coarse[run.first.parent + (run.is_odd + i) / 2] += values[run.first.place + i];
    for (size_t k = 0; k < coarse.size(); ++k)
      coarse[k] /= static_cast<Real>(std::max(counts_[k], 1));
    if (coarse_) coarse_->fill(coarse.data());
    for (const Cell &cell : holes_) values[cell.place] = coarse[cell.parent];
    // Each mean is of the sweep before, so that no hole waits for its neighbour.
    const size_t axes = std::min<size_t>(strides_.size(), 16);
    const int64_t *strides = strides_.data() + strides_.size() - 1;
    const Real share = 1 / static_cast<Real>(2 * axes + 1);
    std::vector<Real> means(holes_.size());
    for (int sweep = 0; sweep < kSweeps; ++sweep) {
      for (size_t h = 0; h < holes_.size(); ++h) {
        const Real *own = values + holes_[h].place;
        Real change = 0;
        for (size_t k = 0, sides = sides_[h]; k < axes; ++k, sides >>= 2)
          change += (own[sides & 2 ? -*(strides - k) : 0] - *own) +
                    (own[sides & 1 ? *(strides - k) : 0] - *own);
        means[h] = *own + change * share;
      }
      for (size_t h = 0; h < holes_.size(); ++h) values[holes_[h].place] = means[h];
    }
  }

 private:
  struct Cell {
    int64_t place, parent;  // in this grid, and in the one of half the size
  };

  struct Run {  // of valid cells along the last axis
    Cell first;
    int64_t is_odd, count;
  };

  Shape strides_;
  std::vector<Run> sources_;
  std::vector<Cell> holes_;
  std::vector<uint32_t> sides_;  // per hole, two bits an axis: whether it has those neighbours
  std::vector<int32_t> counts_;  // per parent: its valid cells
  std::unique_ptr<Filler> coarse_;
};

// One slab of each of `steps` steps, which lie `pitch` cells apart.
template <class Real>
void fill_slab(Shape slab, int64_t steps, int64_t pitch, const uint8_t *valid, Real *values) {
  const int64_t cells = volume(slab);
  if (cells > kSlabCells) {
    int64_t &length = *std::find_if(slab.begin(), slab.end(), [](int64_t n) { return n > 1; });
    const int64_t whole = length, first = cells / whole * (length /= 2);
    fill_slab(slab, steps, pitch, valid, values);
    length = whole - length;
    return fill_slab(slab, steps, pitch, valid + first, values + first);
  }
  std::unique_ptr<Filler> filler;
  for (int64_t t = 0; t < steps; ++t, valid += pitch, values += pitch) {
    if (!t || std::memcmp(valid, valid - pitch, cells))
      filler.reset(), filler = std::make_unique<Filler>(slab, valid);
    filler->fill(values);
  }
}

}  // namespace

template <class Real>
void fill_smoothly(const Shape &shape, const uint8_t *valid, Real *values) {
  fill_slab({shape.begin() + 1, shape.end()}, shape[0], volume(shape) / shape[0], valid, values);
}

template void fill_smoothly(const Shape &, const uint8_t *, float *);
template void fill_smoothly(const Shape &, const uint8_t *, double *);

}  // namespace tuckerstream

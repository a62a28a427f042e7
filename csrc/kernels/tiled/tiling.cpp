#include "tiling.hpp"

#include <limits>

namespace tuckerstream {
namespace {

constexpr double kTinyEntry = 0x1p-60;  // of a factor. It becomes zero, to keep subnormals out

int64_t rows_for(int64_t length) { return (length + kLanes - 1) / kLanes; }

// The Frobenius norm of UᵀU − I, with the rounding of its own computation.
template <class Real>
double defect(const std::vector<Real> &columns, int64_t length, int64_t pitch) {
  long double squares = 0;
  for (int64_t i = 0; i < length; ++i)
    for (int64_t j = 0; j <= i; ++j) {
      long double product = -(i == j);
      for (int64_t k = 0; k < length; ++k)
        product += static_cast<long double>(columns[i * pitch + k]) * columns[j * pitch + k];
      squares += (i == j ? 1 : 2) * product * product;
    }
  const auto own = static_cast<double>(std::numeric_limits<long double>::epsilon());
  return std::sqrt(static_cast<double>(squares)) + own * static_cast<double>(length * length);
}

}  // namespace

std::vector<double> restored(const StoredFactor &stored, int64_t length) {
  if (!stored) return cosine_columns(length);
  Factor factor = *stored;
  restore_factor(factor);
  orthonormalise(factor);
  for (double &entry : factor.values) entry = std::fabs(entry) > kTinyEntry ? entry : 0;
  return std::move(factor.values);
}

void Tiling::arrange() {
  const auto lanes = static_cast<size_t>(lane_axis);
  require(tiles.size() == shape.size() && lanes < shape.size(), "the tiles do not fit the shape");
  axes.clear(), cuts.clear(), factor_lengths.clear();
  most_rows = 1;
  for (size_t axis = 0; axis < shape.size(); ++axis) {
    require(tiles[axis] >= 1 && tiles[axis] <= shape[axis], "the tiles do not fit the shape");
    const Cut cut{shape[axis], tiles[axis], streamwise && axis == lanes};
    if (axis != lanes) axes.push_back(axis), cuts.push_back(cut), most_rows *= cut.extent(0);
    require(cut.extent(0) <= kMaxExtent && most_rows <= kMaxTileLines, "a tile is too large");
    if (cut.longer()) factor_lengths.push_back(cut.extent(0));
    factor_lengths.push_back(cut.extent(cut.tiles - 1));
  }
  axes.push_back(lanes), cuts.push_back({shape[lanes], tiles[lanes], streamwise});
  require(!streamwise || cuts.back().extent(0) <= kLanes, "a tile is too large");
  most_rows *= rows_for(cuts.back().extent(0));
}

Tile Tiling::tile(int64_t number) const {
  const size_t count = cuts.size();
  Tile tile{Shape(count), Shape(count), Shape(count), 0, 0};
  for (size_t k = count; k-- > 0; number /= cuts[k].tiles) {
    const int64_t index = tile.index[k] = number % cuts[k].tiles;
    tile.start[k] = cuts[k].start(index), tile.extents[k] = cuts[k].extent(index);
  }
  tile.lines = volume(tile.extents) / tile.extents.back();
  tile.rows_in_line = rows_for(tile.extents.back());
  return tile;
}

template <class Real>
TileTransform<Real>::TileTransform(const Tiling &tiling) : axes_(tiling.axes.size()) {
  constexpr double kRoundoff = std::numeric_limits<Real>::epsilon() / 2;
  size_t next = 0;
  for (size_t axis = 0; axis < tiling.shape.size(); ++axis) {
    const auto place =
        std::find(tiling.axes.begin(), tiling.axes.end(), axis) - tiling.axes.begin();
    double worst = 0;
    for (int sizes = tiling.cuts[place].longer() ? 2 : 1; sizes > 0; --sizes, ++next) {
      const int64_t length = tiling.factor_lengths[next], pitch = rows_for(length) * kLanes;
      const std::vector<double> columns = restored(tiling.factors.at(next), length);
      Matrices matrices{pitch, std::vector<Real>(length * pitch),
                        std::vector<Real>(length * pitch)};
      double roundings = 0;  // the first of a sum's terms goes through all of them, the last two
      for (int64_t j = 0; j < length; ++j) {
        for (int64_t i = 0; i < length; ++i)
          matrices.transposed[j * pitch + i] = matrices.factor[i * pitch + j] =
              static_cast<Real>(columns[j * length + i]);
        roundings += static_cast<double>((j + 2) * (j + 2));
      }
      worst = std::max(
          worst, kRoundoff * std::sqrt(roundings) + defect(matrices.transposed, length, pitch));
      axes_[place].push_back(std::move(matrices));
    }
    slack_ += 2 * worst;
  }
  slack_ = 1.01 * (slack_ + 3 * kRoundoff);  // for loading the cells, and for terms of second order
  const Cut &lanes = tiling.cuts.back();
  if (lanes.even && lanes.length % lanes.tiles)
    slack_ *= std::sqrt(2.0);  // some cells are in two tiles
}

template <class Real>
Real *TileTransform<Real>::forward(const Tile &tile, Real *values, Real *spare) const {
  return apply(tile, false, values, spare);
}

template <class Real>
Real *TileTransform<Real>::inverse(const Tile &tile, Real *values, Real *spare) const {
  return apply(tile, true, values, spare);
}

template <class Real>
Real *TileTransform<Real>::apply(const Tile &tile, bool inverse, Real *values, Real *spare) const {
  const RowKernels<Real> &kernels = row_kernels<Real>();
  const int64_t size = tile.rows() * kLanes;
  int64_t inner = size;
  for (size_t k = 0; k < axes_.size(); ++k, std::swap(values, spare)) {
    const int64_t length = tile.extents[k];
    const Matrices &longer = axes_[k].front();
    const bool is_longer = static_cast<int64_t>(longer.factor.size()) == length * longer.pitch;
    const Matrices &own = is_longer ? longer : axes_[k].back();
    if (k + 1 == axes_.size()) {  // along the lanes, a line is the weights of the matrix's rows
      const Real *matrix = (inverse ? own.transposed : own.factor).data();
      for (int64_t at = 0; at < tile.pitch(); at += kLanes)
        kernels.multiply({values, tile.pitch()}, tile.lines, length, {matrix + at, own.pitch},
                         {spare + at, tile.pitch()});
      continue;
    }
    const Real *matrix = (inverse ? own.factor : own.transposed).data();
    inner /= length;
    for (int64_t outer = 0; outer < size; outer += length * inner)
      for (int64_t at = outer; at < outer + inner; at += kLanes)
        kernels.multiply({matrix, own.pitch}, length, length, {values + at, inner},
                         {spare + at, inner});
  }
  return values;
}

template class TileTransform<float>;
template class TileTransform<double>;

void Columns::begin(const Tile &tile, bool merged) {
  const size_t axes = tile.extents.size();
  length_ = merged ? kLanes : tile.extents.back(), rows_in_line_ = tile.rows_in_line;
  lines_in_plane_ = axes > 1 ? tile.extents[axes - 2] : 1;
  planes_ = axes > 2 ? tile.extents[axes - 3] : 1;
  row_ = line_ = plane_ = slot_ = 0;
  depths_.resize(rows_in_line_ * (planes_ > 1 ? lines_in_plane_ : 1) + 1);
  sizes_.resize(depths_.size() * steps_ * kLanes);
}

template <class Coder>
int64_t Columns::next(Coder &coder, int64_t depth) {
  const auto ring = static_cast<int64_t>(depths_.size());
  around = {{}, steps_, length_ - row_ * kLanes, sizes_.data() + slot_ * steps_ * kLanes};
  int found = 0;
  for (const int64_t back : {line_ ? rows_in_line_ : 0, plane_ ? ring - 1 : 0}) {
    const int64_t slot = slot_ - back + (slot_ < back ? ring : 0);
    if (back) around.near[found++] = {sizes_.data() + slot * steps_ * kLanes, depths_[slot], 0};
  }
  if (found == 1) around.near[1] = {around.near[0].sizes, around.near[0].depth, 1};

  const int64_t one = around.near[0].depth, other = around.near[1].depth;
  coder.expect(3);
  if (!filled_[found ? (one > 0) + (other > 0) : 3].code(coder, depth > 0)) {
    depth = 0;
  } else if (steps_ > 1) {  // in unary, up or down from the neighbours' mean
    const int64_t guess = found ? std::max<int64_t>((one + other) / 2, 1) : (steps_ + 1) / 2;
    const int kind = !found ? 3 : guess == steps_ ? 2 : guess > 2;
    if (differs_[kind].code(coder, depth != guess)) {
      const bool deeper =
          guess == 1 || (guess < steps_ && deeper_[kind].code(coder, depth > guess));
      const int64_t room = deeper ? steps_ - guess : guess - 1, wanted = std::abs(depth - guess);
      int64_t change = 1;
      while (change < room && further_[kind][std::min<int64_t>(change, 3) - 1 + 3 * deeper].code(
                                  coder, wanted > change))
        ++change;
      depth = deeper ? guess + change : guess - change;
    } else {
      depth = guess;
    }
  } else {
    depth = 1;
  }

  depths_[slot_] = depth;
  if (++slot_ == ring) slot_ = 0;
  if (++row_ == rows_in_line_ && (row_ = 0, ++line_ == lines_in_plane_) &&
      (line_ = 0, ++plane_ == planes_))
    plane_ = 0;
  return depth;
}

template int64_t Columns::next(Encoder &, int64_t);
template int64_t Columns::next(Decoder &, int64_t);

}  // namespace tuckerstream

// How a step is cut into tiles, and the transform that all tiles share.
#pragma once

#include <optional>

#include "../factor.hpp"
#include "../reader.hpp"
#include "rows.hpp"

namespace tuckerstream {

constexpr int64_t kMaxExtent = 64;          // of a tile along an axis
constexpr int64_t kMaxTileLines = 1 << 10;  // along the lanes' axis, in a tile
constexpr int64_t kMaxTiledSteps = 128;

// An axis in tiles whose extents differ by at most one, the longer ones first. If it is `even`,
// the shorter ones reach back by a cell, which a reader takes from the tile before.
struct Cut {
  int64_t length, tiles;
  bool even = false;

  int64_t first_owned(int64_t tile) const {
    return tile * (length / tiles) + std::min(tile, length % tiles);
  }
  int64_t start(int64_t tile) const { return first_owned(tile + 1) - extent(tile); }
  int64_t extent(int64_t tile) const {
    return length / tiles + ((even ? 0 : tile) < length % tiles);
  }
  int64_t longer() const { return even ? 0 : length % tiles; }
};

// One tile. Its axes are the step's, but with that of the lanes moved to the end. Its coefficients
// lie in C order, with each line along the last axis padded to whole rows.
struct Tile {
  Shape index, start, extents;
  int64_t lines, rows_in_line;

  int64_t rows() const { return lines * rows_in_line; }
  int64_t pitch() const { return rows_in_line * kLanes; }
};

// An orthogonal matrix as it is stored: quantised columns, or nothing for the DCT.
using StoredFactor = std::optional<Factor>;

inline bool is_square(const StoredFactor &stored, int64_t length) {
  return !stored || (stored->length == length && stored->rank() == length);
}

// Its columns, as rows.
std::vector<double> restored(const StoredFactor &stored, int64_t length);

struct Tiling {
  Shape shape, tiles;  // per axis of the step
  int64_t lane_axis = 0;
  bool streamwise =
      false;             // the lanes' axis is cut evenly, so that it can share a factor with time
  bool doubles = false;  // the precision of the arithmetic
  std::vector<StoredFactor> factors;  // per axis: for the longer tiles if any, then for the others

  // Checks the geometry, and works out the rest.
  void arrange();
  int64_t count() const { return volume(tiles); }
  Tile tile(int64_t number) const;

  std::vector<size_t> axes;  // the step's axis for each of a tile's
  std::vector<Cut> cuts;     // in that order
  Shape factor_lengths;
  int64_t most_rows = 0;  // in a tile
};

// Applies the tiling's factors to a tile, along one axis after the other.
template <class Real>
class TileTransform {
 public:
  explicit TileTransform(const Tiling &tiling);

  // Both arrays hold a tile, and are overwritten. Returns the one that has the result.
  Real *forward(const Tile &tile, Real *values, Real *spare) const;
  Real *inverse(const Tile &tile, Real *values, Real *spare) const;

  // A bound on the error of a round trip, relative to the tile's norm. docs/method.md derives it.
  double slack() const { return slack_; }

 private:
  struct Matrices {
    int64_t pitch;
    std::vector<Real> factor, transposed;  // padded with zeros to whole rows
  };

  Real *apply(const Tile &tile, bool inverse, Real *values, Real *spare) const;

  std::vector<std::vector<Matrices>> axes_;  // in a tile's order: the longer, the shorter
  double slack_ = 0;
};

// Follows a tile's columns in C order, and gives each its neighbours and a code for its depth.
class Columns {
 public:
  explicit Columns(int64_t steps) : steps_(steps) {}

  void begin(const Tile &tile, bool merged);  // whose levels then fill all lanes

  // Moves on to the next column, and codes its depth.
  template <class Coder>
  int64_t next(Coder &coder, int64_t depth);

  Neighbours around{};

 private:
  int64_t steps_, length_ = 0, rows_in_line_ = 0, lines_in_plane_ = 0, planes_ = 0;
  int64_t row_ = 0, line_ = 0, plane_ = 0, slot_ = 0;
  Shape depths_;  // these two are rings, which reach back by one plane
  std::vector<float> sizes_;
  AdaptiveBit filled_[4], differs_[4], deeper_[4], further_[4][6];
};

}  // namespace tuckerstream

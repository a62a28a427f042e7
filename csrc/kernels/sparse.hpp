// The fast entropy coder for boxes of levels, most of which may be zero.
//
// A box is cut into blocks, and a block is coded in rows of sixteen levels by rANS. Consecutive
// blocks form groups that decode on their own, so a reader decodes only those near its cells.
#pragma once

#include <optional>

#include "reader.hpp"
#include "tiled/rows.hpp"

namespace tuckerstream {

// Where the blocks of some boxes lie, and which of them the groups hold.
struct SparseLayout {
  struct Block {
    size_t box;
    Region region;
    bool filled = false;
    int64_t group = 0;  // if it is filled
  };
  struct Group {
    int64_t blocks = 0, side_bytes = 0, words = 0;  // of those that are filled
    size_t first = 0;                               // its first block
  };

  explicit SparseLayout(const std::vector<Shape> &boxes);

  std::vector<Shape> boxes;
  std::vector<BoxWeights> weights;  // per box
  std::vector<Block> blocks;
  std::vector<size_t> first_blocks;  // per box, and then their total
  std::vector<Group> groups;
  Leanings leanings;
};

// Codes the layout with `head`, and returns the groups' bytes, which must follow that stream.
// Levels are whole numbers below kMaxLevel, and a null box has none but zeros.
template <class Real>
Bytes encode_sparse(Encoder &head, const std::vector<Shape> &boxes,
                    const std::vector<const Real *> &levels, int64_t threads);

// Threads may share it, each with a cursor of its own.
class SparseLevels {
 public:
  // `limit` is the size of the whole payload.
  SparseLevels(Decoder &head, const std::vector<Shape> &boxes, int64_t limit);

  // Takes the groups' bytes from the front of `body`, which must outlive this.
  void take_groups(Span &body);

  // Fastest if the boxes are read in order.
  template <class Real>
  class Cursor {
   public:
    explicit Cursor(const SparseLevels &all) : all_(all) {}

    // Fills `out` with a region of a box, each level times the delta of its place along the first
    // axis. Returns false instead, and leaves `out` alone, if no block there has a level.
    bool read(size_t box, const Region &region, const Real *deltas, Real *out);

   private:
    void decode(size_t block);

    const SparseLevels &all_;
    int64_t group_ = -1, left_ = 0;  // blocks of that group
    size_t next_ = 0;
    std::optional<Decoder> side_;
    std::vector<uint16_t> words_;
    RansDecoder rans_{};
    BlockModel model_;
    Aligned<Real> levels_;
  };

  // Like `encode_sparse`, with only the groups that meet these regions of the boxes.
  Bytes trimmed(Encoder &head, const std::vector<Region> &regions) const;

  int64_t bytes() const { return static_cast<int64_t>(slots_->entries.size() * sizeof(int32_t)); }

 private:
  SparseLayout layout_;
  std::optional<Slots> slots_;
  std::vector<const uint8_t *> starts_;
};

}  // namespace tuckerstream

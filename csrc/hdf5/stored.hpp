// A segment as an HDF5 file holds it, with its type, shape and mask. See docs/format.md.
#pragma once

#include "reader.hpp"

namespace tuckerstream {

// Gives any codec's cells as `tuckerstream.open` does: cropped, and with the missing ones marked.
class StoredSegment {
 public:
  // Copies the bytes. Throws Corrupt if they are damaged.
  explicit StoredSegment(Span bytes);

  bool has(Span bytes) const;
  int64_t steps() const { return static_cast<int64_t>(cells_[0].size()); }
  int64_t step_bytes() const { return cells_in_step(cells_) * width_; }
  int64_t memory() const;

  void read(int64_t first, int64_t count, char *out);

  // Rebuilds the cells of a payload, of whatever type.
  class Decoder {
   public:
    virtual ~Decoder() = default;
    virtual void read(const Selection &selection, char *out) = 0;
    virtual int64_t memory() const = 0;
  };

 private:
  void decode(int64_t first, int64_t count, char *out);

  Bytes bytes_;
  int64_t width_;    // of a cell
  Selection cells_;  // those of the payload that count
  std::unique_ptr<Decoder> decoder_;
  int64_t next_ = 0;  // the step after the last that was read
  int64_t ahead_first_ = 0, ahead_count_ = 0;
  std::unique_ptr<char[]> ahead_;
};

}  // namespace tuckerstream

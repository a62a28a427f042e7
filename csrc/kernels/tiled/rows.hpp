// The loops over cells of the tiled codec and the sparse coder. All work on rows of sixteen
// coefficients.
//
// They exist in a portable, an AVX2 and an AVX-512 form, which give the same bits: each lane goes
// through the same IEEE operations in the same order, whatever the width of a vector.
#pragma once

#include "../blocks.hpp"
#include "../region.hpp"
#include "tables.hpp"

namespace tuckerstream {

// `count` rows, each `pitch` values after the one before.
template <class Value>
struct Strided {
  Value *first;
  int64_t pitch;
};

// What earlier columns say about the size of a column's levels. A column has one row for each
// mode in time, down to its depth.
struct Neighbours {
  struct {
    const float *sizes = nullptr;  // null in a tile's first column
    int64_t depth = 0, ahead = 0;  // row t looks at the neighbour's row t + ahead
  } near[2];
  int64_t steps, lanes;  // the lanes beyond `lanes` are padding, and hold zeros
  float *sizes;          // receives this column's
};

// Sixteen interleaved rANS decoders, which share one run of words.
struct RansDecoder {
  int32_t states[kLanes];
  const uint16_t *next, *end;  // 2 * kLanes words beyond `end` may be read

  // For a group's words as they are stored, which it copies to `room`.
  static RansDecoder of(const uint8_t *stored, int64_t words, std::vector<uint16_t> &room);
};

// Codes rows of symbols, whose signs may lean, and appends their words to `piece`. Returns how many
// those are.
int64_t append_words(const std::vector<int32_t> &symbols, bool lean, const Tables &tables,
                     std::vector<uint16_t> &room, Bytes &piece);

template <class Real>
class RowKernels {
 public:
  // out[j] = sum over i < terms of matrix[j][i] * in[i], from zero and by rising i, for j < count.
  virtual void multiply(Strided<const Real> matrix, int64_t count, int64_t terms,
                        Strided<const Real> in, Strided<Real> out) const = 0;

  // Lines of `length` contiguous cells, times `scale`, to and from a tile. Storing keeps them
  // finite.
  virtual void load(const char *const *lines, int64_t count, int64_t length, bool float32,
                    double scale, Strided<Real> tile) const = 0;
  virtual void store(const Real *const *lines, int64_t count, int64_t length, double scale,
                     bool float32, char *const *out) const = 0;

  // Rounds rows to whole numbers of 0, 1 or 2 bytes where those hold them, and keeps the others.
  // Advances `data`, and returns the sum of the squared roundings.
  virtual double pack(const Real *rows, int64_t count, uint8_t *widths, uint8_t *&data) const = 0;
  // One row from each of `count` packed steps, whose cursors advance.
  virtual void unpack(const uint8_t *const *widths, int64_t place, const uint8_t **cursors,
                      int64_t count, Real *rows) const = 0;

  // Turns a column into levels, and returns its depth. Rows from there on are left undefined.
  virtual int64_t quantise(Real *column, int64_t steps) const = 0;
  // squares[t] += (held[t] * units[t] - decoded[t])^2, lane by lane.
  virtual void add_squares(const Real *held, const Real *units, const Real *decoded, int64_t steps,
                           Real *squares) const = 0;
  // About the bits that these levels take.
  virtual double rough_bits(const Real *levels, int64_t depth) const = 0;

  // Levels to symbols. Magnitudes that have none go to `side`. False if one cannot be coded.
  virtual bool to_symbols(const Real *levels, int64_t depth, const Neighbours &around,
                          Encoder &side, AdaptiveNumber &escapes, int32_t *symbols) const = 0;
  // Codes rows of symbols, last first, into the words before `end`. Returns where those start.
  virtual uint16_t *encode(const int32_t *symbols, int64_t rows, bool lean, const Tables &tables,
                           uint16_t *end) const = 0;
  virtual void decode(RansDecoder &rans, const Slots &slots, int64_t depth,
                      const Neighbours &around, Decoder &side, AdaptiveNumber &escapes,
                      Real *levels) const = 0;

  // The same for a block of the sparse coder, whose levels are padded with zeros to whole chunks.
  virtual void block_to_symbols(const Real *levels, BlockModel &model, Encoder &side,
                                std::vector<int32_t> &symbols) const = 0;
  virtual void decode_block(RansDecoder &rans, const Slots &slots, BlockModel &model, Decoder &side,
                            Real *levels) const = 0;

  // Levels to 16 bits, if all fit, and back.
  virtual bool narrow(const Real *levels, int64_t rows, int16_t *out) const = 0;
  virtual void widen(const int16_t *levels, int64_t rows, Real *out) const = 0;

 protected:
  ~RowKernels() = default;
};

// Of the form in use.
template <class Real>
const RowKernels<Real> &row_kernels();

}  // namespace tuckerstream

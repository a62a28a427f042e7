// Writing a wavelet payload. It computes in float or in double, in two arrays of the segment's
// size.
#pragma once

#include "../cells.hpp"
#include "header.hpp"
#include "survey.hpp"

namespace tuckerstream {

template <class Real>
class WaveletEncoder {
 public:
  // `shape` is the segment's own. The arrays have its `lane_axis` last, and must outlive this.
  // Their values become coefficients, in the tree that suits this delta and halves time at most
  // so often.
  WaveletEncoder(const Shape &shape, int64_t lane_axis, Arrays<Real> arrays, double delta,
                 int time_halvings, int64_t threads);

  // What these rungs would lose, and about what they would cost.
  Survey survey(const Shape &rungs) const;

  // Empty if a level is too large to code. Also returns the bytes that a larger segment would not
  // multiply.
  std::pair<Bytes, int64_t> encode(int64_t exponent, const Shape &rungs, bool adaptive);

  // Decodes the payload, which uses up the coefficients, and measures the norm of each step's
  // error. Where that passes its budget, the worst cells get patches, up to `most` in all.
  struct Checked {
    Bytes patches;                      // to append to the payload
    std::vector<double> before, after;  // the errors without and with them
  };
  Checked check(Span payload, const std::vector<Source> &steps, const uint8_t *valid,
                const std::vector<double> &budgets, int64_t most);

 private:
  Shape shape_;
  Arrays<Real> arrays_;
  int64_t threads_;
  WaveletHeader header_;
  std::optional<PacketTree> tree_;
};

}  // namespace tuckerstream

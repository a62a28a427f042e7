// The corrected codec's payload, which its encoder and its reader share. docs/codecs.md defines it.
#pragma once

#include <limits>

#include "corrections.hpp"
#include "range_coder.hpp"

namespace tuckerstream {

constexpr int64_t kMaxWideCode = 256 * 1100;  // a ladder of quantisers that spans all doubles
constexpr int64_t kHalfOctaves = 4094;        // of finite doubles
constexpr int64_t kMaxKnee = 1074;

// e^x within about 1e-15, by a fixed series, since maths libraries differ in the last bit. The
// result is multiplied by 2^shift, and may be subnormal or infinite.
inline double exponential(double x, double shift = 0) {
  constexpr double kRound = 0x1.8p52, kLn2 = 0.6931471805599453;
  const double octaves = std::min(std::max(x * (1 / kLn2), -2200.0), 2200.0);
  const double whole = (octaves + kRound) - kRound, rest = (octaves - whole) * kLn2;
  double value = 1;
  for (int term = 12; term > 0; --term) value = 1 + value * (rest * (1.0 / term));
  const double power = std::min(std::max(whole + shift, -2000.0), 2000.0);
  const double half = (power / 2 + kRound) - kRound;
  for (const double part : {half, power - half}) {
    uint64_t bits;
    double factor = part + (kRound + 1023);
    std::memcpy(&bits, &factor, sizeof bits), bits <<= 52, std::memcpy(&factor, &bits, sizeof bits);
    value *= factor;
  }
  return value;
}

template <class Cell>
Cell finite_cell(double value) {
  constexpr double kMost = std::numeric_limits<Cell>::max();
  return static_cast<Cell>(std::min(std::max(value, -kMost), kMost));
}

// The magnitude at which a half octave starts: a double whose other bits are zero.
inline double half_octave_start(int64_t number) {
  const uint64_t bits = static_cast<uint64_t>(number) << 51;
  double start;
  std::memcpy(&start, &bits, sizeof start);
  return start;
}

template <class Cell>
struct Correction {
  enum Kind : uint8_t { kAdd, kZero, kScale, kExact };
  int64_t cell = 0, multiple = 0;
  Cell exact = 0;
  Kind kind = kAdd;
  bool flips = false;  // the sign, when scaling
};

// What is done to all cells of one step.
template <class Cell>
struct StepRules {
  int64_t delta_code = 0, ratio_code = 0;  // of the corrections that add, and of those that scale
  int64_t snap = 0;                        // magnitudes below this half octave become zero
  Cell lowest = std::numeric_limits<Cell>::lowest(), highest = std::numeric_limits<Cell>::max();

  Cell limited(Cell value) const { return std::min(std::max(value, lowest), highest); }

  // A cell that has no correction. `least` is the start of the half octave `snap`.
  Cell settled(Cell value, double least) const {
    return limited(std::fabs(value) < least ? 0 : value);
  }

  Cell corrected(Cell value, const Correction<Cell> &correction) const {
    const auto multiple = static_cast<double>(correction.multiple);
    switch (correction.kind) {
      case Correction<Cell>::kAdd:
        return limited(
            finite_cell<Cell>(value + multiple * finite_cell<double>(step_size(delta_code))));
      case Correction<Cell>::kScale: {
        const double factor = finite_cell<double>(exponential(multiple * step_size(ratio_code)));
        return limited(finite_cell<Cell>((correction.flips ? -value : value) * factor));
      }
      default:
        return correction.exact;
    }
  }
};

template <class Cell>
struct CorrectedHeader {
  struct Piece {  // the corrections of consecutive steps, which decode on their own
    int64_t steps = 0, bytes = 0;
  };
  std::optional<int64_t> knee;
  std::vector<StepRules<Cell>> rules;
  std::vector<Piece> pieces;
};

template <class Coder, class Cell>
Cell code_cell(Coder &coder, Cell value) {
  std::conditional_t<sizeof(Cell) == 4, uint32_t, uint64_t> bits;
  std::memcpy(&bits, &value, sizeof bits);
  bits = static_cast<decltype(bits)>(code_bits(coder, 8 * sizeof bits, bits));
  std::memcpy(&value, &bits, sizeof bits);
  require(std::isfinite(value), "a value in the payload is not finite");
  return value;
}

// For a decoder, `rules` must have its size. `limit` is the size of the whole payload.
template <class Coder, class Cell>
void code_header(Coder &coder, CorrectedHeader<Cell> &header, int64_t limit) {
  AdaptiveNumber numbers, deltas, ratios, snaps;
  AdaptiveBit repeats, open[2], same[2];
  if (coder.raw(1, header.knee.has_value()))
    header.knee = numbers.code_near(coder, header.knee.value_or(0), 0, -kMaxKnee, kMaxKnee - 51);
  const StepRules<Cell> none;
  StepRules<Cell> before;  // with the latest limits that were set
  for (StepRules<Cell> &rules : header.rules) {
    coder.expect(4);
    if (repeats.code(coder, rules.delta_code == before.delta_code &&
                                rules.ratio_code == before.ratio_code &&
                                rules.snap == before.snap)) {
      rules.delta_code = before.delta_code, rules.ratio_code = before.ratio_code;
      rules.snap = before.snap;
    } else {
      before.delta_code = rules.delta_code =
          deltas.code_near(coder, rules.delta_code, before.delta_code, -kMaxWideCode, kMaxWideCode);
      before.ratio_code = rules.ratio_code =
          ratios.code_near(coder, rules.ratio_code, before.ratio_code, -kMaxWideCode, kMaxStepCode);
      before.snap = rules.snap = snaps.code_near(coder, rules.snap, before.snap, 0, kHalfOctaves);
    }
    int side = 0;
    for (const auto end : {&StepRules<Cell>::lowest, &StepRules<Cell>::highest}) {
      if (!open[side].code(coder, rules.*end == none.*end)) {
        const bool known = same[side].code(coder, rules.*end == before.*end);
        before.*end = rules.*end = known ? before.*end : code_cell(coder, rules.*end);
      }
      ++side;
    }
  }
  size_t next = 0;
  for (auto left = static_cast<int64_t>(header.rules.size()); left > 0; ++next) {
    if (!Coder::kWrites) header.pieces.emplace_back();
    auto &piece = header.pieces[next];
    left -= piece.steps = numbers.code_near(coder, piece.steps, left, 1, left);
    piece.bytes = numbers.code_near(coder, piece.bytes, 0, 0, limit);
  }
}

// The statistics of one piece.
class CorrectionModel {
 public:
  template <class Coder, class Cell>
  void code_step(Coder &coder, std::vector<Correction<Cell>> &all, int64_t cells) {
    const int64_t count = counts_.code_near(coder, static_cast<int64_t>(all.size()), 0, 0, cells);
    int64_t first = 0;
    for (int64_t k = 0; k < count; ++k) {
      coder.expect(4);
      if (!Coder::kWrites) all.emplace_back();
      Correction<Cell> &one = all[k];
      const uint64_t gap = gaps_[spacing_].code(coder, static_cast<uint64_t>(one.cell - first));
      require(gap < static_cast<uint64_t>(cells - first), "a correction lies outside its step");
      first = (one.cell = first + static_cast<int64_t>(gap)) + 1;
      spacing_ = (gap > 0) + (gap > 7) + (gap > 127);
      code_change(coder, one);
    }
  }

 private:
  template <class Coder, class Cell>
  void code_change(Coder &coder, Correction<Cell> &one) {
    using Kind = typename Correction<Cell>::Kind;
    int kind = 0;
    while (kind < Kind::kExact && later_[kind_][kind].code(coder, one.kind > kind)) ++kind;
    one.kind = static_cast<Kind>(kind_ = kind);
    if (kind == Kind::kExact) one.exact = code_cell(coder, one.exact);
    if (kind != Kind::kAdd && kind != Kind::kScale) return;
    const bool scales = kind == Kind::kScale;
    if (scales) one.flips = flips_.code(coder, one.flips);
    auto size = static_cast<uint64_t>(std::abs(one.multiple));
    size = single_[scales].code(coder, size == 1) ? 1 : sizes_[scales].code(coder, size);
    if (size) negative_ = signs_[spacing_][negative_].code(coder, one.multiple < 0);
    one.multiple = static_cast<int64_t>(size) * (negative_ ? -1 : 1);
  }

  AdaptiveNumber counts_, gaps_[4], sizes_[2];
  AdaptiveBit later_[4][3], flips_, single_[2], signs_[4][2];
  int spacing_ = 3, kind_ = 0;
  bool negative_ = false;
};

// Reads a base as cells of the field's type, undoing the companding if there is any.
void read_uncorrected(Reader &base, std::optional<int64_t> knee, const Selection &selection,
                      const Steps &out);

}  // namespace tuckerstream

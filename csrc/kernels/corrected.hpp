// The corrected payloads, which their encoder and their reader share. docs/codecs.md defines them.
//
// They are made of layers, each with rules of its own. Without `layer_axis`, a step is one layer.
#pragma once

#include <limits>

#include "corrections.hpp"
#include "range_coder.hpp"

namespace tuckerstream {

constexpr int64_t kMaxWideCode = 256 * 1100;  // a ladder of quantisers that spans all doubles
constexpr int64_t kHalfOctaves = 4094;        // of finite doubles
constexpr int64_t kMaxKnee = 1074;
constexpr int64_t kMaxSingleKnee = 100;  // either way, for logarithms that are undone in float
constexpr int64_t kMaxShift = int64_t{1} << 53;
constexpr int64_t kMaxScaleDigits = 48;
constexpr int64_t kSpan = 1 << 16;  // cells of a layer, after each of which a piece may end

template <class Real>
using BitsOf = std::conditional_t<sizeof(Real) == 4, uint32_t, uint64_t>;

template <class Real>
BitsOf<Real> bits_of(Real value) {
  BitsOf<Real> bits;
  std::memcpy(&bits, &value, sizeof bits);
  return bits;
}

template <class Real>
Real from_bits(BitsOf<Real> bits) {
  Real value;
  std::memcpy(&value, &bits, sizeof bits);
  return value;
}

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
  const auto two_to = [](double n) {
    return from_bits<double>(bits_of(n + (kRound + 1023)) << 52);
  };
  return value * two_to(half) * two_to(power - half);
}

template <class Cell>
Cell finite_cell(double value) {
  constexpr double kMost = std::numeric_limits<Cell>::max();
  return static_cast<Cell>(std::min(std::max(value, -kMost), kMost));
}

// The magnitude at which a half octave starts: a double whose other bits are zero.
inline double half_octave_start(int64_t number) {
  return from_bits<double>(static_cast<uint64_t>(number) << 51);
}

template <class Cell>
struct Correction {
  enum Kind : uint8_t { kAdd, kZero, kScale, kExact };
  int64_t cell = 0, multiple = 0;
  Cell exact = 0;
  Kind kind = kAdd;
  bool flips = false;  // the sign, when scaling
};

// What restores a layer's sum: multiple · 2^exponent, or that times each cell's magnitude.
struct Shift {
  int64_t multiple = 0, exponent = 0;
  bool proportional = false;

  double amount() const {
    return std::ldexp(static_cast<double>(multiple), static_cast<int>(exponent));
  }
};

// What is done to all cells of one layer in one step.
template <class Cell>
struct LayerRules {
  int64_t delta_code = 0, ratio_code = 0;  // of the corrections that add, and of those that scale
  int64_t snap = 0;                        // magnitudes below this half octave become zero
  Cell lowest = std::numeric_limits<Cell>::lowest(), highest = std::numeric_limits<Cell>::max();
  Cell scale = 1;  // of the base
  Shift shift;

  bool settles_nothing() const {
    return !snap && !shift.multiple && lowest == LayerRules().lowest &&
           highest == LayerRules().highest;
  }
};

// Those rules as numbers of the field's type, applied to the base once it is scaled.
template <class Cell>
struct Settling {
  Cell least, lowest, highest, shift;
  bool proportional;
  double delta, ratio;

  explicit Settling(const LayerRules<Cell> &rules)
      : least(cell_from(half_octave_start(rules.snap))),
        lowest(rules.lowest),
        highest(rules.highest),
        shift(rules.shift.multiple ? finite_cell<Cell>(rules.shift.amount()) : Cell(-0.0)),
        proportional(rules.shift.proportional),
        delta(finite_cell<double>(step_size(rules.delta_code))),
        ratio(step_size(rules.ratio_code)) {}

  Cell limited(Cell value) const { return std::min(std::max(value, lowest), highest); }
  Cell weight(Cell value) const { return proportional ? std::fabs(value) : 1; }
  Cell shifted(Cell value) const { return value + shift * weight(value); }
  bool snaps(Cell value) const { return std::fabs(value) < least; }

  // A cell that has no correction.
  Cell settled(Cell value) const { return limited(snaps(value) ? 0 : shifted(value)); }

  Cell corrected(Cell value, const Correction<Cell> &correction) const {
    const auto multiple = static_cast<double>(correction.multiple);
    switch (correction.kind) {
      case Correction<Cell>::kAdd:
        return limited(finite_cell<Cell>(value + multiple * delta));
      case Correction<Cell>::kScale: {
        const double factor = finite_cell<double>(exponential(multiple * ratio));
        return limited(finite_cell<Cell>((correction.flips ? -value : value) * factor));
      }
      default:
        return correction.exact;
    }
  }

 private:
  // The first cell that is at least `size`.
  static Cell cell_from(double size) {
    const Cell nearest = finite_cell<Cell>(size);
    return nearest < size ? std::nextafter(nearest, std::numeric_limits<Cell>::infinity())
                          : nearest;
  }
};

// What is known of a payload before its layers' rules.
struct Opening {
  Codec codec = kCorrected;
  int64_t base_bytes = 0;  // not stored under kCorrected
  std::optional<int64_t> knee;
  bool single = false;   // the base is read as float, and its logarithms are undone in float
  bool shifted = false;  // the rules have shifts
  LayerAxes axes;
  int64_t scale_digits = 0;  // bits of mantissa that the scales have
};

template <class Cell>
struct CorrectedHeader : Opening {
  struct Piece {  // the corrections of consecutive spans, which decode on their own
    int64_t spans = 0, bytes = 0;
  };
  int64_t layers = 1, cells = 0, span = 0;  // in a step; in a layer; in all its spans but the last
  std::vector<LayerRules<Cell>> rules;      // step by step
  std::vector<Piece> pieces;

  // `shape` is the base's.
  void lay_out(const Shape &shape) {
    layers = volume({shape.begin() + 1, shape.begin() + 1 + axes.count});
    cells = volume(shape) / shape[0] / layers;
    span = codec == kCorrected ? cells : std::min(cells, kSpan);
    rules.resize(shape[0] * layers);
  }
  int64_t spans_in_layer() const { return (cells + span - 1) / span; }
};

template <class Coder, class Cell>
Cell code_cell(Coder &coder, Cell value) {
  const uint64_t bits = code_bits(coder, 8 * sizeof value, bits_of(value));
  value = from_bits<Cell>(static_cast<BitsOf<Cell>>(bits));
  require(std::isfinite(value), "a value in the payload is not finite");
  return value;
}

// The statistics of a header. `limit` is the size of the whole payload.
class HeaderModel {
 public:
  explicit HeaderModel(int64_t limit) : limit_(limit) {}

  template <class Coder>
  void code_opening(Coder &coder, Opening &opening) {
    constexpr int64_t kMaxAxes = 64;
    if (opening.codec != kCorrected) {
      opening.base_bytes = numbers_.code_near(coder, opening.base_bytes, 0, 1, limit_);
      opening.shifted = coder.raw(1, opening.shifted);
    }
    if (opening.codec == kLayered) {
      opening.axes.count = numbers_.code_near(coder, opening.axes.count, 0, 0, kMaxAxes);
      opening.axes.passed = numbers_.code_near(coder, opening.axes.passed, 0, 0, kMaxAxes);
      opening.scale_digits = numbers_.code_near(coder, opening.scale_digits, 0, 0, kMaxScaleDigits);
    } else if (coder.raw(1, opening.knee.has_value())) {
      opening.knee =
          numbers_.code_near(coder, opening.knee.value_or(0), 0, -kMaxKnee, kMaxKnee - 51);
      if (opening.codec != kCorrected) opening.single = coder.raw(1, opening.single);
    }
  }

  // All that follows the opening. The header must be laid out.
  template <class Coder, class Cell>
  void code_rest(Coder &coder, CorrectedHeader<Cell> &header) {
    std::vector<LayerRules<Cell>> latest(header.layers);  // with the latest limits that were set
    for (size_t k = 0; k < header.rules.size(); ++k) {
      LayerRules<Cell> &rules = header.rules[k], &before = latest[k % latest.size()];
      if (0 < k && k < latest.size()) before = latest[k - 1];
      coder.expect(8);
      code_quantisers(coder, rules, before);
      code_limits(coder, rules, before);
      if (header.shifted) code_shift(coder, rules.shift, before.shift);
    }
    if (header.codec == kLayered) code_scales(coder, header);
    auto left = static_cast<int64_t>(header.rules.size()) * header.spans_in_layer();
    for (size_t next = 0; left > 0; ++next) {
      if (!Coder::kWrites) header.pieces.emplace_back();
      auto &piece = header.pieces[next];
      const int64_t guess = header.codec == kCorrected ? left : 0;
      left -= piece.spans = numbers_.code_near(coder, piece.spans, guess, 1, left);
      piece.bytes = numbers_.code_near(coder, piece.bytes, 0, 0, limit_);
    }
  }

 private:
  template <class Coder, class Rules>
  void code_quantisers(Coder &coder, Rules &rules, Rules &before) {
    if (!repeats_.code(coder, rules.delta_code == before.delta_code &&
                                  rules.ratio_code == before.ratio_code &&
                                  rules.snap == before.snap)) {
      before.delta_code = deltas_.code_near(coder, rules.delta_code, before.delta_code,
                                            -kMaxWideCode, kMaxWideCode);
      before.ratio_code = ratios_.code_near(coder, rules.ratio_code, before.ratio_code,
                                            -kMaxWideCode, kMaxStepCode);
      before.snap = snaps_.code_near(coder, rules.snap, before.snap, 0, kHalfOctaves);
    }
    rules.delta_code = before.delta_code, rules.ratio_code = before.ratio_code;
    rules.snap = before.snap;
  }

  template <class Coder, class Rules>
  void code_limits(Coder &coder, Rules &rules, Rules &before) {
    const Rules none;
    int side = 0;
    for (const auto end : {&Rules::lowest, &Rules::highest}) {
      if (!open_[side].code(coder, rules.*end == none.*end)) {
        const bool known = same_[side].code(coder, rules.*end == before.*end);
        before.*end = rules.*end = known ? before.*end : code_cell(coder, rules.*end);
      }
      ++side;
    }
  }

  // A scale is the leading bits of a double, which grow about as its logarithm does. They are
  // foretold from the layer's last two steps.
  template <class Coder, class Cell>
  void code_scales(Coder &coder, CorrectedHeader<Cell> &header) {
    const int64_t digits = header.scale_digits, layers = header.layers;
    Shape codes;
    for (LayerRules<Cell> &rules : header.rules) {
      const auto k = static_cast<int64_t>(codes.size());
      const int64_t guess = k >= 2 * layers ? 2 * codes[k - layers] - codes[k - 2 * layers]
                            : k >= layers   ? codes[k - layers]
                            : k             ? codes[k - 1]
                                            : int64_t{1023} << digits;
      const auto code = static_cast<int64_t>(bits_of(double{rules.scale}) >> (52 - digits));
      codes.push_back(scales_.code_near(coder, code, guess, 0, (int64_t{2047} << digits) - 1));
      rules.scale = finite_cell<Cell>(from_bits<double>(codes.back() << (52 - digits)));
    }
  }

  template <class Coder>
  void code_shift(Coder &coder, Shift &shift, Shift &before) {
    shift.multiple = shifts_.code_near(coder, shift.multiple, 0, -kMaxShift, kMaxShift);
    if (!shift.multiple) return;
    if (!same_unit_.code(coder, shift.exponent == before.exponent &&
                                    shift.proportional == before.proportional)) {
      before.exponent = exponents_.code_near(coder, shift.exponent, before.exponent, -1074, 1023);
      before.proportional = coder.raw(1, shift.proportional);
    }
    shift.exponent = before.exponent, shift.proportional = before.proportional;
  }

  int64_t limit_;
  AdaptiveNumber numbers_, deltas_, ratios_, snaps_, scales_, shifts_, exponents_;
  AdaptiveBit repeats_, open_[2], same_[2], same_unit_;
};

// The statistics of one piece.
class CorrectionModel {
 public:
  // The corrections of the cells from `first` up to `end`. They start at `all[next]`, which a
  // decoder appends to. Returns where the following ones start.
  template <class Coder, class Cell>
  size_t code_span(Coder &coder, std::vector<Correction<Cell>> &all, size_t next, int64_t first,
                   int64_t end) {
    int64_t count = 0;
    while (next + count < all.size() && all[next + count].cell < end) ++count;
    for (count = counts_.code_near(coder, count, 0, 0, end - first); count > 0; --count) {
      coder.expect(4);
      if (!Coder::kWrites) all.emplace_back();
      Correction<Cell> &one = all[next++];
      const uint64_t gap = gaps_[spacing_].code(coder, static_cast<uint64_t>(one.cell - first));
      require(gap < static_cast<uint64_t>(end - first), "a correction lies outside its step");
      first = (one.cell = first + static_cast<int64_t>(gap)) + 1;
      spacing_ = (gap > 0) + (gap > 7) + (gap > 127);
      code_change(coder, one);
    }
    return next;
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

// The base of a payload with this opening. `shape` is the base's own.
std::unique_ptr<Reader> open_base(Span base, const Opening &opening, const Shape &shape,
                                  bool float32);

// Reads it as cells of the field's type, undoing the companding if there is any.
void read_uncorrected(Reader &base, const Opening &opening, const Selection &selection,
                      const Steps &out);

template <class Cell>
void scale_cells(Cell *values, int64_t count, Cell scale) {
  constexpr Cell kMost = std::numeric_limits<Cell>::max();
  for (int64_t i = 0; i < count; ++i)
    values[i] = std::min(std::max(values[i] * scale, -kMost), kMost);
}

}  // namespace tuckerstream

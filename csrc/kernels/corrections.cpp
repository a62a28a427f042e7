// Finding the corrections. Every cell is judged on the very bits that a reader will get.
#include "corrected.hpp"

namespace tuckerstream {
namespace {

constexpr int64_t kBlock = 256;            // cells that are checked at once
constexpr int64_t kPerPiece = 1 << 13;     // corrections after which a piece ends
constexpr int64_t kCellsAtOnce = 1 << 21;  // that are read from the base
constexpr double kSure = 1 - 0x1p-40;      // covers the rounding of the comparison itself

// The last rung of the ladder that is at most `value`, or near it among subnormals.
int64_t rung_below(double value) {
  int exponent;
  const double mantissa = std::frexp(std::clamp(value, 0x1p-1074, 0x1p1023), &exponent);
  return 256 * (exponent - 1) + static_cast<int64_t>(512 * mantissa) - 256;
}

int64_t half_octave_of(double value) {
  uint64_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  return static_cast<int64_t>(bits << 1 >> 52);
}

// One step against its bound.
template <class Cell>
struct Judge {
  CellBound bound;
  Cell marker, beside_marker;
  double per_unit;

  bool is_valid(Cell given) const { return (given == given) & (given != marker); }
  Cell as_read(Cell value) const { return value == marker ? beside_marker : value; }

  bool accepts(Cell given, Cell read) const {
    const double size = std::fabs(double{given}), error = std::fabs(double{given} - read);
    const double allowed = std::max(bound.absolute, bound.relative * size) * kSure;
    const bool may_differ = !bound.keep_zeros | (given != 0);
    return (error == 0) | (may_differ & (error < allowed));
  }

  double square(Cell given, Cell read) const {
    const double error = (double{given} - read) * per_unit;
    return error * error;
  }
};

struct Tally {
  double squares = 0;  // of the cells that are accepted
  int64_t rejected = 0;
};

template <class Cell>
Tally check(const Judge<Cell> judge, const StepRules<Cell> rules, const Cell *given,
            const Cell *base, int64_t count, int64_t *__restrict rejected) {
  const double least = half_octave_start(rules.snap);
  double squares[kBlock];
  int64_t any = 0;
  for (int64_t i = 0; i < count; ++i) {
    const Cell read = judge.as_read(rules.settled(base[i], least));
    const bool counts = judge.is_valid(given[i]), good = judge.accepts(given[i], read);
    const double square = judge.square(given[i], read);
    squares[i] = (counts & good) ? square : 0;
    any += rejected[i] = counts & !good;
  }
  std::fill(squares + count, squares + kBlock, 0.0);
  for (int64_t half = kBlock / 2; half > 0; half /= 2)
    for (int64_t i = 0; i < half; ++i) squares[i] += squares[i + half];
  return {squares[0], any};
}

// The same verdicts for floats under an absolute bound alone, at a third of the cost: a cell that
// is well within the bound in float arithmetic is within it. Returns whether all of them are.
bool is_plainly_within(const float *given, const float *base, int64_t count, float limit,
                       int32_t *__restrict doubtful) {
  int32_t any = 0;
  for (int64_t i = 0; i < count; ++i) any |= doubtful[i] = !(std::fabs(given[i] - base[i]) < limit);
  return !any;
}

template <class Cell>
struct Extremes {
  Cell lowest = std::numeric_limits<Cell>::max(), highest = std::numeric_limits<Cell>::lowest();
  bool has_zero = false;
};

template <class Cell>
Extremes<Cell> extremes(const Judge<Cell> judge, const Cell *values, int64_t count) {
  constexpr int64_t kWidth = 32;
  Extremes<Cell> found;
  Cell lows[kWidth], highs[kWidth], zeros[kWidth] = {};
  std::fill_n(lows, kWidth, found.lowest), std::fill_n(highs, kWidth, found.highest);
  const auto take = [&](const Cell *some, int64_t width) {
    for (int64_t k = 0; k < width; ++k) {
      const bool valid = judge.is_valid(some[k]);
      lows[k] = (valid & (some[k] < lows[k])) ? some[k] : lows[k];
      highs[k] = (valid & (some[k] > highs[k])) ? some[k] : highs[k];
      zeros[k] = (valid & (some[k] == 0)) ? 1 : zeros[k];
    }
  };
  int64_t first = 0;
  for (; first + kWidth <= count; first += kWidth) take(values + first, kWidth);
  take(values + first, count - first);
  for (int64_t k = 0; k < kWidth; ++k)
    found = {std::min(found.lowest, lows[k]), std::max(found.highest, highs[k]),
             found.has_zero || zeros[k]};
  return found;
}

template <class Cell>
class StepCorrector {
 public:
  StepRules<Cell> rules;
  std::vector<Correction<Cell>> corrections;
  double error = 0;

  StepCorrector(const Judge<Cell> &judge, const Cell *given, const Cell *base, int64_t cells)
      : judge_(judge), given_(given), base_(base), cells_(cells) {
    const CellBound &bound = judge.bound;
    // A correction lands within half a delta. A little less than the bound leaves room for
    // rounding.
    if (bound.absolute > 0 && std::isfinite(bound.absolute))
      rules.delta_code = rung_below(1.99 * bound.absolute);
    if (bound.relative > 0) rules.ratio_code = rung_below(1.99 * std::log1p(bound.relative));
    if (bound.keep_range || bound.keep_zeros) choose_rules();
    if (!correct_plainly()) correct_and_measure();
  }

 private:
  void choose_rules() {
    const Extremes<Cell> own = vectorised<extremes<Cell>>(judge_, given_, cells_);
    if (judge_.bound.keep_range && own.lowest <= own.highest) {
      // A limit costs bytes, so it is set only where the base passes it, or a correction could.
      Judge<Cell> all = judge_;
      all.marker = std::numeric_limits<Cell>::quiet_NaN();
      const Extremes<Cell> read = vectorised<extremes<Cell>>(all, base_, cells_);
      if (read.lowest <= own.lowest || own.lowest >= 0) rules.lowest = own.lowest;
      if (read.highest >= own.highest || own.highest <= 0) rules.highest = own.highest;
      range_ = own;
    }
    if (judge_.bound.keep_zeros && own.has_zero) rules.snap = best_snap();
  }

  // Patches of zeros come back as small ripples. Taking all that is small for zero needs no mask.
  // This finds the threshold that leaves the fewest corrections, and keeps the norm.
  int64_t best_snap() const {
    struct Bin {
      int64_t saved = 0;
      double squares = 0;
    };
    std::vector<Bin> bins(kHalfOctaves + 1);
    double squares = 0, valid = 0;
    for (int64_t i = 0; i < cells_; ++i) {
      const Cell given = given_[i], kept = rules.limited(base_[i]);
      if (!judge_.is_valid(given)) continue;
      ++valid;
      Bin &bin = bins[half_octave_of(base_[i])];
      if (given == 0) {
        bin.saved += kept != 0;
        continue;
      }
      const double square = judge_.square(given, kept);
      const bool snaps = judge_.accepts(given, 0);
      bin.saved += snaps - judge_.accepts(given, kept);
      bin.squares += snaps ? judge_.square(given, 0) - square : 0;
      squares += square;
    }
    const double allowed = judge_.bound.rms * judge_.per_unit * (1 - 1e-6);
    int64_t best = 0, most = 0;
    for (int64_t number = 0, saved = 0; number < kHalfOctaves; ++number) {
      saved += bins[number].saved, squares += bins[number].squares;
      if (saved > most && squares <= allowed * allowed * valid) most = saved, best = number + 1;
    }
    return best;
  }

  // The common case needs no norm, and looks closely only at the cells that are near the bound.
  bool correct_plainly() {
    if constexpr (std::is_same_v<Cell, float>) {
      const CellBound &bound = judge_.bound;
      if (bound.keep_range || bound.keep_zeros || bound.relative > 0 || std::isfinite(bound.rms) ||
          std::isfinite(judge_.marker) || !(bound.absolute > 1e-30 && bound.absolute < 1e30))
        return false;
      const auto limit = static_cast<float>(bound.absolute * (1 - 1e-6));
      int32_t doubtful[kBlock];
      for (int64_t first = 0; first < cells_; first += kBlock) {
        const int64_t count = std::min(kBlock, cells_ - first);
        if (vectorised<is_plainly_within>(given_ + first, base_ + first, count, limit, doubtful))
          continue;
        for (int64_t k = 0, i = first; k < count; ++k, ++i)
          if (doubtful[k] && judge_.is_valid(given_[i]) && !judge_.accepts(given_[i], base_[i]))
            correct_cell(i);
      }
      return true;
    }
    return false;
  }

  void correct_and_measure() {
    Tally all;
    int64_t rejected[kBlock];
    for (int64_t first = 0; first < cells_; first += kBlock) {
      const int64_t count = std::min(kBlock, cells_ - first);
      const Tally some =
          vectorised<check<Cell>>(judge_, rules, given_ + first, base_ + first, count, rejected);
      all.squares += some.squares;
      for (int64_t k = 0; some.rejected && k < count; ++k)
        if (rejected[k]) all.squares += judge_.square(given_[first + k], correct_cell(first + k));
    }
    error = std::sqrt(all.squares);
  }

  // Takes the cheapest correction that holds, and returns the cell as it will be read.
  Cell correct_cell(int64_t cell) {
    using Kind = typename Correction<Cell>::Kind;
    const Cell given = given_[cell], base = base_[cell];
    Cell read = given;
    const auto holds = [&](Kind kind, double multiple, bool flips) {
      if (!(std::fabs(multiple) < 0x1p30)) return false;
      const Correction<Cell> one{cell, std::llround(multiple), 0, kind, flips};
      read = judge_.as_read(rules.corrected(base, one));
      if (!judge_.accepts(given, read) ||
          (range_ && (read < range_->lowest || read > range_->highest)))
        return false;
      corrections.push_back(one);
      return true;
    };
    const CellBound &bound = judge_.bound;
    if (given != 0 || !bound.keep_zeros) {
      if (bound.absolute >= bound.relative * std::fabs(given) &&
          holds(Kind::kAdd, (double{given} - base) / step_size(rules.delta_code), false))
        return read;
      if (bound.relative > 0 && base != 0 && given != 0 &&
          holds(Kind::kScale,
                std::log(std::fabs(double{given} / base)) / step_size(rules.ratio_code),
                (given < 0) != (base < 0)))
        return read;
    }
    corrections.push_back(
        {cell, 0, given == 0 ? 0 : given, given == 0 ? Kind::kZero : Kind::kExact});
    return given;
  }

  const Judge<Cell> judge_;
  const Cell *given_, *base_;
  int64_t cells_;
  std::optional<Extremes<Cell>> range_;
};

template <class Cell>
Correcting correct_steps(Span base, const Shape &shape, std::optional<int64_t> knee, Cell marker,
                         const std::vector<const void *> &steps,
                         const std::vector<CellBound> &bounds, double unit) {
  const int64_t cells = volume(shape) / shape[0];
  const int64_t at_once = std::clamp<int64_t>(kCellsAtOnce / cells, 1, 8);
  const std::unique_ptr<Reader> reader = open_reader(base, shape, sizeof(Cell) == 4 && !knee);
  const std::unique_ptr<Cell[]> values(new Cell[at_once * cells]);
  const Cell beside_marker =
      std::isfinite(marker) ? std::nextafter(marker, Cell(marker == 0)) : marker;
  Selection selection = everything(shape);
  Correcting result;
  CorrectedHeader<Cell> header{knee, {}, {}};
  Bytes pieces;
  Encoder encoder(kCorrected);
  CorrectionModel model;
  int64_t piece_steps = 0, piece_corrections = 0;
  for (int64_t t = 0; t < shape[0]; ++t) {
    if (t % at_once == 0) {
      selection[0].clear();
      for (int64_t k = t; k < std::min(t + at_once, shape[0]); ++k) selection[0].push_back(k);
      read_uncorrected(*reader, knee, selection, {{values.get(), sizeof(Cell) == 4}, selection});
    }
    StepCorrector<Cell> step({bounds[t], marker, beside_marker, 1 / unit},
                             static_cast<const Cell *>(steps[t]), &values[t % at_once * cells],
                             cells);
    const auto count = static_cast<int64_t>(step.corrections.size());
    if (!count && t)  // they are not used, and repeating them is cheapest
      step.rules.delta_code = header.rules.back().delta_code;
    header.rules.push_back(step.rules), result.errors.push_back(step.error);
    model.code_step(encoder, step.corrections, cells);
    ++piece_steps, piece_corrections += count;
    if (piece_corrections < kPerPiece && t + 1 < shape[0]) continue;
    const Bytes piece = piece_corrections ? encoder.finish() : Bytes();
    header.pieces.push_back({piece_steps, static_cast<int64_t>(piece.size())});
    pieces.insert(pieces.end(), piece.begin(), piece.end());
    encoder = Encoder(kCorrected), model = {}, piece_steps = piece_corrections = 0;
  }
  code_header(encoder, header, INT64_MAX / 4);
  result.payload = encoder.finish();
  result.payload.insert(result.payload.end(), pieces.begin(), pieces.end());
  return result;
}

// By a series, which vectorises. It only has to come close, since corrections follow.
template <class Cell, class Real>
void compand_all(const Cell *cells, int64_t count, int64_t knee, Real *out) {
  constexpr double kLn2 = 0.6931471805599453;
  constexpr uint64_t kRootOfHalf = 0x3FE6A09E667F3BCD, kWhole = 0x4330000000000000;
  const double first = std::ldexp(1.0, static_cast<int>(-knee / 2));
  const double second = std::ldexp(1.0, static_cast<int>(knee / 2 - knee));
  for (int64_t i = 0; i < count; ++i) {
    const double scaled = std::fabs(cells[i] * first * second);
    const double size = scaled < 0x1p1000 ? scaled : 0x1p1000;  // also for a missing cell's NaN
    uint64_t bits;
    std::memcpy(&bits, &size, sizeof bits);
    const uint64_t octaves = (bits - kRootOfHalf) >> 52, as_double = octaves | kWhole;
    bits -= octaves << 52;
    double mantissa, whole;
    std::memcpy(&mantissa, &bits, sizeof bits), std::memcpy(&whole, &as_double, sizeof bits);
    const double z = (mantissa - 1) / (mantissa + 1), zz = z * z;
    const double rest = z * (2 + zz * (2. / 3 + zz * (2. / 5 + zz * (2. / 7 + zz * (2. / 9)))));
    const double value = size > 1 ? 1 + (whole - 0x1p52) * kLn2 + rest : size;
    out[i] = static_cast<Real>(std::copysign(value, double{cells[i]}));
  }
}

}  // namespace

void compand(const void *cells, bool float32, int64_t count, int64_t knee, Cells out) {
  const auto from = [&](const auto *values) {
    using Cell = std::decay_t<decltype(*values)>;
    out.float32
        ? vectorised<compand_all<Cell, float>>(values, count, knee, static_cast<float *>(out.data))
        : vectorised<compand_all<Cell, double>>(values, count, knee,
                                                static_cast<double *>(out.data));
  };
  float32 ? from(static_cast<const float *>(cells)) : from(static_cast<const double *>(cells));
}

Correcting correct(Span base, const Shape &shape, bool float32, std::optional<int64_t> knee,
                   double marker, const std::vector<const void *> &steps,
                   const std::vector<CellBound> &bounds, double unit) {
  if (float32)
    return correct_steps(base, shape, knee, static_cast<float>(marker), steps, bounds, unit);
  return correct_steps(base, shape, knee, marker, steps, bounds, unit);
}

}  // namespace tuckerstream

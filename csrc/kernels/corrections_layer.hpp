// Finding the rules and the corrections of one layer, which may be a whole step. Every cell is
// judged on the very bits that a reader will get, so the searches here only affect the size.
#pragma once

#include "corrections_cells.hpp"

namespace tuckerstream {

// The last rung of the ladder that is at most `value`, or near it among subnormals.
inline int64_t rung_below(double value) {
  int exponent;
  const double mantissa = std::frexp(std::clamp(value, 0x1p-1074, 0x1p1023), &exponent);
  return 256 * (exponent - 1) + static_cast<int64_t>(512 * mantissa) - 256;
}

// Patches of zeros come back as small ripples. Taking all that is small for zero needs no mask.
class SnapSearch {
 public:
  // The threshold that leaves the fewest corrections, and room for the norm and the sum to be kept.
  template <class Cell>
  int64_t best(const Judge<Cell> &judge, const Settling<Cell> &settling, const Cell *given,
               const Cell *base, int64_t cells) {
    bins_.resize(kHalfOctaves + 1);
    Bin all;
    for (int64_t i = 0; i < cells; ++i) {
      const Cell cell = given[i], kept = settling.limited(base[i]);
      if (!judge.is_valid(cell)) continue;
      const int64_t number = half_octave_of(base[i]);
      Bin &bin = bins_[number];
      if (!bin.cells++) used_.push_back(number);
      ++all.cells;
      if (cell == 0) {
        bin.saved += kept != 0;
        continue;
      }
      const double square = judge.square(cell, kept);
      const bool snaps = judge.accepts(cell, 0);
      bin.saved += snaps - judge.accepts(cell, kept);
      bin.squares += snaps ? judge.square(cell, 0) - square : 0;
      bin.lost += snaps && judge.bound.keep_sum ? cell * judge.per_unit : 0;
      all.squares += square;
    }
    const double rms = judge.bound.rms * judge.per_unit * (1 - 1e-6);
    const double budget = rms * rms * static_cast<double>(all.cells);
    const double most_shift = kShiftForZeros * judge.bound.absolute * judge.per_unit;
    int64_t best = 0, most = 0;
    std::sort(used_.begin(), used_.end());
    for (const int64_t number : used_) {
      const Bin bin = std::exchange(bins_[number], {});
      all.cells -= bin.cells, all.saved += bin.saved;
      all.squares += bin.squares, all.lost += bin.lost;
      const double shift = all.lost ? std::fabs(all.lost) / static_cast<double>(all.cells) : 0;
      if (all.saved > most && shift <= most_shift &&
          all.squares + shift * std::fabs(all.lost) <= budget)
        most = all.saved, best = number + 1;
    }
    used_.clear();
    return best;
  }

 private:
  // Of a cell's allowance: how far the other cells may have to move, to make up for what is lost.
  static constexpr double kShiftForZeros = 0.1;

  struct Bin {
    int64_t cells = 0, saved = 0;  // the corrections that are saved if these become zero
    double squares = 0, lost = 0;  // what that adds to the squared error, and takes from the sum
  };

  static int64_t half_octave_of(double value) {
    return static_cast<int64_t>(bits_of(value) << 1 >> 52);
  }

  std::vector<Bin> bins_;
  Shape used_;
};

// One of these serves all layers of a payload in turn.
template <class Cell>
class LayerCorrector {
 public:
  LayerRules<Cell> rules;
  std::vector<Correction<Cell>> corrections;

  // With `owns_norm`, the bound on the norm is kept and not just measured.
  explicit LayerCorrector(bool owns_norm) : owns_norm_(owns_norm) {}

  // `base` is overwritten.
  void correct(const Judge<Cell> &judge, const Cell *given, Cell *base, int64_t cells) {
    judge_ = judge, given_ = given, base_ = base, cells_ = cells;
    rules = {}, corrections.clear(), replaced_.clear(), tally_ = corrected_ = {};
    const CellBound &bound = judge.bound;
    if (owns_norm_ || bound.keep_range || bound.keep_zeros) {
      own_ = vectorised<extremes_of<Cell>>(given, cells, judge.marker);
      if (owns_norm_ && own_.lowest >= own_.highest) return keep_uniform();
    }
    choose_rules();
    if (bound.keep_sum) target_ = vectorised<total_of<Cell>>(given, cells, judge.marker);
    for (int attempt = 0; !holds(); ++attempt) tighten(attempt);
    if (!std::is_sorted(corrections.begin(), corrections.end(), is_before))
      std::sort(corrections.begin(), corrections.end(), is_before);
  }

  // The norm of the error, in the judge's units, if the bound has one.
  double error() const { return std::sqrt(tally_.squares); }
  double share_of_norm() const { return tally_.squares ? error() / budget() : 0; }

 private:
  using Kind = typename Correction<Cell>::Kind;
  static constexpr Cell kCorrectedCell = std::numeric_limits<Cell>::quiet_NaN();  // in the base
  static constexpr double kMargin = 1 - 1e-9;  // covers the rounding of norms and sums themselves
  static constexpr int kAttempts = 3;          // at the norm, before all cells are stored exactly
  static constexpr int kMostShifts = 8;        // Newton's method mostly needs one or two
  // A delta for the norm, over its root mean square. The worst errors of a layer lie near it, and
  // errors that are spread evenly over one delta are still within the bound.
  static constexpr double kDeltaPerRms = 3.2;
  static constexpr int64_t kCoarseRung =
      32;  // so that such a delta mostly repeats in the next step

  static bool is_before(const Correction<Cell> &a, const Correction<Cell> &b) {
    return a.cell < b.cell;
  }

  double budget() const {
    return judge_.bound.rms * judge_.per_unit * std::sqrt(static_cast<double>(own_.valid));
  }

  bool norm_holds() const {
    return !owns_norm_ || !std::isfinite(judge_.bound.rms) || error() <= budget() * kMargin;
  }

  void keep_uniform() {
    if (own_.valid) rules.lowest = rules.highest = own_.lowest;
  }

  void choose_rules() {
    const CellBound &bound = judge_.bound;
    // A correction lands within half a delta. A little less than the bound leaves room for
    // rounding.
    if (bound.absolute > 0 && std::isfinite(bound.absolute))
      rules.delta_code = rung_below(1.99 * bound.absolute);
    if (bound.relative > 0) rules.ratio_code = rung_below(1.99 * std::log1p(bound.relative));
    if (bound.keep_range && own_.valid) {
      // A limit costs bytes, so it is set only where the base reaches it.
      const Extremes<Cell> read = vectorised<extremes_of<Cell>>(base_, cells_, kCorrectedCell);
      if (read.lowest <= own_.lowest) rules.lowest = own_.lowest;
      if (read.highest >= own_.highest) rules.highest = own_.highest;
      judge_.lowest = own_.lowest, judge_.highest = own_.highest;
    }
    if (bound.keep_zeros && own_.zeros) {
      rules.snap = snaps_.best(judge_, Settling<Cell>(rules), given_, base_, cells_);
      if (bound.keep_sum) rules.snap = std::max<int64_t>(rules.snap, 1);  // no shift moves a zero
    }
  }

  bool holds() {
    sweep();
    if (judge_.cap == 0) return true;  // every cell is exact
    return norm_holds() && (!judge_.bound.keep_sum || (restore_sum() && norm_holds()));
  }

  // Starts again with a cap on each cell's error: the loosest that brings the norm within its
  // bound.
  void tighten(int attempt) {
    const bool for_norm = attempt < kAttempts && !norm_holds();
    for (size_t k = 0; k < corrections.size(); ++k) base_[corrections[k].cell] = replaced_[k].base;
    corrections.clear(), replaced_.clear(), corrected_ = {}, rules.shift = {}, judge_.cap = 0;
    if (!for_norm) return;
    const CellBound &bound = judge_.bound;
    const int64_t own = (rung_below(kDeltaPerRms * bound.rms) & -kCoarseRung) - 128 * attempt;
    const bool has_delta = bound.absolute > 0 && std::isfinite(bound.absolute);
    rules.delta_code = has_delta ? std::min(rules.delta_code, own) : own;
    const Settling<Cell> settling(rules);
    sizes_.resize(cells_);
    vectorised<error_sizes<Cell>>(judge_, settling, given_, base_, cells_, settling.delta,
                                  sizes_.data());
    const double rms = bound.rms / settling.delta;
    const double goal = rms * rms * static_cast<double>(own_.valid) * (0.999 - 0.1 * attempt);
    double low = 0.501, high = 8;  // in deltas. No correction helps below half of one
    for (int halving = 0; halving < 8; ++halving) {
      const auto cap = static_cast<float>(std::sqrt(low * high));
      (vectorised<squares_left>(sizes_.data(), cells_, cap) <= goal ? low : high) = cap;
    }
    judge_.cap = low * settling.delta;
  }

  // Corrects each cell that is outside its bound under the present rules, and tallies them all.
  void sweep() {
    const CellBound &bound = judge_.bound;
    const bool has_rules = bound.keep_range || (bound.keep_zeros && own_.zeros);
    has_rules || bound.relative > 0 || !std::isnan(judge_.marker) ? sweep<false>() : sweep<true>();
  }

  template <bool kPlain>
  void sweep() {
    const CellBound &bound = judge_.bound;
    const Settling<Cell> settling(rules);
    const bool checks = !kPlain || std::isfinite(std::min(bound.absolute, judge_.cap));
    uint8_t doubtful[kCheckedAtOnce];
    tally_ = {};
    for (int64_t first = 0; first < cells_; first += kCheckedAtOnce) {
      const int64_t count = std::min(kCheckedAtOnce, cells_ - first);
      const Cell *given = given_ + first, *base = base_ + first;
      if (checks &&
          vectorised<mark_doubtful<Cell, kPlain>>(judge_, settling, given, base, count, doubtful))
        for (uint8_t *at = doubtful, *end = at + count;
             (at = static_cast<uint8_t *>(std::memchr(at, 1, end - at))); ++at)
          correct_cell(first + (at - doubtful), settling);
      if (std::isfinite(bound.rms) || bound.keep_sum)
        vectorised<add_to_tally<Cell, kPlain>>(judge_, settling, given, base, count, tally_);
    }
    tally_.squares += corrected_.squares;
    add_exactly(tally_.total.sum, tally_.total.rest, corrected_.total.sum);
    tally_.total.rest += corrected_.total.rest, tally_.total.sizes += corrected_.total.sizes;
  }

  // Takes the cheapest correction that holds, if the cell needs one.
  void correct_cell(int64_t cell, const Settling<Cell> &settling) {
    const Cell given = given_[cell], base = base_[cell];
    if (judge_.accepts(given, judge_.as_read(settling.settled(base)))) return;
    const auto holds = [&](Kind kind, double multiple, bool flips) {
      if (!(std::fabs(multiple) < 0x1p30)) return false;
      const auto whole = static_cast<int64_t>(multiple + std::copysign(0.5, multiple));
      const Correction<Cell> one{cell, whole, 0, kind, flips};
      const Cell read = judge_.as_read(settling.corrected(base, one));
      if (!judge_.accepts(given, read)) return false;
      take(one, read);
      return true;
    };
    const CellBound &bound = judge_.bound;
    if (given != 0 || !bound.keep_zeros) {
      if (rules.shift.multiple && holds(Kind::kAdd, 0, false)) return;  // spares it the shift
      const double relative = bound.relative * std::fabs(given);
      if ((bound.absolute >= relative || judge_.cap < relative) &&
          holds(Kind::kAdd, (double{given} - base) / settling.delta, false))
        return;
      if (relative > 0 && base != 0 &&
          holds(Kind::kScale, std::log(std::fabs(double{given} / base)) / settling.ratio,
                (given < 0) != (base < 0)))
        return;
    }
    take(exactly(cell, given), given);
  }

  static Correction<Cell> exactly(int64_t cell, Cell value) {
    return {cell, 0, value == 0 ? 0 : value, value == 0 ? Kind::kZero : Kind::kExact};
  }

  void take(const Correction<Cell> &one, Cell read) {
    corrections.push_back(one), replaced_.push_back({base_[one.cell], read});
    base_[one.cell] = kCorrectedCell;
    corrected_.squares += judge_.square(given_[one.cell], read), corrected_.total.add(read);
  }

  double missing_sum() const { return target_.minus(tally_.total); }

  // What rounding each cell, as given and as read, could do to the sum.
  double sum_allowed() const {
    const double allowed =
        std::numeric_limits<Cell>::epsilon() / 2 * kMargin * (target_.sizes + tally_.total.sizes);
    // A subnormal product may have been rounded up by more than the margin.
    return std::max(allowed - std::numeric_limits<double>::denorm_min(), 0.0);
  }

  // Shifts the cells by Newton's method. One that would leave its bound is corrected to stay
  // behind.
  bool restore_sum() {
    const CellBound &bound = judge_.bound;
    if (!std::isfinite(sum_allowed())) return false;
    const double mean = target_.sizes / static_cast<double>(cells_);
    Shift &shift = rules.shift;
    shift.proportional = bound.absolute < bound.relative * mean;
    if (shift.proportional) tally_.slope = tally_.total.sizes - corrected_.total.sizes;
    // The cells of a level background all err alike, so the mean error can be the whole bound.
    const double most = std::min(shift.proportional ? bound.relative : bound.absolute, judge_.cap);
    for (int round = 0; round < kMostShifts && tally_.slope > 0; ++round) {
      const double missing = missing_sum();
      if (!(std::fabs(missing) > sum_allowed() / 2)) break;
      const double wanted = std::clamp(shift.amount() + missing / tally_.slope, -most, most);
      if (!std::isfinite(wanted)) break;
      const double unit = std::max(sum_allowed() / 2 / tally_.slope, std::fabs(wanted) * 0x1p-50);
      const int exponent = std::clamp(std::ilogb(std::max(unit, 0x1p-1074)), -1074, 1023);
      const Shift next{std::llround(std::ldexp(wanted, -exponent)), exponent, shift.proportional};
      if (next.amount() == shift.amount()) break;
      shift = next, sweep();
      // Rounding may swallow what is left: cells of one size all move by whole units together.
      if (std::fabs(missing_sum()) <= sum_allowed()) break;
    }
    if (std::fabs(missing_sum()) > sum_allowed()) move_single_cells();
    return std::fabs(missing_sum()) <= sum_allowed() && std::isfinite(sum_allowed());
  }

  // Where no shift can do it, moves the cells that lack the most towards their given values. That
  // keeps every other bound, and together they lack at least what the sum does.
  void move_single_cells() {
    const Settling<Cell> settling(rules);
    double missing = missing_sum();
    struct Lack {
      double size;
      int64_t cell, correction;
      Cell read;
      bool operator<(const Lack &other) const { return size < other.size; }
    };
    std::vector<Lack> lacks;
    const auto note = [&](int64_t cell, int64_t correction, Cell read) {
      const double size = std::copysign(1.0, missing) * (double{given_[cell]} - read);
      if (size > 0 && judge_.is_valid(given_[cell]))
        lacks.push_back({size, cell, correction, read});
    };
    for (int64_t cell = 0; cell < cells_; ++cell)
      note(cell, -1, judge_.as_read(settling.settled(base_[cell])));
    for (size_t k = 0; k < corrections.size(); ++k)
      note(corrections[k].cell, static_cast<int64_t>(k), replaced_[k].read);
    std::make_heap(lacks.begin(), lacks.end());
    for (bool is_last = false; !is_last && !lacks.empty(); lacks.pop_back()) {
      std::pop_heap(lacks.begin(), lacks.end());
      const auto [size, cell, correction, before] = lacks.back();
      Cell read = given_[cell];
      if ((is_last = size > std::fabs(missing))) {
        const Cell between = judge_.as_read(finite_cell<Cell>(before + missing));
        if (judge_.accepts(read, between)) read = between;
      }
      missing -= double{read} - before;
      if (correction < 0) take(exactly(cell, read), read);
      if (correction >= 0)
        corrections[correction] = exactly(cell, read), replaced_[correction].read = read;
    }
    corrected_ = {};
    for (size_t k = 0; k < corrections.size(); ++k) {
      corrected_.squares += judge_.square(given_[corrections[k].cell], replaced_[k].read);
      corrected_.total.add(replaced_[k].read);
    }
    sweep();
  }

  struct Replaced {  // of the cell of each correction
    Cell base, read;
  };

  const bool owns_norm_;
  Judge<Cell> judge_{};
  const Cell *given_ = nullptr;
  Cell *base_ = nullptr;
  int64_t cells_ = 0;
  Extremes<Cell> own_;
  Total target_;
  Tally tally_, corrected_;  // of all cells, and of those that have corrections
  std::vector<Replaced> replaced_;
  std::vector<float> sizes_;
  SnapSearch snaps_;
};

}  // namespace tuckerstream

// The loops over all cells with which corrections are found. Each is written to be vectorised.
#pragma once

#include "corrected.hpp"

namespace tuckerstream {

constexpr int64_t kCheckedAtOnce = 512;  // cells, which then stay in the nearest cache
constexpr int64_t kSideBySide = 16;      // sums that are kept apart, since none may be reordered

// Calls take(cell, lane) for each of so many cells.
template <class Take>
TUCKERSTREAM_INLINE void in_lanes(int64_t count, const Take &take) {
  int64_t first = 0;
  for (; first + kSideBySide <= count; first += kSideBySide) {
    _Pragma("GCC unroll 1") for (int64_t lane = 0; lane < kSideBySide; ++lane)
        take(first + lane, lane);
  }
  for (int64_t lane = 0; lane < count - first; ++lane) take(first + lane, lane);
}

template <class Real>
double sum_of_lanes(const Real (&lanes)[kSideBySide]) {
  double sum = 0;
  for (const Real lane : lanes) sum += lane;
  return sum;
}

// Knuth's two-sum: what the addition rounds away goes to `rest`.
TUCKERSTREAM_INLINE void add_exactly(double &sum, double &rest, double value) {
  const double next = sum + value, taken = next - sum;
  rest += (sum - (next - taken)) + (value - taken), sum = next;
}

// A sum of cells, far more precise than their type, and the sum of their magnitudes.
struct Total {
  double sum = 0, rest = 0, sizes = 0;

  void add(double value) { add_exactly(sum, rest, value), sizes += std::fabs(value); }
  double minus(const Total &other) const { return (sum - other.sum) + (rest - other.rest); }

  // Cells that are NaN or equal `marker` are left out.
  template <class Cell>
  TUCKERSTREAM_INLINE void add(const Cell *values, int64_t count, Cell marker) {
    for (int64_t first = 0; first < count; first += 8 * kCheckedAtOnce) {
      double sums[kSideBySide] = {}, rests[kSideBySide] = {}, lengths[kSideBySide] = {};
      in_lanes(std::min(8 * kCheckedAtOnce, count - first), [&](int64_t i, int64_t lane) {
        const Cell cell = values[first + i];
        const double value = ((cell == cell) & (cell != marker)) ? cell : 0;
        if constexpr (sizeof(Cell) == 4) sums[lane] += value;
        if constexpr (sizeof(Cell) == 8) add_exactly(sums[lane], rests[lane], value);
        lengths[lane] += std::fabs(value);
      });
      for (const double lane : sums) add_exactly(sum, rest, lane);
      rest += sum_of_lanes(rests), sizes += sum_of_lanes(lengths);
    }
  }
};

template <class Cell>
Total total_of(const Cell *values, int64_t count, Cell marker) {
  Total total;
  total.add(values, count, marker);
  return total;
}

template <class Cell>
struct Extremes {
  Cell lowest, highest;  // infinite, the wrong way round, if there are no cells
  int64_t valid, zeros;
};

// Of the cells that are neither NaN nor `marker`. They are compared as whole numbers that have the
// same order, since compilers vectorise the search only for those.
template <class Cell>
Extremes<Cell> extremes_of(const Cell *values, int64_t count, Cell marker) {
  using Key = std::make_signed_t<BitsOf<Cell>>;
  const auto flipped = [](Key key) {
    return key < 0 ? key ^ std::numeric_limits<Key>::max() : key;
  };
  const auto top = static_cast<Key>(bits_of(std::numeric_limits<Cell>::infinity()));
  Key lowest = top, highest = ~top;
  int64_t valid = 0, zeros = 0;
  for (int64_t first = 0; first < count; first += kSpan) {
    Key some_valid = 0, some_zeros = 0;
    for (int64_t i = first, end = std::min(first + kSpan, count); i < end; ++i) {
      const Cell cell = values[i];
      const Key counts = -Key{(cell == cell) & (cell != marker)};
      const Key key = flipped(static_cast<Key>(bits_of(cell))) & counts;
      lowest = std::min(lowest, key | (top & ~counts));
      highest = std::max(highest, key | (~top & ~counts));
      some_valid -= counts, some_zeros += counts & Key{cell == 0};
    }
    valid += some_valid, zeros += some_zeros;
  }
  return {from_bits<Cell>(flipped(lowest)), from_bits<Cell>(flipped(highest)), valid, zeros};
}

// One layer against its bound.
template <class Cell>
struct Judge {
  CellBound bound;
  Cell marker, beside_marker;
  double per_unit;  // errors are multiplied by this before they are squared
  double cap = std::numeric_limits<double>::infinity();  // on each error, for the sake of the norm
  Cell lowest = std::numeric_limits<Cell>::lowest(), highest = std::numeric_limits<Cell>::max();

  bool is_valid(Cell given) const { return (given == given) & (given != marker); }
  Cell as_read(Cell value) const { return value == marker ? beside_marker : value; }

  bool accepts(Cell given, Cell read) const {
    constexpr double kSure = 1 - 0x1p-40;  // covers the rounding of the comparison itself
    const double size = std::fabs(double{given}), error = std::fabs(double{given} - read);
    const double allowed = std::min(std::max(bound.absolute, bound.relative * size), cap) * kSure;
    const bool may_differ = !bound.keep_zeros | (given != 0);
    return (error == 0) | (may_differ & (error < allowed) & (lowest <= read) & (read <= highest));
  }

  double square(Cell given, Cell read) const {
    const double error = (double{given} - read) * per_unit;
    return error * error;
  }
};

// Marks each cell that the judge may not accept, and returns whether there is any. It works in the
// field's own type: a cell that is well within its bound in that arithmetic is within it. A base
// that is NaN stands for a cell that has its correction.
//
// The common case is `kPlain`, at a third of the cost: one allowance for all cells, no marker but
// NaN, and no rule but a constant shift.
template <class Cell, bool kPlain>
bool mark_doubtful(const Judge<Cell> judge, const Settling<Cell> settling, const Cell *given,
                   const Cell *base, int64_t count, uint8_t *__restrict doubtful) {
  constexpr double kWell = 1 - 1e-6;
  const Cell absolute = finite_cell<Cell>(judge.bound.absolute * kWell);
  const Cell cap = finite_cell<Cell>(judge.cap * kWell);
  const auto relative =
      static_cast<Cell>(judge.bound.relative > 1e-30 ? judge.bound.relative * kWell : 0);
  const Cell at_zero = judge.bound.keep_zeros ? 0 : absolute;
  uint8_t any = 0;
  for (int64_t i = 0; kPlain && i < count; ++i)
    any |= doubtful[i] =
        std::fabs(given[i] - (base[i] + settling.shift)) >= std::min(absolute, cap);
  for (int64_t i = 0; !kPlain && i < count; ++i) {
    const Cell cell = given[i], read = judge.as_read(settling.settled(base[i]));
    const Cell allowed = cell == 0 ? at_zero : std::max(absolute, relative * std::fabs(cell));
    const bool is_within = (std::fabs(cell - read) < std::min(allowed, cap)) &
                           (judge.lowest <= read) & (read <= judge.highest);
    any |= doubtful[i] = judge.is_valid(cell) & (read == read) & (read != cell) & !is_within;
  }
  return any;
}

// Of the cells of a layer as they will be read.
struct Tally {
  double squares = 0;  // of their errors
  Total total;
  double slope = 0;  // at which the shift moves their sum
};

// Adds the valid cells that have no correction.
template <class Cell, bool kPlain>
void add_to_tally(const Judge<Cell> judge, const Settling<Cell> settling, const Cell *given,
                  const Cell *base, int64_t count, Tally &tally) {
  Cell cells[kCheckedAtOnce], reads[kCheckedAtOnce], weights[kCheckedAtOnce];  // 0 if left out
  for (int64_t i = 0; i < count; ++i) {
    const Cell cell = given[i], value = base[i];
    const Cell read = kPlain ? value + settling.shift : judge.as_read(settling.settled(value));
    const bool counts = (kPlain ? cell == cell : judge.is_valid(cell)) & (value == value);
    const bool moves = counts & (kPlain || read == settling.shifted(value));
    cells[i] = counts ? cell : 0, reads[i] = counts ? read : 0;
    weights[i] = moves ? (kPlain ? 1 : settling.weight(value)) : 0;
  }
  if (std::isfinite(judge.bound.rms)) {
    double squares[kSideBySide] = {};
    in_lanes(count,
             [&](int64_t i, int64_t lane) { squares[lane] += judge.square(cells[i], reads[i]); });
    tally.squares += sum_of_lanes(squares);
  }
  if (judge.bound.keep_sum) {
    Cell slopes[kSideBySide] = {};
    in_lanes(count, [&](int64_t i, int64_t lane) { slopes[lane] += weights[i]; });
    tally.slope += sum_of_lanes(slopes);
    tally.total.add(reads, count, Cell{0});
  }
}

// The size of each cell's error over `unit`, roughly. It is 0 for a missing cell.
template <class Cell>
void error_sizes(const Judge<Cell> judge, const Settling<Cell> settling, const Cell *given,
                 const Cell *base, int64_t count, double unit, float *__restrict sizes) {
  const double per_unit = finite_cell<double>(1 / unit);
  for (int64_t i = 0; i < count; ++i) {
    const double size = std::fabs(double{given[i]} - settling.settled(base[i])) * per_unit;
    sizes[i] = judge.is_valid(given[i]) ? static_cast<float>(std::min(size, 0x1p20)) : 0;
  }
}

// The sum of their squares, once those from `cap` on have been corrected by multiples of 1.
inline double squares_left(const float *sizes, int64_t count, float cap) {
  constexpr float kRound = 0x1.8p23f;
  double sum = 0;
  for (int64_t first = 0; first < count; first += 8 * kCheckedAtOnce) {
    float squares[kSideBySide] = {};
    in_lanes(std::min(8 * kCheckedAtOnce, count - first), [&](int64_t i, int64_t lane) {
      const float size = sizes[first + i];
      const float left = size < cap ? size : size - ((size + kRound) - kRound);
      squares[lane] += left * left;
    });
    sum += sum_of_lanes(squares);
  }
  return sum;
}

}  // namespace tuckerstream

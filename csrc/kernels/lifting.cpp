// A line's even places hold the smooth half, and its odd ones the detail. Four lifting steps each
// add to the places of one parity a multiple of the sum of their two neighbours:
//
//   x  y  x  y  x  y        x is the parity that is lifted first:
//    \ | / \ | / \ |        odd in a split, and even in a merge
#include "lifting.hpp"

#include "threads.hpp"
#include "wide.hpp"

namespace tuckerstream {
namespace {

// The lifting steps, and the scaling that makes the transform nearly orthonormal.
constexpr double kLift[4] = {-1.586134342059924, -0.052980118572961, 0.882911075530934,
                             0.443506852043971};
constexpr double kGain = 1.149604398860241, kLoss = 1 / kGain;
constexpr int64_t kReach = 4;     // places on either side that a result depends on
constexpr int64_t kPanel = 1024;  // values that are lifted together, within the first cache
constexpr int64_t kThreadCells = 1 << 18;  // less work than this does not pay for a thread

int64_t mirrored(int64_t place, int64_t length) {
  if (place >= 0 && place < length) return place;
  const int64_t period = 2 * length - 2, folded = std::abs(place) % period;
  return std::min(folded, period - folded);
}

// Some places of the lines. An array has those of one parity, or those of both.
template <class Value>
struct Held {
  Value *values;
  Range places;  // among its own
  bool halved;

  // Of one line, or null if that place is not held.
  Value *at(int64_t line, int64_t place, int64_t inner) const {
    const int64_t own = place >> halved;
    if (!values || own < places.first || own >= places.end) return nullptr;
    return values + (line * places.count() + own - places.first) * inner;
  }
};

template <class Real, bool kMerges>
struct Lifting {
  Lines lines;
  Range places;  // that are wanted
  Held<const Real> from[2];
  Held<Real> to[2];  // both by parity

  static constexpr Real weight(int step) {
    return static_cast<Real>(kMerges ? -kLift[3 - step] : kLift[step]);
  }
};

// Goes along the lines once, with all four steps, for `count` values across them.
template <int kWidth, class Real, bool kMerges>
TUCKERSTREAM_INLINE void slide(const Lifting<Real, kMerges> &job, Range lines, int64_t first,
                               int64_t count) {
  using Vector = typename Wide<Real, kWidth * sizeof(Real)>::Vector;
  constexpr int kX = !kMerges, kY = kMerges;
  const int64_t inner = job.lines.inner, vectors = (count + kWidth - 1) / kWidth;
  struct Step {
    const Real *x, *y;
    Real *x_out, *y_out;
  };
  std::vector<Step> steps;
  const auto source = [&](int parity, int64_t place) {
    return job.from[parity].at(0, mirrored(place, job.lines.length), inner);
  };
  const auto target = [&](int parity, int64_t place) {
    const bool wanted = place >= job.places.first && place < job.places.end;
    return wanted ? job.to[parity].at(0, place, inner) : nullptr;
  };
  for (int64_t place = ((job.places.first - kReach - kX) & ~1) + kX; place - 3 < job.places.end;
       place += 2)
    steps.push_back(
        {source(kX, place), source(kY, place + 1), target(kX, place - 2), target(kY, place - 3)});

  alignas(64) Real memory[4 * (kPanel + 32)];
  Vector *const states = reinterpret_cast<Vector *>(memory);
  std::fill_n(memory, 4 * vectors * kWidth, 0);
  for (int64_t line = lines.first; line < lines.end; ++line) {
    const auto start = [&](const auto &held) { return line * held.places.count() * inner + first; };
    const int64_t x_in = start(job.from[kX]), y_in = start(job.from[kY]);
    const int64_t x_out = start(job.to[kX]), y_out = start(job.to[kY]);
    for (const Step step : steps) {
      Vector *state = states;
      for (int64_t k = 0; k < count; k += kWidth, state += 4) {
        const int64_t i = std::min(k, count - kWidth);
        Vector x{}, y{};
        if (step.x) x = *reinterpret_cast<const Vector *>(step.x + x_in + i);
        if (step.y) y = *reinterpret_cast<const Vector *>(step.y + y_in + i);
        if (kMerges) x *= Real(kLoss), y *= Real(kGain);
        const Vector x1 = x + job.weight(0) * (state[0] + y);
        const Vector y1 = state[0] + job.weight(1) * (state[1] + x1);
        Vector x2 = state[1] + job.weight(2) * (state[2] + y1);
        Vector y2 = state[2] + job.weight(3) * (state[3] + x2);
        state[0] = y, state[1] = x1, state[2] = y1, state[3] = x2;
        if (!kMerges) x2 *= Real(kLoss), y2 *= Real(kGain);
        if (step.x_out) *reinterpret_cast<Vector *>(step.x_out + x_out + i) = x2;
        if (step.y_out) *reinterpret_cast<Vector *>(step.y_out + y_out + i) = y2;
      }
    }
  }
}

template <int kWidth, class Real, bool kMerges>
TUCKERSTREAM_INLINE void across(const Lifting<Real, kMerges> &job, Range lines, Range values) {
  if constexpr (kWidth > 2)
    if (values.count() < kWidth) return across<kWidth / 2>(job, lines, values);
  slide<kWidth>(job, lines, values.first, values.count());
}

// Along the last axis, lines are laid end to end with their mirrored margins, so that each step is
// one long loop.
template <class Real, bool kMerges>
TUCKERSTREAM_INLINE void along(const Lifting<Real, kMerges> &job, Range lines, Range places) {
  const int64_t length = job.lines.length, origin = (places.first - kReach) & ~1;
  const int64_t pitch = (places.end + kReach - origin + 1) / 2;  // in pairs
  const int64_t at_once = std::min(lines.count(), std::max<int64_t>(kPanel / pitch, 1));
  const int64_t room = at_once * pitch + 2;
  std::vector<Real> memory(4 * room);
  Real *const halves[2] = {&memory[1], &memory[room + 1]}, *const both = &memory[2 * room];

  // A run is copied whole. What lies beyond the line's ends is copied value by value.
  const auto copy_in = [&](const Held<const Real> &held, int parity, Range some, Real *to) {
    const int64_t shift = held.halved, size = 2 * pitch >> shift, first = origin >> shift;
    if (!held.values) return static_cast<void>(std::fill_n(to, some.count() * size, 0));
    const Range run = held.places.within({first, first + size});
    int64_t targets[2 * kReach + 4], sources[2 * kReach + 4], margins = 0;
    for (const Range margin : {Range{first, run.first}, Range{run.end, first + size}})
      for (int64_t k = margin.first; k < margin.end; ++k)
        if (const Real *value = held.at(0, mirrored(shift ? 2 * k + parity : k, length), 1))
          targets[margins] = k - first, sources[margins++] = value - held.values;
    for (int64_t line = some.first; line < some.end; ++line, to += size) {
      const Real *from = held.values + line * held.places.count();
      copy_line(from + run.first - held.places.first, run.count(), to + run.first - first);
      for (int64_t k = 0; k < margins; ++k) to[targets[k]] = from[sources[k]];
    }
  };
  const auto copy_out = [&](const Held<Real> &held, int parity, Range some, const Real *from) {
    const int64_t shift = held.halved, round = shift && !parity;
    const Range run{(places.first + round) >> shift, (places.end + round) >> shift};
    for (int64_t line = some.first; line < some.end; ++line, from += 2 * pitch >> shift)
      copy_line(from + run.first - (origin >> shift), run.count(),
                held.values + line * held.places.count() + run.first - held.places.first);
  };

  for (int64_t line = lines.first; line < lines.end; line += at_once) {
    const Range some{line, std::min(line + at_once, lines.end)};
    const int64_t count = some.count() * pitch;
    Real *even = halves[0], *odd = halves[1];
    if (kMerges) {
      for (const int parity : {0, 1}) copy_in(job.from[parity], parity, some, halves[parity]);
      for (int64_t i = 0; i < count; ++i) even[i] *= Real(kLoss), odd[i] *= Real(kGain);
    } else {
      copy_in(job.from[0], 0, some, both);
      for (int64_t i = 0; i < count; ++i) even[i] = both[2 * i], odd[i] = both[2 * i + 1];
    }
    for (int step = 0; step < 4; ++step) {
      const Real weight = job.weight(step);
      if (step % 2 == kMerges)
        for (int64_t i = 0; i < count; ++i) odd[i] += weight * (even[i] + even[i + 1]);
      else
        for (int64_t i = 0; i < count; ++i) even[i] += weight * (odd[i - 1] + odd[i]);
    }
    if (kMerges) {
      for (int64_t i = 0; i < count; ++i) both[2 * i] = even[i], both[2 * i + 1] = odd[i];
      copy_out(job.to[0], 0, some, both);
    } else {
      for (int64_t i = 0; i < count; ++i) even[i] *= Real(kGain), odd[i] *= Real(kLoss);
      for (const int parity : {0, 1}) copy_out(job.to[parity], parity, some, halves[parity]);
    }
  }
}

// One of `count` equal shares of the work, with vectors of kBytes.
template <int kBytes, class Real, bool kMerges>
void lift_share(const Lifting<Real, kMerges> &job, int64_t share, int64_t count) {
  const bool is_last = job.lines.inner == 1;
  const Range all = is_last ? job.places : Range{0, job.lines.inner};
  const int64_t panels = (all.count() + kPanel - 1) / kPanel;
  const auto part = [&](int64_t total, bool is_shared) {
    return is_shared ? Range{total * share / count, total * (share + 1) / count} : Range{0, total};
  };
  const bool by_lines = job.lines.outer > panels;
  const Range lines = part(job.lines.outer, by_lines), own = part(panels, !by_lines);
  const auto edge = [&](int64_t panel) {  // whole vectors, but for the last
    return panel == panels ? all.end : all.first + all.count() * panel / panels / 16 * 16;
  };
  for (int64_t panel = own.first; panel < own.end && lines.count(); ++panel) {
    const Range values{edge(panel), edge(panel + 1)};
    is_last ? along(job, lines, values) : across<kBytes / sizeof(Real)>(job, lines, values);
  }
}

template <class Real, bool kMerges>
void lift(const Lifting<Real, kMerges> &job, int64_t threads) {
  const int64_t cells = job.lines.outer * job.places.count() * job.lines.inner;
  const int64_t count = std::clamp<int64_t>(cells / kThreadCells, 1, threads);
  in_parallel(count, count, [&](int64_t share, int64_t) {
    vectorised<lift_share<16, Real, kMerges>, lift_share<32, Real, kMerges>,
               lift_share<64, Real, kMerges>>(job, share, count);
  });
}

}  // namespace

Range reach(Range places, int64_t length, bool detail) {
  const Range wide = Range{places.first - kReach, places.end + kReach}.within({0, length});
  return {(wide.first + !detail) / 2, (wide.end + !detail) / 2};
}

template <class Real>
void split(const Lines &lines, const Real *whole, Real *smooth, Real *detail, int64_t threads) {
  const Range all{0, lines.length};
  lift<Real, false>(
      {lines,
       all,
       {{whole, all, false}, {whole, all, false}},
       {{smooth, reach(all, all.end, false), true}, {detail, reach(all, all.end, true), true}}},
      threads);
}

template <class Real>
void merge(const Lines &lines, Range places, const Real *smooth, const Real *detail, Real *whole,
           int64_t threads) {
  lift<Real, true>({lines,
                    places,
                    {{smooth, reach(places, lines.length, false), true},
                     {detail, reach(places, lines.length, true), true}},
                    {{whole, places, false}, {whole, places, false}}},
                   threads);
}

template void split(const Lines &, const float *, float *, float *, int64_t);
template void split(const Lines &, const double *, double *, double *, int64_t);
template void merge(const Lines &, Range, const float *, const float *, float *, int64_t);
template void merge(const Lines &, Range, const double *, const double *, double *, int64_t);

}  // namespace tuckerstream

#include "lifting.hpp"

#include <algorithm>

namespace tuckerstream {
namespace {

// The lifting steps, and the scaling that makes the transform nearly orthonormal.
constexpr double kLift[4] = {-1.586134342059924, -0.052980118572961, 0.882911075530934,
                             0.443506852043971};
constexpr double kGain = 1.149604398860241, kLoss = 1 / kGain;
constexpr int64_t kPanel =
    2048;  // values in each half of a panel, which should fit the first cache
constexpr int64_t kSampled = 1 << 14;  // cells that estimate a gain

// Some lines, laid end to end so that each lifting step is one long loop. Even and odd samples are
// apart. A sample is `lanes` values wide, and a spare sample between lines holds the mirrored end.
template <class Real>
struct Panel {
  Lines all;
  int64_t evens, odds, most_lanes, most_lines;
  std::vector<Real> memory;
  int64_t lines = 0, lanes = 0;

  explicit Panel(const Lines &whole, int64_t cells = kPanel, int64_t least_lanes = 512)
      : all(whole),
        evens(smooth_length(all.length)),
        odds(all.length - evens),
        most_lanes(std::min(all.inner, std::max(least_lanes, cells / evens / 16 * 16))),
        most_lines(std::clamp<int64_t>(cells / ((evens + 1) * most_lanes), 1, all.outer)),
        memory(2 * (most_lines * (evens + 1) + 1) * most_lanes) {}

  int64_t pitch() const { return (evens + 1) * lanes; }
  Real *even() { return memory.data(); }
  Real *odd() { return memory.data() + memory.size() / 2 + lanes; }
  int64_t count() const { return tiles_across() * ((all.outer + most_lines - 1) / most_lines); }
  int64_t tiles_across() const { return (all.inner + most_lanes - 1) / most_lanes; }

  // Moves to one of the count() tiles. `line` and `lane` are where it starts.
  void select(int64_t tile, int64_t &line, int64_t &lane) {
    line = tile / tiles_across() * most_lines, lane = tile % tiles_across() * most_lanes;
    lines = std::min(most_lines, all.outer - line), lanes = std::min(most_lanes, all.inner - lane);
  }

  void mirror(Real *half, int64_t to, int64_t from) {
    for (int64_t line = 0; line < lines; ++line, half += pitch())
      if (lanes == 1)
        half[to] = half[from];
      else
        std::copy_n(half + from * lanes, lanes, half + to * lanes);
  }

  TUCKERSTREAM_INLINE void lift(int step, double sign) {
    const auto weight = static_cast<Real>(sign * kLift[step]);
    if (step % 2) mirror(odd(), -1, 0);
    if (step % 2 && odds < evens) mirror(odd(), odds, odds - 1);
    if (step % 2 == 0) mirror(even(), evens, evens - 1);
    Real *__restrict to = step % 2 ? even() : odd();
    const Real *__restrict before = step % 2 ? odd() - lanes : even(), *__restrict after =
                                                                           before + lanes;
    for (int64_t i = 0, end = lines * pitch() - lanes; i < end; ++i)
      to[i] += weight * (before[i] + after[i]);
  }

  // Calls move(in the panel, in the whole array) for each value. `whole` is at the tile's start.
  template <class Whole, class Move>
  TUCKERSTREAM_INLINE void with_whole(Whole *whole, const Move &move) {
    Real *__restrict e = even(), *__restrict o = odd();
    const int64_t inner = all.inner, width = lanes, pairs = odds;
    for (int64_t line = 0; line < lines;
         ++line, whole += all.length * inner, e += pitch(), o += pitch()) {
      if (inner == 1) {
        for (int64_t i = 0; i < pairs; ++i) move(e[i], whole[2 * i]), move(o[i], whole[2 * i + 1]);
      } else {
        for (int64_t i = 0; i < pairs; ++i) {
          TUCKERSTREAM_NO_OVERLAP
          for (int64_t k = 0; k < width; ++k)
            move(e[i * width + k], whole[2 * i * inner + k]),
                move(o[i * width + k], whole[(2 * i + 1) * inner + k]);
        }
      }
      for (int64_t k = 0; pairs < evens && k < width; ++k)
        move(e[pairs * width + k], whole[2 * pairs * inner + k]);
    }
  }

  // The same for one half, of `length` samples in each line.
  template <class Half, class Move>
  TUCKERSTREAM_INLINE void with_half(Real *mine, Half *half, int64_t length, const Move &move) {
    const bool joined = lanes == all.inner;
    const int64_t runs = joined ? 1 : length, width = joined ? length * lanes : lanes;
    for (int64_t line = 0; line < lines; ++line)
      for (int64_t run = 0; run < runs; ++run) {
        Real *__restrict here = mine + line * pitch() + run * width;
        Half *__restrict there = half + (line * length + run) * all.inner;
        for (int64_t k = 0; k < width; ++k) move(here[k], there[k]);
      }
  }

  TUCKERSTREAM_INLINE void load(const Real *whole, int64_t line, int64_t lane) {
    with_whole(whole + line * all.length * all.inner + lane,
               [](Real &mine, Real value) { mine = value; });
  }
};

template <class Real>
void split_all(Panel<Real> &panel, const Real *whole, Real *smooth, Real *detail) {
  for (int64_t tile = 0, line, lane; tile < panel.count(); ++tile) {
    panel.select(tile, line, lane);
    panel.load(whole, line, lane);
    for (int step = 0; step < 4; ++step) panel.lift(step, 1);
    panel.with_half(panel.even(), smooth + line * panel.evens * panel.all.inner + lane, panel.evens,
                    [](Real mine, Real &value) { value = mine * Real(kGain); });
    panel.with_half(panel.odd(), detail + line * panel.odds * panel.all.inner + lane, panel.odds,
                    [](Real mine, Real &value) { value = mine * Real(kLoss); });
  }
}

template <class Real>
void merge_all(Panel<Real> &panel, const Real *smooth, const Real *detail, Real *whole) {
  for (int64_t tile = 0, line, lane; tile < panel.count(); ++tile) {
    panel.select(tile, line, lane);
    panel.with_half(panel.even(), smooth + line * panel.evens * panel.all.inner + lane, panel.evens,
                    [](Real &mine, Real value) { mine = value * Real(kLoss); });
    panel.with_half(panel.odd(), detail + line * panel.odds * panel.all.inner + lane, panel.odds,
                    [](Real &mine, Real value) { mine = value * Real(kGain); });
    for (int step = 3; step >= 0; --step) panel.lift(step, -1);
    panel.with_whole(whole + line * panel.all.length * panel.all.inner + lane,
                     [](Real mine, Real &value) { value = mine; });
  }
}

// Roughly the bits that a half costs, as log2(1 + (3 value / step)^2) / 2.
template <class Real>
TUCKERSTREAM_INLINE double cost(const Panel<Real> &panel, const Real *half, int64_t length,
                                double step) {
  const auto per_step = static_cast<Real>(3 / step);
  int64_t sum = 0;
  for (int64_t line = 0; line < panel.lines; ++line, half += panel.pitch())
    for (int64_t i = 0; i < length * panel.lanes; ++i) {
      const auto size = static_cast<float>(per_step * half[i]);
      sum += rough_log2(1 + size * size);
    }
  return static_cast<double>(sum) * 0x1p-24;
}

template <class Real>
double sampled_gain(Panel<Real> &panel, const Real *whole, double step, int64_t skip) {
  double gain = 0;
  for (int64_t tile = skip / 2, line, lane; tile < panel.count(); tile += skip) {
    panel.select(tile, line, lane);
    panel.load(whole, line, lane);
    gain +=
        cost(panel, panel.even(), panel.evens, step) + cost(panel, panel.odd(), panel.odds, step);
    for (int lift = 0; lift < 4; ++lift) panel.lift(lift, 1);
    gain -= cost(panel, panel.even(), panel.evens, step / kGain) +
            cost(panel, panel.odd(), panel.odds, step / kLoss);
  }
  return gain * static_cast<double>(skip);
}

}  // namespace

template <class Real>
void split(const Lines &lines, const Real *whole, Real *smooth, Real *detail) {
  Panel<Real> panel(lines);
  vectorised<split_all<Real>>(panel, whole, smooth, detail);
}

template <class Real>
void merge(const Lines &lines, const Real *smooth, const Real *detail, Real *whole) {
  Panel<Real> panel(lines);
  vectorised<merge_all<Real>>(panel, smooth, detail, whole);
}

template <class Real>
double split_gain(const Lines &lines, const Real *whole, double step) {
  Panel<Real> panel(lines, kPanel / 8, 16);  // small tiles, so that the sample is spread widely
  int64_t skip = 1;
  for (int64_t prime : {3, 7, 13, 31, 61})
    if (lines.outer * lines.length * lines.inner / prime >= kSampled && panel.count() / prime >= 24)
      skip = prime;
  return vectorised<sampled_gain<Real>>(panel, whole, step, skip);
}

template void split(const Lines &, const float *, float *, float *);
template void split(const Lines &, const double *, double *, double *);
template void merge(const Lines &, const float *, const float *, float *);
template void merge(const Lines &, const double *, const double *, double *);
template double split_gain(const Lines &, const float *, double);
template double split_gain(const Lines &, const double *, double);

}  // namespace tuckerstream

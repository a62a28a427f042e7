#include "wavelet.hpp"

#include "levels.hpp"
#include "packets.hpp"

namespace tuckerstream {
namespace {

constexpr double kLeafBits = 24;  // about what one more leaf costs

template <class Real>
constexpr Codec kCodec = sizeof(Real) == 4 ? kWavelet32 : kWavelet64;

// A split or a merge goes from one array to the other, so a packet's depth tells where it is.
template <class Real>
struct Arrays {
  Real *values, *scratch;
  Real *of(const Packet &packet) const {
    return (packet.depth % 2 ? scratch : values) + packet.offset;
  }
};

Packet tree_of(const WaveletHeader &header, const Shape &shape) {
  Packet root(shape);
  size_t next = 0;
  root.grow([&](const Packet &) { return header.tree.at(next++); }, [](const Packet &) {});
  return root;
}

TimeBand time_band(const Packet &leaf) { return {leaf.halvings[0], leaf.band[0]}; }

// One leaf, in which each place in time has its own step. Results may overwrite `from`.
template <class Real>
struct Leaf {
  const Real *from;
  int64_t times, cells;
  const double *prices;

  Leaf(const Packet &leaf, Prices &all, const Real *array)
      : from(array + leaf.offset),
        times(leaf.shape[0]),
        cells(volume(leaf.shape) / times),
        prices(all.of(time_band(leaf)).data()) {}

  Real step(int64_t time) const { return static_cast<Real>(step_at(prices[time])); }
};

// Coefficients become levels. Returns whether all are small enough to code.
template <class Real>
bool to_levels(const Leaf<Real> leaf, Real *to) {
  int32_t excessive = 0;
  for (int64_t time = 0; time < leaf.times; ++time) {
    const Real per_step = 1 / leaf.step(time);
    TUCKERSTREAM_NO_OVERLAP
    for (int64_t i = time * leaf.cells; i < (time + 1) * leaf.cells; ++i) {
      to[i] = quantise(leaf.from[i] * per_step);
      excessive |= !(std::fabs(to[i]) < Real(kMaxLevel));
    }
  }
  return !excessive;
}

template <class Real>
Real restored(Real level, Real step) {
  return level * step + Real(0);  // the sum turns -0 into 0
}

// Levels become coefficients. Returns whether any is not zero.
template <class Real>
bool from_levels(const Leaf<Real> leaf, Real *to) {
  int32_t found = 0;
  for (int64_t time = 0; time < leaf.times; ++time) {
    const Real step = leaf.step(time);
    TUCKERSTREAM_NO_OVERLAP
    for (int64_t i = time * leaf.cells; i < (time + 1) * leaf.cells; ++i) {
      found |= leaf.from[i] != 0;
      to[i] = restored(leaf.from[i], step);
    }
  }
  return found;
}

// Both ways, with a tally of each place in time. Returns the sum of those.
template <bool kStores, class Real>
Tally tally_leaf(const Leaf<Real> leaf, Real *to, Tally *tallies) {
  constexpr int64_t kRun = 512;  // whose sums, in fixed point, fit 32 bits
  Tally all;
  for (int64_t time = 0; time < leaf.times; ++time) {
    const Real step = leaf.step(time), per_step = 1 / step;
    for (int64_t first = time * leaf.cells, end = first + leaf.cells; first < end; first += kRun) {
      int32_t squares = 0, filled = 0, octaves = 0;
      TUCKERSTREAM_NO_OVERLAP
      for (int64_t i = first, last = std::min(first + kRun, end); i < last; ++i) {
        const Real exact = leaf.from[i] * per_step, level = quantise(exact);
        if (kStores) to[i] = restored(level, step);
        const Real square = (exact - level) * (exact - level);
        squares += static_cast<int32_t>((square < 1 ? square : 0) * Real(0x1p21));
        filled += level != 0;
        octaves += rough_log2(static_cast<float>(std::max<Real>(std::fabs(level), 1))) >> 10;
      }
      for (Tally *tally : {tallies + time, &all}) {
        tally->squares += squares * 0x1p-21;
        tally->filled += filled;
        tally->octaves += octaves * 0x1p-13;
      }
    }
  }
  return all;
}

template <bool kStores, class Real>
bool survey_leaf(const Packet &leaf, Prices &prices, const Real *coefficients, Real *to,
                 Survey &survey) {
  const Tally all = vectorised<tally_leaf<kStores, Real>>(Leaf(leaf, prices, coefficients), to,
                                                          survey.tallies(time_band(leaf)));
  survey.count(all, volume(leaf.shape));
  return all.filled > 0;
}

// `restore(leaf, to)` gives each leaf's coefficients. Both return whether any value is not zero.
template <class Real, class Restore>
bool synthesise(const Packet &packet, const Arrays<Real> &arrays, const Restore &restore) {
  if (!packet.smooth) return restore(packet, arrays.of(packet));
  const bool smooth = synthesise(*packet.smooth, arrays, restore);
  const bool detail = synthesise(*packet.detail, arrays, restore);
  if (smooth || detail) {
    merge(packet.lines(), arrays.of(*packet.smooth), arrays.of(*packet.detail), arrays.of(packet));
  } else {
    std::fill_n(arrays.of(packet), volume(packet.shape), Real(0));
  }
  return smooth || detail;
}

// The leaves just below this one in frequency, along at most the last four axes that have one.
template <class Real>
std::vector<Guide<Real>> guides_of(const Packet &leaf, const Packet &root, const Real *levels) {
  std::vector<Guide<Real>> guides;
  for (size_t along = leaf.band.size(); along-- > 0 && guides.size() < 4;) {
    if (!leaf.band[along]) continue;
    const Packet &below = root.below(leaf, along);
    if (below.holds_means()) continue;
    guides.push_back({levels + below.offset, below.shape, below.filled.data(), below.halvings});
    for (size_t axis = 0; axis < leaf.halvings.size(); ++axis)
      guides.back().halvings[axis] -= leaf.halvings[axis];
  }
  return guides;
}

template <class Coder, class Real>
Packet code_segment(Coder &coder, WaveletHeader &header, const Shape &shape, Real *levels) {
  AdaptiveNumber numbers, entries, rungs;
  header.exponent = numbers.code_near(coder, header.exponent, 0, -kMaxExponent, kMaxExponent);
  header.rungs.resize(shape[0]);
  code_series(coder, rungs, header.rungs, kMaxStepCode / kWaveletRung);
  Packet root(shape);
  size_t next = 0;
  const auto entry = [&](const Packet &) {
    return entries.code_near(coder, Coder::kWrites ? header.tree.at(next++) : 0, 0, 0,
                             static_cast<int64_t>(shape.size()));
  };
  root.grow(entry, [](const Packet &) {});
  const auto model = std::make_unique<LevelModel>(4);
  root.each_leaf([&](Packet &leaf) {
    leaf.filled = code_levels(coder, *model, levels + leaf.offset, leaf.shape, leaf.details,
                              guides_of(leaf, root, levels));
  });
  return root;
}

template <class Real>
bool any_above(const Real *values, int64_t count, Real threshold) {
  int32_t found = 0;
  for (int64_t first = 0; first < count && !found; first += 1024)
    for (int64_t i = first, last = std::min(first + 1024, count); i < last; ++i)
      found |= std::fabs(values[i]) > threshold;
  return found;
}

// The root mean square of about 2048 of the values.
template <class Real>
double sampled_size(const Real *values, int64_t count) {
  double squares = 0, taken = 0;
  for (int64_t i = 0; i < count; i += count / 4096 * 2 + 1, ++taken)
    squares += double{values[i]} * values[i];
  return std::sqrt(squares / taken);
}

// The entry of the tree that saves most bits in this packet.
template <class Real>
int64_t best_split(const Packet &packet, const Real *data, double step, size_t first_axis) {
  const int64_t cells = volume(packet.shape);
  const auto best_above = [&](double gain, double at_step) {
    int64_t entry = 0;
    for (size_t axis = first_axis; axis < packet.shape.size(); ++axis) {
      if (!packet.can_split(axis)) continue;
      const double found = split_gain(Lines::along(packet.shape, axis), data, at_step);
      if (found > gain) gain = found, entry = static_cast<int64_t>(axis) + 1;
    }
    return entry;
  };
  if (vectorised<any_above<Real>>(data, cells, static_cast<Real>(0.4 * step)))
    if (const int64_t entry = best_above(kLeafBits, step)) return entry;
  // Faint but smooth values only rise above the step after several splits, so look more closely.
  const double size = sampled_size(data, cells), count = static_cast<double>(cells);
  const bool faint = size < step / 2 && size > step / 100 && size * std::sqrt(count) > 1.5 * step;
  return faint ? best_above(kLeafBits + 0.05 * count, 2 * size) : 0;
}

}  // namespace

template <class Real>
std::vector<int64_t> analyse_wavelet(const Shape &shape, Real *values, Real *scratch, double step,
                                     int time_halvings) {
  const Arrays<Real> arrays{values, scratch};
  std::vector<int64_t> tree;
  const auto choose = [&](const Packet &packet) {
    const Real *data = arrays.of(packet);
    const int64_t entry = best_split(packet, data, step, packet.halvings[0] >= time_halvings);
    if (!entry && packet.depth % 2) std::copy_n(data, volume(packet.shape), values + packet.offset);
    return tree.emplace_back(entry);
  };
  Packet(shape).grow(choose, [&](const Packet &packet) {
    split(packet.lines(), arrays.of(packet), arrays.of(*packet.smooth), arrays.of(*packet.detail));
  });
  return tree;
}

template <class Real>
Survey survey_wavelet(const WaveletHeader &header, const Shape &shape, const Real *coefficients) {
  Prices prices(header.rungs);
  Survey survey(header.rungs);
  tree_of(header, shape).each_leaf([&](const Packet &leaf) {
    survey_leaf<false, Real>(leaf, prices, coefficients, nullptr, survey);
  });
  return survey;
}

template <class Real>
Survey preview_wavelet(const WaveletHeader &header, const Shape &shape, const Real *coefficients,
                       Real *values, Real *scratch) {
  Prices prices(header.rungs);
  Survey survey(header.rungs);
  synthesise(tree_of(header, shape), Arrays<Real>{values, scratch},
             [&](const Packet &leaf, Real *to) {
               return survey_leaf<true>(leaf, prices, coefficients, to, survey);
             });
  return survey;
}

template <class Real>
Bytes encode_wavelet(WaveletHeader header, const Shape &shape, const Real *coefficients,
                     Real *scratch) {
  Prices prices(header.rungs);
  bool codable = true;
  tree_of(header, shape).each_leaf([&](const Packet &leaf) {
    codable &= vectorised<to_levels<Real>>(Leaf(leaf, prices, coefficients), scratch + leaf.offset);
  });
  if (!codable) return {};
  Encoder encoder(kCodec<Real>);
  code_segment(encoder, header, shape, scratch);
  return encoder.finish();
}

template <class Real>
int64_t decode_wavelet(const uint8_t *payload, size_t size, const Shape &shape, Real *values,
                       Real *scratch) {
  Decoder decoder(kCodec<Real>, payload, size);
  WaveletHeader header;
  const Packet root = code_segment(decoder, header, shape, values);
  decoder.finish();
  Prices prices(header.rungs);
  synthesise(root, Arrays<Real>{values, scratch}, [&](const Packet &leaf, Real *to) {
    return vectorised<from_levels<Real>>(Leaf<Real>(leaf, prices, values), to);
  });
  return header.exponent;
}

#define TUCKERSTREAM_INSTANTIATE(Real)                                                        \
  template std::vector<int64_t> analyse_wavelet(const Shape &, Real *, Real *, double, int);  \
  template Survey survey_wavelet(const WaveletHeader &, const Shape &, const Real *);         \
  template Survey preview_wavelet(const WaveletHeader &, const Shape &, const Real *, Real *, \
                                  Real *);                                                    \
  template Bytes encode_wavelet(WaveletHeader, const Shape &, const Real *, Real *);          \
  template int64_t decode_wavelet(const uint8_t *, size_t, const Shape &, Real *, Real *);
TUCKERSTREAM_INSTANTIATE(float)
TUCKERSTREAM_INSTANTIATE(double)

}  // namespace tuckerstream

#include "encoder.hpp"

#include "../threads.hpp"
#include "../wide.hpp"
#include "reader.hpp"

namespace tuckerstream {
namespace {

constexpr double kLeafBits = 120;   // about what one more leaf costs
constexpr int64_t kRun = 64;       // coefficients that are looked at together

// ---- Choosing the tree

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

// Roughly the bits that values cost, as log2(1 + (5 value / delta)^2) / 2.
template <class Real>
double rough_cost(const Real *values, int64_t count, double delta) {
  const auto per_delta = static_cast<Real>(5 / delta);
  int64_t sum = 0;
  for (int64_t i = 0; i < count; ++i) {
    const auto size = static_cast<float>(per_delta * values[i]);
    sum += rough_log2(1 + size * size);
  }
  return static_cast<double>(sum) * 0x1p-24;
}

// The bits that a split would save, by strips of the lines that the golden ratio scatters.
template <class Real>
double split_gain(const Lines &all, const Real *values, double delta, std::vector<Real> &room) {
  const int64_t cells = all.outer * all.length * all.inner;
  const int64_t sampled = std::clamp<int64_t>(cells / 32, 1 << 11, 1 << 16);
  Lines some{0, std::min<int64_t>(all.length, 256), std::min<int64_t>(all.inner, 16)};
  const int64_t across = all.inner / some.inner, along = all.length / some.length;
  const int64_t strips = all.outer * across * along, strip = some.length * some.inner;
  some.outer = std::min(strips, std::max<int64_t>(sampled / strip, 8));
  const int64_t count = some.outer * strip;
  room.resize(2 * count);
  for (int64_t k = 0; k < some.outer; ++k) {
    const int64_t first = k * strips / some.outer, stretch = (k + 1) * strips / some.outer - first;
    const int64_t number = first + (uint64_t{uint32_t((k + 1) * 0x9E3779B9u)} * stretch >> 32);
    const int64_t line = number / across / along, place = number / across % along * some.length;
    const Real *from =
        values + (line * all.length + place) * all.inner + number % across * some.inner;
    if (some.inner == all.inner)
      std::copy_n(from, strip, &room[k * strip]);
    else
      for (int64_t i = 0; i < some.length; ++i)
        std::memcpy(&room[k * strip + i * 16], from + i * all.inner, 16 * sizeof(Real));
  }
  Real *smooth = &room[count];
  split(some, room.data(), smooth, smooth + some.outer * smooth_length(some.length) * some.inner);
  const auto cost = [&](const Real *of) { return vectorised<rough_cost<Real>>(of, count, delta); };
  return (cost(room.data()) - cost(smooth)) * static_cast<double>(cells) /
         static_cast<double>(count);
}

// The entry of the tree that saves most bits in this packet.
template <class Real>
int64_t best_split(const Packet &packet, const Real *data, double delta, size_t first_axis,
                   std::vector<Real> &room) {
  const int64_t cells = volume(packet.shape);
  const auto best_above = [&](double gain, double at_delta) {
    int64_t entry = 0;
    for (size_t axis = first_axis; axis < packet.shape.size(); ++axis) {
      if (!packet.can_split(axis)) continue;
      const double found = split_gain(Lines::along(packet.shape, axis), data, at_delta, room);
      if (found > gain) gain = found, entry = static_cast<int64_t>(axis) + 1;
    }
    return entry;
  };
  if (vectorised<any_above<Real>>(data, cells, static_cast<Real>(0.4 * delta)))
    if (const int64_t entry = best_above(kLeafBits, delta)) return entry;
  // Faint but smooth values only rise above the delta after several splits, so look more closely.
  const double size = sampled_size(data, cells), count = static_cast<double>(cells);
  const bool faint =
      size < delta / 2 && size > delta / 100 && size * std::sqrt(count) > 1.5 * delta;
  return faint ? best_above(kLeafBits + 0.05 * count, 2 * size) : 0;
}

// ---- Quantising

// One place in time of a leaf.
template <int kBytes, bool kStores, class Real>
Tally quantise_slice(const Real *values, int64_t cells, Real delta, Real *levels) {
  using Lanes = Wide<Real, kBytes>;
  using Vector = typename Lanes::Vector;
  using Bits = decltype(Vector{} < Vector{});
  constexpr int kFraction = std::numeric_limits<Real>::digits - 1;
  constexpr auto kWhole = static_cast<Real>(int64_t{1} << kFraction);  // adding it rounds
  const Real per_delta = 1 / delta;
  const Vector one = Vector{} + 1;
  Vector squares{}, most{};
  Bits filled{}, octaves{};  // the latter in 256ths
  Tally tally;
  for (int64_t first = 0; first < cells; first += Lanes::kWidth) {
    const int64_t count = std::min<int64_t>(Lanes::kWidth, cells - first);
    Real last[Lanes::kWidth];
    if (count < Lanes::kWidth)
      std::fill(std::copy_n(values + first, count, last), std::end(last), 0);
    const Vector exact = Lanes::at(count < Lanes::kWidth ? last : values + first) * per_delta;
    const Bits sign = Bits(exact) & Bits(-Vector{});
    const Vector size = Vector(Bits(exact) ^ sign);
    const Vector nearest = (size + Real(kRoundUp - 0.5) + kWhole) - kWhole;
    const Bits is_filled = size > Real(kDeadZone);
    const Vector level = Vector(Bits(nearest) & is_filled),
                 square = (size - level) * (size - level);
    squares += square < 1 ? square : one;
    most = Vector(Bits(size) > Bits(most) ? Bits(size) : Bits(most));  // which also catches NaN
    filled -= is_filled, octaves += (Bits(level) - Bits(one)) >> (kFraction - 8) & is_filled;
    if (kStores)
      Lanes::at(count < Lanes::kWidth ? last : levels + first) = Vector(Bits(level) | sign);
    if (kStores && count < Lanes::kWidth) std::copy_n(last, count, levels + first);
    if ((first + Lanes::kWidth) % (1 << 16) && first + Lanes::kWidth < cells) continue;
    for (int k = 0; k < Lanes::kWidth; ++k)  // before any sum overflows
      tally += {squares[k], static_cast<double>(filled[k]),
                most[k] < Real(kMaxLevel / 2) ? static_cast<double>(octaves[k]) / 256 : INFINITY};
    squares = Vector{}, filled = octaves = Bits{};
  }
  return tally;
}

// The tallies of each leaf, by place in time. A level that cannot be coded makes its octaves
// infinite. Levels go to the array that a leaf is not in.
template <bool kStores, class Real>
std::vector<std::vector<Tally>> quantise_leaves(const PacketTree &tree, const Shape &rungs,
                                                const Arrays<Real> &arrays, int64_t threads) {
  const std::vector<std::vector<Real>> deltas = deltas_of<Real>(tree, rungs);
  std::vector<std::vector<Tally>> tallies(deltas.size());
  in_parallel(static_cast<int64_t>(deltas.size()), threads, [&](int64_t number, int64_t) {
    const Packet &leaf = *tree.leaves[number];
    const int64_t cells = volume(leaf.shape) / leaf.shape[0];
    for (int64_t t = 0; t < leaf.shape[0]; ++t)
      tallies[number].push_back(
          vectorised<quantise_slice<16, kStores, Real>, quantise_slice<32, kStores, Real>,
                     quantise_slice<64, kStores, Real>>(arrays.of(leaf) + t * cells, cells,
                                                        deltas[number][t],
                                                        arrays.swapped().of(leaf) + t * cells));
  });
  return tallies;
}

Tally total(const std::vector<Tally> &tallies) {
  Tally all;
  for (const Tally &tally : tallies) all += tally;
  return all;
}

// ---- Patching

// The cells whose error passes `least`.
template <class From, class Real>
void find_errors(const From *given, double scale, const Real *decoded, const uint8_t *valid,
                 int64_t cells, double least, std::vector<std::pair<double, int64_t>> &found) {
  for (int64_t first = 0; first < cells; first += kRun) {
    const int64_t end = std::min(first + kRun, cells);
    int64_t any = end - first < kRun;
    for (int64_t i = 0; end - first == kRun && i < kRun; ++i)
      any |= std::fabs(given[first + i] * scale - decoded[first + i]) > least;
    for (int64_t i = first; any && i < end; ++i)
      if (const double error = given[i] * scale - decoded[i];
          std::fabs(error) > least && (!valid || valid[i]))
        found.emplace_back(error, i);
  }
}

// Patches the worst cells of a step until they have removed `excess` of its squared error.
template <class Real>
std::vector<Patch> patch_step(const Source &step, Real *decoded, const uint8_t *valid,
                              int64_t cells, int64_t rung, double excess) {
  const double unit = patched<double>(0, 1, rung);
  std::vector<Patch> patches;
  for (const double least : {1.3 * unit, 0.9 * unit, 0.6 * unit}) {
    std::vector<std::pair<double, int64_t>> found;
    with_values(step, [&](const auto *given) {
      vectorised<find_errors<std::decay_t<decltype(*given)>, Real>>(given, step.scale, decoded,
                                                                    valid, cells, least, found);
    });
    std::sort(found.begin(), found.end(), [](const auto &one, const auto &other) {
      return std::fabs(one.first) > std::fabs(other.first);
    });
    for (size_t k = 0; k < found.size() && excess > 0; ++k) {
      const auto [error, cell] = found[k];
      const auto multiple = static_cast<int64_t>(std::round(std::clamp(error / unit, -1e6, 1e6)));
      const Real value = patched(decoded[cell], multiple, rung);
      const double left = error - (double{value} - decoded[cell]);
      if (!(std::fabs(left) < 0.55 * unit)) continue;  // so that no cell is found again
      excess -= error * error - left * left, decoded[cell] = value;
      patches.push_back({cell, multiple});
    }
    if (excess <= 0) break;
  }
  std::sort(patches.begin(), patches.end(),
            [](Patch one, Patch other) { return one.cell < other.cell; });
  return patches;
}

}  // namespace

template <class Real>
WaveletEncoder<Real>::WaveletEncoder(const Shape &shape, int64_t lane_axis, Arrays<Real> arrays,
                                     double delta, int time_halvings, int64_t threads)
    : shape_(shape), arrays_(arrays), threads_(threads) {
  header_.doubles = sizeof(Real) == 8, header_.lane_axis = lane_axis;
  std::vector<Real> room;
  const auto choose = [&](const Packet &packet) {
    return header_.tree.emplace_back(
        best_split(packet, arrays.of(packet), delta, packet.halvings[0] >= time_halvings, room));
  };
  const Shape moved = with_axis_last(shape, lane_axis);
  Packet(moved).grow(choose, [&](const Packet &packet) {
    split(packet.lines(), arrays.of(packet), arrays.of(*packet.smooth), arrays.of(*packet.detail),
          threads);
  });
  tree_.emplace(moved, header_.tree);
}

template <class Real>
Survey WaveletEncoder<Real>::survey(const Shape &rungs) const {
  Survey survey(rungs);
  const auto tallies = quantise_leaves<false>(*tree_, rungs, arrays_, threads_);
  for (const Packet *leaf : tree_->leaves) {
    Tally *band = survey.tallies({leaf->halvings[0], leaf->band[0]});
    for (const Tally &tally : tallies[leaf->number]) *band++ += tally;
    survey.count(total(tallies[leaf->number]), volume(leaf->shape));
  }
  return survey;
}

template <class Real>
std::pair<Bytes, int64_t> WaveletEncoder<Real>::encode(int64_t exponent, const Shape &rungs,
                                                       bool adaptive) {
  header_.exponent = exponent, header_.rungs = rungs, header_.adaptive = adaptive;
  const auto tallies = quantise_leaves<true>(*tree_, rungs, arrays_, threads_);
  std::vector<const Real *> levels;
  for (const Packet *leaf : tree_->leaves) {
    const Tally all = total(tallies[leaf->number]);
    if (!std::isfinite(all.octaves)) return {};
    levels.push_back(all.filled ? arrays_.swapped().of(*leaf) : nullptr);
  }
  Encoder encoder(kSparse);
  code_header(encoder, kSparse, header_, shape_);
  Bytes body;
  if (!adaptive) body = encode_sparse(encoder, tree_->leaf_shapes(), levels, threads_);
  const int64_t fixed = encoder.size();
  if (adaptive) code_leaves(encoder, *tree_, arrays_.swapped());
  Bytes payload = encoder.finish();
  payload.insert(payload.end(), body.begin(), body.end());
  return {std::move(payload), fixed};
}

template <class Real>
typename WaveletEncoder<Real>::Checked WaveletEncoder<Real>::check(
    Span payload, const std::vector<Source> &steps, const uint8_t *valid,
    const std::vector<double> &budgets, int64_t most) {
  rebuild_wavelet(payload, shape_, arrays_, threads_);
  const int64_t count = shape_[0], cells = volume(shape_) / count;
  Checked checked{{}, std::vector<double>(count), std::vector<double>(count)};
  Patches patches(count);
  std::atomic<int64_t> used{0};
  in_parallel(count, threads_, [&](int64_t t, int64_t) {
    Real *decoded = arrays_.values + t * cells;
    const uint8_t *own = valid ? valid + t * cells : nullptr;
    const double error = checked.before[t] = checked.after[t] =
        step_error(steps[t], cells, decoded, own);
    if (!(error > budgets[t] && error < 2 * budgets[t]) || used > most) return;
    const double excess = error * error - budgets[t] * budgets[t] * (1 - 1e-6);
    patches[t] = patch_step(steps[t], decoded, own, cells, header_.rungs[t], excess);
    checked.after[t] = step_error(steps[t], cells, decoded, own);
    used += static_cast<int64_t>(patches[t].size());
  });
  if (used > most) checked.after = checked.before;
  if (!used || used > most) return checked;
  Encoder encoder(kSparse);
  code_patches(encoder, patches, cells);
  checked.patches = encoder.finish();
  return checked;
}

template class WaveletEncoder<float>;
template class WaveletEncoder<double>;

}  // namespace tuckerstream

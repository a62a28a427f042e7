#include "tables.hpp"

#include "../range_coder.hpp"

namespace tuckerstream {
namespace {

constexpr int32_t kSlots = 1 << kSlotBits;
constexpr int64_t kMaxLeaning = 64;
constexpr double kDoubt = 12;  // counts added to both sides, so that chance costs no header bits

double class_start(int32_t number) {
  return number < kDirect ? number : (2 + number % 2) << (number / 2 - 2);
}

// The expected magnitude at which a context starts.
double context_start(int32_t context) {
  return std::ldexp(kLeastSize * (1 + (context - 1) % 3 / 3.0), (context - 1) / 3);
}

// Each class's share by default, under a Student's t of three degrees. Zero for those that escape.
using Shares = std::array<double, kClasses>;

const Shares &default_shares(int32_t context) {
  static const auto all = [] {
    std::array<Shares, kContexts> found{};
    for (int32_t c = 1; c < kContexts; ++c) {
      const double scale = 1.4 * context_start(c) + 0.3;
      // The encoder goes by the expected magnitude itself, which is below that of context c + 2.
      const double limit = kEscapeRatio * context_start(c + 2) + kEscapeFloor;
      double total = 0;
      for (int32_t number = 0; number < kEscape && class_start(number) <= limit; ++number) {
        const double start = class_start(number), width = class_start(number + 1) - start;
        const double middle = (start + (width - 1) / 2) / scale, spread = 1 + middle * middle;
        total += found[c][number] = (number ? 2 : 1) * width / (spread * spread);
      }
      for (double &share : found[c]) share /= total;
      found[c][kEscape] = 1.0 / kSlots;
    }
    return found;
  }();
  return all[context];
}

int32_t first_token(int32_t number) { return number ? 2 * number - 1 : 0; }

}  // namespace

// Two tallies in turn, since runs of one symbol would otherwise wait for each other.
void SymbolCounts::add(const std::vector<int32_t> &symbols) {
  constexpr int32_t kMask = (1 << kRawShift) - 1;
  std::vector<int32_t> odd(counts_.size());
  for (size_t k = 0; k + 1 < symbols.size(); k += 2)
    ++counts_[symbols[k] & kMask], ++odd[symbols[k + 1] & kMask];
  for (size_t k = 0; k < odd.size(); ++k) counts_[k] += odd[k];
}

Leanings SymbolCounts::leanings() const {
  Leanings leanings(kContexts * kClasses);
  for (int32_t context = 1; context < kContexts; ++context) {
    Shares counts{};
    double total = 0;
    for (int32_t token = 0; token <= 2 * kEscape; ++token) {
      const auto count = static_cast<double>(counts_[context << kTokenBits | token]);
      counts[(token + 1) / 2] += count, total += count;
    }
    for (int32_t number = 0; number < kClasses && total > kDoubt; ++number) {
      const double expected = total * default_shares(context)[number];
      const int64_t leaning =
          std::llround(4 * std::log2((counts[number] + kDoubt) / (expected + kDoubt)));
      leanings[context * kClasses + number] = std::clamp(leaning, -kMaxLeaning, kMaxLeaning);
    }
  }
  return leanings;
}

template <class Coder>
void code_leanings(Coder &coder, Leanings &leanings) {
  leanings.resize(kContexts * kClasses);
  AdaptiveBit leans;
  AdaptiveNumber changes[2];
  for (int32_t context = 1; context < kContexts; ++context) {
    int64_t *own = leanings.data() + context * kClasses, before = 0;
    coder.expect(1);
    if (!leans.code(coder, std::any_of(own, own + kClasses, [](int64_t k) { return k; }))) continue;
    for (int32_t number = 0; number < kClasses; ++number)
      if (default_shares(context)[number] > 0)
        before = own[number] =
            changes[!before].code_near(coder, own[number], before, -kMaxLeaning, kMaxLeaning);
  }
}

template void code_leanings(Encoder &, Leanings &);
template void code_leanings(Decoder &, Leanings &);

Tables::Tables(const Leanings &leanings) : ranges(kContexts << kTokenBits) {
  constexpr double kQuarters[] = {1, 19.0 / 16, 23.0 / 16, 27.0 / 16};
  ranges[0] = kSlots;
  for (int32_t context = 1; context < kContexts; ++context) {
    Shares shares = default_shares(context);
    double total = 0;
    for (int32_t number = 0; number < kClasses; ++number) {
      if (const int64_t leaning = leanings[context * kClasses + number])
        shares[number] *= std::ldexp(kQuarters[leaning & 3], static_cast<int>(leaning >> 2));
      total += shares[number];
    }
    // Each sign of a class gets at least one slot. The commonest class makes room for that.
    int32_t slots[kClasses] = {}, spare = kSlots, commonest = 0;
    for (int32_t number = 0; number < kClasses; ++number) {
      const int32_t signs = number ? 2 : 1;
      if (shares[number] > 0)
        slots[number] = std::max(1, static_cast<int32_t>(shares[number] / total * kSlots / signs));
      spare -= signs * slots[number];
      if (shares[number] > shares[commonest]) commonest = number;
    }
    slots[commonest] += commonest ? spare >> 1 : spare;
    slots[0] += commonest ? spare & 1 : 0;
    require(slots[commonest] > 0, "its probabilities do not add up");
    for (int32_t number = 0, first = 0; number < kClasses; ++number)
      for (int32_t token = first_token(number); token <= 2 * number; ++token)
        ranges[context << kTokenBits | token] = first << 16 | slots[number], first += slots[number];
  }
}

Slots::Slots(const Tables &tables) : entries(kContexts << kSlotBits) {
  int32_t *next = entries.data();
  for (size_t symbol = 0; symbol < tables.ranges.size(); ++symbol) {
    const int32_t count = tables.ranges[symbol] & 0xFFFF;
    const auto token = static_cast<int32_t>(symbol % (1 << kTokenBits));
    for (int32_t place = 0; place < count; ++place) *next++ = token << 24 | place << 12 | count;
  }
}

}  // namespace tuckerstream

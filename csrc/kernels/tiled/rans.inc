// The entropy coder of one form: sixteen rANS states, one for each lane. docs/codecs.md defines it.

constexpr int kCoderParts = kLanes / kCoderLanes;
constexpr int32_t kLowestState = 1 << 15;  // states are below 2^31, and move in words of 16 bits
constexpr float kLargestSize = 0x1p20f;    // of a magnitude in a context

inline Floats at_most(Floats values, float limit) {
  return values < limit ? values : Floats{} + limit;
}

// Follows a column row by row: the magnitudes that its neighbours suggest, and what it has itself.
class Expectation {
 public:
  Floats expected[kCoderParts];
  Ints contexts[kCoderParts];

  explicit Expectation(const Neighbours &around) : around_(around) {
    for (int k = 0; k < kLanes; ++k)
      inside_[k / kCoderLanes][k % kCoderLanes] = -(k < around.lanes);
  }

  void look(int64_t t) {
    const bool alone = !around_.near[0].sizes;
    const float weight = alone ? 1.0f : t ? 0.3125f : 0.5f;
    const float least = alone && !t ? kLargestSize : kLeastSize;
    const float *one = row_of(0, t), *other = row_of(1, t);
    for (int p = 0; p < kCoderParts; ++p) {
      const Floats sum = loaded<Floats>(one + p * kCoderLanes) +
                         loaded<Floats>(other + p * kCoderLanes) + before_[p];
      expected[p] = sum * weight + least;
      const Ints thirds = ((Ints(expected[p]) >> 16) - ((127 - 5) << 7)) * 3 >> 7;
      contexts[p] = (thirds < kContexts - 2 ? thirds + 1 : Ints{} + (kContexts - 1)) & inside_[p];
    }
  }

  void learn(int64_t t, const Floats *magnitudes) {
    const float kept = t || around_.near[0].sizes ? 0.25f : 0.0f;
    Floats left[kCoderParts], right[kCoderParts];
    beside(magnitudes, left, right);
    for (int p = 0; p < kCoderParts; ++p) {
      before_[p] = ((left[p] + right[p]) * 0.1875f + magnitudes[p] * 0.375f) + expected[p] * kept;
      put(around_.sizes + t * kLanes + p * kCoderLanes, before_[p]);
    }
  }

 private:
  const float *row_of(int which, int64_t t) const {
    static constexpr float kZeros[kLanes] = {};
    const int64_t row = std::min(t + around_.near[which].ahead, around_.steps - 1);
    return row < around_.near[which].depth ? around_.near[which].sizes + row * kLanes : kZeros;
  }

  const Neighbours around_;
  Floats before_[kCoderParts] = {};
  Ints inside_[kCoderParts];
};

template <class Real>
inline bool levels_to_symbols(const Real *levels, int64_t depth, const Neighbours &around,
                              Encoder &side, AdaptiveNumber &escapes, int32_t *symbols) {
  using Reals = typename VectorOf<Real, kCoderLanes>::Type;
  Expectation column(around);
  for (int64_t t = 0; t < depth; ++t, levels += kLanes, symbols += kLanes) {
    column.look(t);
    Floats magnitudes[kCoderParts];
    Ints any_escape{};
    for (int p = 0; p < kCoderParts; ++p) {
      Reals wide;
      get(wide, levels + p * kCoderLanes);
      const Floats level = __builtin_convertvector(wide, Floats);
      const Floats size = magnitudes[p] = at_most(Floats(Ints(level) & INT32_MAX), kLargestSize);
      const Ints escape =
          size > at_most(column.expected[p] * kEscapeRatio + kEscapeFloor, kLargestClassed);
      const Ints whole = __builtin_convertvector(size, Ints);
      // A float's exponent and first bit number the half octaves.
      Ints number = whole < kDirect ? whole : (Ints(size) >> 22) - (2 * 127 - 2);
      const Ints raw_count = ((number >> 1) - 2) & (whole >= kDirect) & ~escape;
      number = escape ? Ints{} + kEscape : number;
      const Ints raw = whole & (((Ints{} + 1) << raw_count) - 1);
      put(symbols + p * kCoderLanes, (2 * number + (level > 0)) | column.contexts[p] << kTokenBits |
                                         raw << kRawShift | raw_count << kRawCountShift);
      any_escape |= escape;
    }
    column.learn(t, magnitudes);
    if (!any_lane(any_escape)) continue;
    side.expect(kLanes);
    for (int k = 0; k < kLanes; ++k) {
      if ((symbols[k] & ((1 << kTokenBits) - 1)) < 2 * kEscape - 1) continue;
      if (!(std::fabs(levels[k]) < Real(kMaxLevel))) return false;
      escapes.code(side, static_cast<uint64_t>(std::fabs(levels[k])));
    }
  }
  return true;
}

inline uint16_t *encode_symbols(const int32_t *symbols, int64_t rows, const int32_t *ranges,
                                uint16_t *first) {
  Ints states[kCoderParts];
  for (Ints &state : states) state = Ints{} + kLowestState;
  const auto make_room = [&first](Ints &state, const Ints &full) {
    give_words(full, state, first);
    state = full ? state >> 16 : state;
  };
  while (rows-- > 0) {
    Ints row[kCoderParts], all{};
    for (int p = 0; p < kCoderParts; ++p)
      all |= row[p] = loaded<Ints>(symbols + rows * kLanes + p * kCoderLanes);
    if (any_lane(all >> kRawCountShift)) {
      for (int p = kCoderParts; p-- > 0;) {
        const Ints count = row[p] >> kRawCountShift;
        make_room(states[p], states[p] >> (31 - count) > 0);
        states[p] = states[p] << count | (row[p] & ((1 << kRawCountShift) - 1)) >> kRawShift;
      }
    }
    for (int p = kCoderParts; p-- > 0;) {
      const Ints range = looked_up(ranges, row[p] & ((1 << kRawShift) - 1)), count = range & 0xFFFF;
      Ints &state = states[p];
      make_room(state, state >> (31 - kSlotBits) >= count);
      // The quotient is below 2^20, so that of the floats is off by at most one.
      Ints quotient = __builtin_convertvector(
          __builtin_convertvector(state, Floats) / __builtin_convertvector(count, Floats) - 0.5f,
          Ints);
      Ints rest = state - quotient * count;
      const Ints short_by_one = rest >= count;
      quotient -= short_by_one, rest -= count & short_by_one;
      state = (quotient << kSlotBits) + rest + (range >> 16);
    }
  }
  first -= 2 * kLanes;
  std::memcpy(first, states, sizeof states);
  return first;
}

template <class Real>
inline void decode_levels(RansDecoder &rans, const int32_t *slots, int64_t depth,
                          const Neighbours &around, Decoder &side, AdaptiveNumber &escapes,
                          Real *levels) {
  using Reals = typename VectorOf<Real, kCoderLanes>::Type;
  Ints states[kCoderParts];
  for (int p = 0; p < kCoderParts; ++p) get(states[p], rans.states + p * kCoderLanes);
  const uint16_t *next = rans.next;
  const auto refill = [&next](Ints &state) {
    const Ints low = state < kLowestState;
    state = low ? (state & low) << 16 | take_words(low, next) : state;
  };
  Expectation column(around);
  for (int64_t t = 0; t < depth; ++t, levels += kLanes) {
    require(next <= rans.end, "a group of tiles ends too soon");
    column.look(t);
    Ints tokens[kCoderParts], wholes[kCoderParts], large{}, any_escape{};
    for (int p = 0; p < kCoderParts; ++p) {
      const Ints entry =
          looked_up(slots, column.contexts[p] << kSlotBits | (states[p] & ((1 << kSlotBits) - 1)));
      states[p] = (entry & 0xFFF) * (states[p] >> kSlotBits) + (entry >> 12 & 0xFFF);
      refill(states[p]);
      tokens[p] = entry >> 24, wholes[p] = (tokens[p] + 1) >> 1;
      large |= wholes[p] >= kDirect;
    }
    if (any_lane(large)) {
      for (int p = 0; p < kCoderParts; ++p) {
        const Ints number = wholes[p], escape = number == kEscape;
        const Ints classed = (number >= kDirect) & ~escape, count = ((number >> 1) - 2) & classed;
        const Ints raw = states[p] & (((Ints{} + 1) << count) - 1);
        wholes[p] = classed ? (2 + (number & 1)) << count | raw : number;
        states[p] >>= count;
        refill(states[p]);
        any_escape |= escape;
      }
    }
    Floats magnitudes[kCoderParts];
    for (int p = 0; p < kCoderParts; ++p) {
      const Ints negative = (tokens[p] & 1) - 1;
      magnitudes[p] = __builtin_convertvector(wholes[p], Floats);
      const Reals wide = __builtin_convertvector((wholes[p] ^ negative) - negative, Reals);
      put(levels + p * kCoderLanes, wide);
    }
    if (any_lane(any_escape)) {
      int32_t each[kLanes];
      float sizes[kLanes];
      std::memcpy(each, tokens, sizeof each), std::memcpy(sizes, magnitudes, sizeof sizes);
      for (int k = 0; k < kLanes; ++k) {
        if (each[k] < 2 * kEscape - 1) continue;
        const auto magnitude = static_cast<Real>(escapes.code(side, 0));
        levels[k] = each[k] & 1 ? magnitude : -magnitude;
        sizes[k] = static_cast<float>(std::min<Real>(magnitude, kLargestSize));
      }
      std::memcpy(magnitudes, sizes, sizeof sizes);
    }
    column.learn(t, magnitudes);
  }
  for (int p = 0; p < kCoderParts; ++p) put(rans.states + p * kCoderLanes, states[p]);
  rans.next = next;
}

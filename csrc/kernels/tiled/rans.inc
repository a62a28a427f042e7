// The entropy coder of one form: sixteen rANS states, one for each lane. docs/codecs.md defines it.

constexpr int kCoderParts = kLanes / kCoderLanes;
constexpr int32_t kTokenMask = (1 << kTokenBits) - 1;
constexpr int32_t kLowestState = 1 << 15;  // states are below 2^31, and move in words of 16 bits
constexpr float kLargestSize = 0x1p20f;    // of a magnitude in a context

inline Floats at_most(Floats values, float limit) {
  return values < limit ? values : Floats{} + limit;
}

// Three to an octave, from the float's own bits.
inline Ints context_of(Floats expected) {
  const Ints thirds = ((Ints(expected) >> 16) - ((127 - 5) << 7)) * 3 >> 7;
  return thirds < kContexts - 2 ? thirds + 1 : Ints{} + (kContexts - 1);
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
      contexts[p] = context_of(expected[p]) & inside_[p];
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

inline Floats magnitude(Floats values) { return Floats(Ints(values) & INT32_MAX); }

// What the neighbours say of a row's signs. The tiled codec's say nothing.
struct EvenSigns {};
struct LeaningSigns {
  const Floats *expected, *predicted;

  // The chance of a positive sign, for magnitudes of these classes.
  Ints lean(int p, Ints number) const {
    const Floats size = number < kDirect ? __builtin_convertvector(number, Floats)
                                         : Floats((number + (2 * 127 - 2)) << 22);
    const Floats scale = expected[p] + 0.375f, pull = predicted[p] * size;
    const Floats doubt = scale * (scale * 0.25f + size * 0.125f);
    return __builtin_convertvector(pull / (magnitude(pull) + doubt) * 15.25f + 16.5f, Ints);
  }
};

// How many of a class's slots go to its positive sign, where each would have `count`.
inline Ints positive_slots(Ints count, Ints lean) {
  const Ints slots = (count * lean + (1 << (kLeanBits - 2))) >> (kLeanBits - 1);
  return slots < 1 ? Ints{} + 1 : slots < 2 * count ? slots : 2 * count - 1;
}

inline Ints raw_bits(Ints number) {
  return ((number >> 1) - 2) & (number >= kDirect) & (number != kEscape);
}

// Also gives the row's magnitudes, as contexts see them. False if a level cannot be coded.
template <class Real, class Signs>
TUCKERSTREAM_INLINE bool row_to_symbols(const Real *levels, const Floats *expected,
                                        const Ints *contexts, const Signs &signs, Encoder &side,
                                        AdaptiveNumber &escapes, int32_t *symbols,
                                        Floats *magnitudes) {
  using Reals = typename VectorOf<Real, kCoderLanes>::Type;
  Ints any_escape{};
  for (int p = 0; p < kCoderParts; ++p) {
    Reals wide;
    get(wide, levels + p * kCoderLanes);
    const Floats level = __builtin_convertvector(wide, Floats);
    const Floats size = magnitudes[p] = at_most(magnitude(level), kLargestSize);
    const Ints escape = size > at_most(expected[p] * kEscapeRatio + kEscapeFloor, kLargestClassed);
    const Ints whole = __builtin_convertvector(size, Ints);
    // A float's exponent and first bit number the half octaves.
    Ints number = whole < kDirect ? whole : (Ints(size) >> 22) - (2 * 127 - 2);
    number = escape ? Ints{} + kEscape : number;
    Ints top = raw_bits(number);
    const Ints raw = whole & (((Ints{} + 1) << top) - 1);
    if constexpr (std::is_same_v<Signs, LeaningSigns>) top = signs.lean(p, number);
    put(symbols + p * kCoderLanes, (2 * number + (level > 0)) | contexts[p] << kTokenBits |
                                       raw << kRawShift | top << kTopShift);
    any_escape |= escape;
  }
  if (!any_lane(any_escape)) return true;
  side.expect(kLanes);
  for (int k = 0; k < kLanes; ++k) {
    if ((symbols[k] & kTokenMask) < 2 * kEscape - 1) continue;
    if (!(std::fabs(levels[k]) < Real(kMaxLevel))) return false;
    escapes.code(side, static_cast<uint64_t>(std::fabs(levels[k])));
  }
  return true;
}

template <class Real>
inline bool levels_to_symbols(const Real *levels, int64_t depth, const Neighbours &around,
                              Encoder &side, AdaptiveNumber &escapes, int32_t *symbols) {
  Expectation column(around);
  for (int64_t t = 0; t < depth; ++t, levels += kLanes, symbols += kLanes) {
    column.look(t);
    Floats magnitudes[kCoderParts];
    if (!row_to_symbols(levels, column.expected, column.contexts, EvenSigns{}, side, escapes,
                        symbols, magnitudes))
      return false;
    column.learn(t, magnitudes);
  }
  return true;
}

template <bool kLeans>
uint16_t *encode_symbols(const int32_t *symbols, int64_t rows, const int32_t *ranges,
                         uint16_t *first) {
  Ints states[kCoderParts];
  for (Ints &state : states) state = Ints{} + kLowestState;
  const auto make_room = [&first](Ints &state, const Ints &full) {
    give_words(full, state, first);
    state = full ? state >> 16 : state;
  };
  while (rows-- > 0) {
    Ints row[kCoderParts], counts[kCoderParts], all{};
    for (int p = 0; p < kCoderParts; ++p) {
      row[p] = loaded<Ints>(symbols + rows * kLanes + p * kCoderLanes);
      all |= counts[p] = kLeans ? raw_bits(((row[p] & kTokenMask) + 1) >> 1) : row[p] >> kTopShift;
    }
    if (any_lane(all)) {
      for (int p = kCoderParts; p-- > 0;) {
        const Ints count = counts[p];
        make_room(states[p], states[p] >> (31 - count) > 0);
        states[p] = states[p] << count | (row[p] & ((1 << kTopShift) - 1)) >> kRawShift;
      }
    }
    for (int p = kCoderParts; p-- > 0;) {
      const Ints range = looked_up(ranges, row[p] & ((1 << kRawShift) - 1));
      Ints start = range >> 16, count = range & 0xFFFF;
      if (kLeans) {  // the border between a class's two signs moves
        const Ints token = row[p] & kTokenMask, is_positive = -(token & 1);
        const Ints moved =
            (positive_slots(count, row[p] >> kTopShift & ((1 << kLeanBits) - 1)) - count) &
            (token != 0);
        start += moved & ~is_positive, count += is_positive ? moved : -moved;
      }
      Ints &state = states[p];
      make_room(state, state >> (31 - kSlotBits) >= count);
      // The quotient is below 2^20, so that of the floats is off by at most one.
      Ints quotient = __builtin_convertvector(
          __builtin_convertvector(state, Floats) / __builtin_convertvector(count, Floats) - 0.5f,
          Ints);
      Ints rest = state - quotient * count;
      const Ints short_by_one = rest >= count;
      quotient -= short_by_one, rest -= count & short_by_one;
      state = (quotient << kSlotBits) + rest + start;
    }
  }
  first -= 2 * kLanes;
  std::memcpy(first, states, sizeof states);
  return first;
}

// Holds the states in registers while it decodes some rows.
class RowDecoder {
 public:
  RowDecoder(const RansDecoder &rans, const int32_t *slots)
      : next_(rans.next), end_(rans.end), slots_(slots) {
    for (int p = 0; p < kCoderParts; ++p) get(states_[p], rans.states + p * kCoderLanes);
  }

  template <class Real, class Signs>
  TUCKERSTREAM_INLINE void next(const Ints *contexts, const Signs &signs, Decoder &side,
                                AdaptiveNumber &escapes, Real *levels, Floats *magnitudes) {
    using Reals = typename VectorOf<Real, kCoderLanes>::Type;
    require(next_ <= end_, "a group ends too soon");
    Ints tokens[kCoderParts], wholes[kCoderParts], large{}, any_escape{};
    for (int p = 0; p < kCoderParts; ++p) {
      const Ints entry =
          looked_up(slots_, contexts[p] << kSlotBits | (states_[p] & ((1 << kSlotBits) - 1)));
      Ints count = entry & 0xFFF, place = entry >> 12 & 0xFFF;
      tokens[p] = entry >> 24, wholes[p] = (tokens[p] + 1) >> 1;
      if constexpr (std::is_same_v<Signs, LeaningSigns>) {
        const Ints is_signed = tokens[p] != 0;
        const Ints border = is_signed ? positive_slots(count, signs.lean(p, wholes[p])) : count;
        place += count & is_signed & ((tokens[p] & 1) - 1);
        const Ints is_positive = place < border;
        tokens[p] = 2 * wholes[p] + (is_positive & is_signed);
        count = is_positive ? border : 2 * count - border, place -= border & ~is_positive;
      }
      states_[p] = count * (states_[p] >> kSlotBits) + place;
      refill(states_[p]);
      large |= wholes[p] >= kDirect;
    }
    if (any_lane(large)) {
      for (int p = 0; p < kCoderParts; ++p) {
        const Ints number = wholes[p], escape = number == kEscape;
        const Ints classed = (number >= kDirect) & ~escape, count = ((number >> 1) - 2) & classed;
        const Ints raw = states_[p] & (((Ints{} + 1) << count) - 1);
        wholes[p] = classed ? (2 + (number & 1)) << count | raw : number;
        states_[p] >>= count;
        refill(states_[p]);
        any_escape |= escape;
      }
    }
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
  }

  void leave(RansDecoder &rans) const {
    for (int p = 0; p < kCoderParts; ++p) put(rans.states + p * kCoderLanes, states_[p]);
    rans.next = next_;
  }

 private:
  void refill(Ints &state) {
    const Ints low = state < kLowestState;
    state = low ? (state & low) << 16 | take_words(low, next_) : state;
  }

  Ints states_[kCoderParts];
  const uint16_t *next_, *end_;
  const int32_t *slots_;
};

template <class Real>
inline void decode_levels(RansDecoder &rans, const int32_t *slots, int64_t depth,
                          const Neighbours &around, Decoder &side, AdaptiveNumber &escapes,
                          Real *levels) {
  RowDecoder rows(rans, slots);
  Expectation column(around);
  for (int64_t t = 0; t < depth; ++t, levels += kLanes) {
    column.look(t);
    Floats magnitudes[kCoderParts];
    rows.next(column.contexts, EvenSigns{}, side, escapes, levels, magnitudes);
    column.learn(t, magnitudes);
  }
  rows.leave(rans);
}

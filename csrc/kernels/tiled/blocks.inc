// The rows of a block of the sparse coder, in one form. docs/codecs.md defines their contexts.

// Follows a block row by row: the magnitudes that earlier rows suggest, and what it has itself.
class Surroundings {
 public:
  Floats expected[kCoderParts];
  Ints contexts[kCoderParts];

  explicit Surroundings(BlockModel &model) : model_(model) {}

  // Returns the context of the flag that says whether the row has any level.
  TUCKERSTREAM_INLINE int look(int64_t at) {
    if (at >= known_.until) known_ = model_.known_at(at);
    weigh<true>(at, known_.sizes, expected);
    Ints sum{};
    for (int p = 0; p < kCoderParts; ++p) {
      sum += __builtin_convertvector(at_most(expected[p], 1) * 128, Ints);
      contexts[p] = context_of(expected[p] += kLeastSize);
    }
    int32_t total = 1;
    for (int k = 0; k < kCoderLanes; ++k) total += sum[k];
    return rough_log2(static_cast<float>(total)) >> 22;
  }

  TUCKERSTREAM_INLINE LeaningSigns signs(int64_t at) {
    weigh<false>(at, known_.values, predicted_);
    return {expected, predicted_};
  }

  template <class Real>
  TUCKERSTREAM_INLINE void learn(int64_t at, const Real *levels) {
    for (int64_t k = 0; k < kLanes; k += kCoderLanes) {
      typename VectorOf<Real, kCoderLanes>::Type wide;
      get(wide, levels + k);
      put(model_.seen() + at + k,
          -at_most(-at_most(__builtin_convertvector(wide, Floats), kLargestSize), kLargestSize));
    }
  }

 private:
  // From the last neighbour to the first, which was stored most lately. Each term goes to one of
  // two sums in turn, so that it need not wait for the one before.
  template <bool kOfSizes>
  TUCKERSTREAM_INLINE void weigh(int64_t at, const float *weights, Floats *out) {
    constexpr int kWidth = kVectorBytes / sizeof(float);
    using Vector = VectorOf<float, kWidth>::Type;
    using Bits = VectorOf<int32_t, kWidth>::Type;
    Vector sums[kLanes / kWidth] = {}, others[kLanes / kWidth] = {};
    for (int i = known_.count; i-- > 0;)
      for (int p = 0; p < kLanes / kWidth; ++p) {
        Vector term = loaded<Vector>(model_.seen() + at + p * kWidth - known_.distances[i]);
        if (kOfSizes) term = Vector(Bits(term) & INT32_MAX);
        term = others[p] + weights[i] * term;
        others[p] = sums[p], sums[p] = term;
      }
    for (int p = 0; p < kLanes / kWidth; ++p)
      put(reinterpret_cast<float *>(out) + p * kWidth, sums[p] + others[p]);
  }

  BlockModel &model_;
  BlockModel::Known known_;
  Floats predicted_[kCoderParts];
};

// Not by memset, whose start takes longer than all of this.
template <class Real>
inline void clear_chunk(Real *levels) {
#pragma GCC unroll 128
  for (int64_t i = 0; i < kChunk; i += kVectorBytes / sizeof(Real))
    put(levels + i, typename VectorOf<Real, kVectorBytes / sizeof(Real)>::Type{});
}

template <class Real>
inline bool has_level(const Real *levels, int64_t count) {
  using Vector = typename VectorOf<Real, kVectorBytes / sizeof(Real)>::Type;
  decltype(Vector{} < Vector{}) found{};
  for (int64_t i = 0; i < count; i += kVectorBytes / sizeof(Real))
    found |= loaded<Vector>(levels + i) != 0;
  return any_lane(found);
}

template <class Real>
inline void symbols_of_block(const Real *levels, BlockModel &model, Encoder &side,
                             std::vector<int32_t> &symbols) {
  Surroundings around(model);
  for (int64_t first = 0; first < model.cells; first += kChunk) {
    side.expect(1 + kChunk / kLanes);
    if (!model.code_chunk(side, first, has_level(levels + first, kChunk))) {
      clear_chunk(model.seen() + first);
      continue;
    }
    int32_t found[kChunk], *next = found;
    for (int64_t at = first; at < std::min(first + kChunk, model.cells); at += kLanes) {
      Floats magnitudes[kCoderParts];
      if (model.rows[around.look(at)].code(side, has_level(levels + at, kLanes))) {
        row_to_symbols(levels + at, around.expected, around.contexts, around.signs(at), side,
                       model.escapes, next, magnitudes);
        side.expect(kChunk / kLanes), next += kLanes;
      }
      around.learn(at, levels + at);
    }
    symbols.insert(symbols.end(), found, next);
  }
}

template <class Real>
inline void levels_of_block(RansDecoder &rans, const int32_t *slots, BlockModel &model,
                            Decoder &side, Real *levels) {
  Surroundings around(model);
  RowDecoder rows(rans, slots);
  for (int64_t first = 0; first < model.cells; first += kChunk) {
    side.expect(1);
    clear_chunk(levels + first);
    if (!model.code_chunk(side, first, false)) {
      clear_chunk(model.seen() + first);
      continue;
    }
    for (int64_t at = first; at < std::min(first + kChunk, model.cells); at += kLanes) {
      Floats magnitudes[kCoderParts];
      if (model.rows[around.look(at)].code(side, false))
        rows.next(around.contexts, around.signs(at), side, model.escapes, levels + at, magnitudes);
      around.learn(at, levels + at);
    }
  }
  rows.leave(rans);
}

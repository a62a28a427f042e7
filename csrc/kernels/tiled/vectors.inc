// Vectors of one form, and the few operations on them that need instructions of their own.

template <class Value, int kCount>
struct VectorOf {
  typedef Value Type __attribute__((vector_size(sizeof(Value) * kCount)));
};

// Not through memcpy, which GCC splits into halves that a later whole load has to wait for.
template <class Vector>
struct __attribute__((packed, may_alias)) Unaligned {
  Vector vector;
};

template <class Vector, class Value>
inline void get(Vector &vector, const Value *from) {
  vector = reinterpret_cast<const Unaligned<Vector> *>(from)->vector;
}

template <class Vector, class Value>
inline Vector loaded(const Value *from) {
  Vector vector;
  get(vector, from);
  return vector;
}

template <class Vector, class Value>
inline void put(Value *to, const Vector &vector) {
  reinterpret_cast<Unaligned<Vector> *>(to)->vector = vector;
}

// Whether a comparison holds in any lane.
template <class Mask>
inline bool any_lane(const Mask &mask) {
#if defined(TUCKERSTREAM_HAS_AVX2)
  __m256i halves[sizeof mask / 32];
  std::memcpy(halves, &mask, sizeof mask);
  const __m256i both = halves[0] | halves[sizeof mask / 32 - 1];
  return !_mm256_testz_si256(both, both);
#else
  uint64_t halves[2];
  std::memcpy(halves, &mask, sizeof mask);
  return halves[0] | halves[1];
#endif
}

// The entropy coder waits on its tables rather than on arithmetic, so eight lanes are enough.
constexpr int kCoderLanes = kVectorBytes == 16 ? 4 : 8;
using Ints = VectorOf<int32_t, kCoderLanes>::Type;
using Floats = VectorOf<float, kCoderLanes>::Type;

#if defined(TUCKERSTREAM_HAS_AVX2)

inline __m256i lane_order(const uint8_t *order) {
  return _mm256_cvtepu8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i *>(order)));
}

inline Ints looked_up(const int32_t *table, Ints places) {
  return Ints(_mm256_i32gather_epi32(table, __m256i(places), 4));
}

// The lanes of `mask` take the next words, lowest lane first. The other lanes are undefined.
inline Ints take_words(Ints mask, const uint16_t *&next) {
  const int set = _mm256_movemask_ps(__m256(mask));
  const __m256i words = _mm256_cvtepu16_epi32(loaded<__m128i>(next));
  next += __builtin_popcount(static_cast<unsigned>(set));
  return Ints(_mm256_permutevar8x32_epi32(words, lane_order(kLaneOrders.spread[set])));
}

// The reverse. The eight words before `first` may be overwritten.
inline void give_words(Ints mask, Ints values, uint16_t *&first) {
  const int set = _mm256_movemask_ps(__m256(mask));
  const __m256i words =
      _mm256_permutevar8x32_epi32(__m256i(values & 0xFFFF), lane_order(kLaneOrders.gathered[set]));
  put(first - 8,
      _mm_packus_epi32(_mm256_castsi256_si128(words), _mm256_extracti128_si256(words, 1)));
  first -= __builtin_popcount(static_cast<unsigned>(set));
}

inline Ints widened(const int8_t *from) {
  return Ints(_mm256_cvtepi8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i *>(from))));
}
inline Ints widened(const int16_t *from) {
  return Ints(_mm256_cvtepi16_epi32(loaded<__m128i>(from)));
}

// Each lane's left and right neighbour in a row, whose ends repeat.
inline void beside(const Floats *row, Floats *left, Floats *right) {
  const __m256i down = _mm256_setr_epi32(0, 0, 1, 2, 3, 4, 5, 6), last = _mm256_set1_epi32(7);
  const __m256i up = _mm256_setr_epi32(1, 2, 3, 4, 5, 6, 7, 7), first = _mm256_setzero_si256();
  left[0] = _mm256_permutevar8x32_ps(row[0], down);
  left[1] = _mm256_blend_ps(_mm256_permutevar8x32_ps(row[1], down),
                            _mm256_permutevar8x32_ps(row[0], last), 0x01);
  right[0] = _mm256_blend_ps(_mm256_permutevar8x32_ps(row[0], up),
                             _mm256_permutevar8x32_ps(row[1], first), 0x80);
  right[1] = _mm256_permutevar8x32_ps(row[1], up);
}

#else

inline Ints looked_up(const int32_t *table, Ints places) {
  return Ints{table[places[0]], table[places[1]], table[places[2]], table[places[3]]};
}

inline Ints take_words(Ints mask, const uint16_t *&next) {
  Ints words{};
  for (int k = 0; k < kCoderLanes; ++k) words[k] = *next, next -= mask[k];
  return words;
}

inline void give_words(Ints mask, Ints values, uint16_t *&first) {
  for (int k = kCoderLanes; k-- > 0;)
    first[-1] = static_cast<uint16_t>(values[k]), first += mask[k];
}

template <class Whole>
inline Ints widened(const Whole *from) {
  return __builtin_convertvector(loaded<typename VectorOf<Whole, kCoderLanes>::Type>(from), Ints);
}

inline void beside(const Floats *row, Floats *left, Floats *right) {
  float line[kLanes + 2];
  std::memcpy(line + 1, row, sizeof(float) * kLanes);
  line[0] = line[1], line[kLanes + 1] = line[kLanes];
  std::memcpy(left, line, sizeof(float) * kLanes);
  std::memcpy(right, line + 2, sizeof(float) * kLanes);
}

#endif

// RowKernels, for vectors of kVectorBytes. rows.cpp includes this once for each form.
#include "vectors.inc"
// after the vectors
#include "rans.inc"
// after the entropy coder
#include "blocks.inc"

template <class Real>
class Kernels final : public RowKernels<Real> {
  static constexpr int kWidth = kVectorBytes / sizeof(Real), kParts = kLanes / kWidth;
  static constexpr int kBlock = kParts < 8 ? 8 / kParts : 1;  // rows whose sums stay in registers
  using Vector = typename VectorOf<Real, kWidth>::Type;
  using Mask = decltype(Vector{} < Vector{});

 public:
  void multiply(Strided<const Real> matrix, int64_t count, int64_t terms, Strided<const Real> in,
                Strided<Real> out) const override {
    int64_t j = 0;
    for (; j + kBlock <= count; j += kBlock) multiply_rows<kBlock>(matrix, j, terms, in, out);
    if (kBlock > 4 && j + 4 <= count) multiply_rows<4>(matrix, j, terms, in, out), j += 4;
    if (kBlock > 2 && j + 2 <= count) multiply_rows<2>(matrix, j, terms, in, out), j += 2;
    if (j < count) multiply_rows<1>(matrix, j, terms, in, out);
  }

  void load(const char *const *lines, int64_t count, int64_t length, bool float32, double scale,
            Strided<Real> tile) const override {
    if (!float32) return load_lines<double>(lines, count, length, scale, tile);
    if (is_plain(scale)) return load_lines<float>(lines, count, length, Real(scale), tile);
    load_lines<float>(lines, count, length, scale, tile);
  }

  void store(const Real *const *lines, int64_t count, int64_t length, double scale, bool float32,
             char *const *out) const override {
    if (!float32) return store_lines<double>(lines, count, length, scale, out);
    if (is_plain(scale)) return store_lines<float>(lines, count, length, Real(scale), out);
    store_lines<float>(lines, count, length, scale, out);
  }

  double pack(const Real *rows, int64_t count, uint8_t *widths, uint8_t *&end) const override {
    Vector squares[kParts] = {};
    uint8_t *data = end;
    for (int64_t r = 0; r < count; ++r, rows += kLanes) {
      const Vector most = largest(rows);
      if (any_lane(most > Real(INT16_MAX))) {
        std::memcpy(data, rows, kLanes * sizeof(Real));
        data += kLanes * (widths[r] = sizeof(Real));
        continue;
      }
      Real wholes[kLanes];
      for (int p = 0; p < kParts; ++p) {
        const Vector value = part(rows, p), whole = nearest(value);
        squares[p] += (value - whole) * (value - whole);
        put(wholes + p * kWidth, whole);
      }
      widths[r] = any_lane(most > Real(INT8_MAX)) ? 2 : any_lane(most > Real(0.5));
      widths[r] == 2 ? shorten<int16_t>(wholes, data) : shorten<int8_t>(wholes, data);
      data += kLanes * widths[r];
    }
    end = data;
    return total(squares);
  }

  void unpack(const uint8_t *const *widths, int64_t place, const uint8_t **cursors, int64_t count,
              Real *rows) const override {
    for (int64_t t = 0; t < count; ++t, rows += kLanes) {
      const uint8_t width = widths[t][place], *data = cursors[t];
      __builtin_prefetch(data + 256);  // there are more streams than the processor follows
      if (width == 1) {
        lengthen(reinterpret_cast<const int8_t *>(data), rows);
      } else if (width == 2) {
        lengthen(reinterpret_cast<const int16_t *>(data), rows);
      } else {
        for (int p = 0; p < kParts; ++p)
          put(rows + p * kWidth, width ? loaded<Vector>(data + p * kVectorBytes) : Vector{});
      }
      cursors[t] = data + kLanes * width;
    }
  }

  int64_t quantise(Real *column, int64_t steps) const override {
    int64_t depth = steps;
    while (depth && !pays(column + (depth - 1) * kLanes)) --depth;
    for (int64_t at = 0; at < depth * kLanes; at += kWidth) {
      const Vector value = loaded<Vector>(column + at), level = level_of(magnitude(value));
      put(column + at, value < 0 ? 0 - level : level);
    }
    return depth;
  }

  void add_squares(const Real *held, const Real *units, const Real *decoded, int64_t steps,
                   Real *squares) const override {
    for (int64_t t = 0; t < steps; ++t)
      for (int64_t at = t * kLanes; at < (t + 1) * kLanes; at += kWidth) {
        const Vector error = loaded<Vector>(held + at) * units[t] - loaded<Vector>(decoded + at);
        put(squares + at, loaded<Vector>(squares + at) + error * error);
      }
  }

  double rough_bits(const Real *levels, int64_t depth) const override {
    int32_t filled = 0, octaves = 0;
    for (int64_t i = 0; i < depth * kLanes; ++i) {
      const auto size = static_cast<float>(std::fabs(levels[i]));
      filled += size > 0, octaves += rough_log2(size > 1 ? size : 1) >> 15;
    }
    return kBitsPerRow * static_cast<double>(depth) + kBitsPerLevel * filled + octaves * 0x1p-8;
  }

  bool to_symbols(const Real *levels, int64_t depth, const Neighbours &around, Encoder &side,
                  AdaptiveNumber &escapes, int32_t *symbols) const override {
    return levels_to_symbols(levels, depth, around, side, escapes, symbols);
  }

  uint16_t *encode(const int32_t *symbols, int64_t rows, bool lean, const Tables &tables,
                   uint16_t *end) const override {
    return (lean ? encode_symbols<true> : encode_symbols<false>)(symbols, rows,
                                                                 tables.ranges.data(), end);
  }

  void decode(RansDecoder &rans, const Slots &slots, int64_t depth, const Neighbours &around,
              Decoder &side, AdaptiveNumber &escapes, Real *levels) const override {
    decode_levels(rans, slots.entries.data(), depth, around, side, escapes, levels);
  }

  void block_to_symbols(const Real *levels, BlockModel &model, Encoder &side,
                        std::vector<int32_t> &symbols) const override {
    symbols_of_block(levels, model, side, symbols);
  }

  void decode_block(RansDecoder &rans, const Slots &slots, BlockModel &model, Decoder &side,
                    Real *levels) const override {
    levels_of_block(rans, slots.entries.data(), model, side, levels);
  }

  bool narrow(const Real *levels, int64_t rows, int16_t *out) const override {
    for (; rows-- > 0; levels += kLanes, out += kLanes) {
      if (any_lane(largest(levels) > Real(INT16_MAX))) return false;
      shorten<int16_t>(levels, out);
    }
    return true;
  }

  void widen(const int16_t *levels, int64_t rows, Real *out) const override {
    for (int64_t at = 0; at < rows * kLanes; at += kLanes) {
      __builtin_prefetch(levels + at + 512);
      lengthen(levels + at, out + at);
    }
  }

 private:
  // Fitted to turbulence and flames: what a row costs, and a level of 1 in it.
  static constexpr double kBitsPerRow = 3.5, kBitsPerLevel = 3.3;
  // A column's last row must remove this much squared error, in squared deltas, to be coded.
  static constexpr Real kPriceOfRow = Real(0.45), kPriceOfLevel = Real(0.3);
  // Cells below this, in units of a sixty-fourth of the budget, would only bring slow subnormals.
  static constexpr double kNegligible = 0x1p-50;

  static Vector part(const Real *row, int p) { return loaded<Vector>(row + p * kWidth); }
  static Vector magnitude(const Vector &values) { return Vector(Mask(values) & ~Mask(-Vector{})); }

  static Vector largest(const Real *row) {
    Vector most = magnitude(part(row, 0));
    for (int p = 1; p < kParts; ++p) {
      const Vector size = magnitude(part(row, p));
      most = size > most ? size : most;
    }
    return most;
  }

  // A whole number: the nearest, unless the value is so large that it has hardly a fraction.
  static Vector nearest(const Vector &values) {
    constexpr Real kShift = sizeof(Real) == 4 ? 0x1.8p23 : 0x1.8p52;
    return (values + kShift) - kShift;
  }
  static Vector level_of(const Vector &sizes) {
    return sizes > Real(kDeadZone) ? nearest(sizes + Real(kRoundUp - 0.5)) : Vector{};
  }

  static double total(const Vector *parts) {
    double sum = 0;
    for (int k = 0; k < kLanes; ++k) sum += parts[k / kWidth][k % kWidth];
    return sum;
  }

  static bool pays(const Real *row) {
    const Vector most = largest(row);
    if (!any_lane(most > Real(kDeadZone))) return false;
    if (any_lane(most > Real(1.5))) return true;
    Vector gains[kParts];
    for (int p = 0; p < kParts; ++p) {
      const Vector size = magnitude(part(row, p));
      gains[p] = size > Real(kDeadZone) ? 2 * size - (1 + kPriceOfLevel) : Vector{};
    }
    return total(gains) > kPriceOfRow;
  }

  template <int kRows>
  static void multiply_rows(Strided<const Real> matrix, int64_t j, int64_t terms,
                            Strided<const Real> in, Strided<Real> out) {
    Vector sums[kRows][kParts];
    for (int r = 0; r < kRows; ++r)
      for (int p = 0; p < kParts; ++p) sums[r][p] = Vector{};
    const Real *weights = matrix.first + j * matrix.pitch, *row = in.first;
    for (int64_t i = 0; i < terms; ++i, row += in.pitch)
      for (int r = 0; r < kRows; ++r)
        for (int p = 0; p < kParts; ++p) sums[r][p] += weights[r * matrix.pitch + i] * part(row, p);
#pragma GCC unroll 8
    for (int r = 0; r < kRows; ++r)
      for (int p = 0; p < kParts; ++p)
        put(out.first + (j + r) * out.pitch + p * kWidth, sums[r][p]);
  }

  template <class Whole>
  static void shorten(const Real *row, void *out) {
    Whole wholes[kLanes];
#pragma GCC unroll 1
    for (int k = 0; k < kLanes; ++k) wholes[k] = static_cast<Whole>(static_cast<int32_t>(row[k]));
    std::memcpy(out, wholes, sizeof wholes);
  }

  template <class Whole>
  static void lengthen(const Whole *wholes, Real *row) {
    using Reals = typename VectorOf<Real, kCoderLanes>::Type;
    for (int k = 0; k < kLanes; k += kCoderLanes) {
      const Reals values = __builtin_convertvector(widened(wholes + k), Reals);
      put(row + k, values);
    }
  }

  // Whether a power of two is a normal float, so that floats need not go through double.
  static bool is_plain(double scale) { return scale > 0x1p-120 && scale < 0x1p120; }

  // A tile's lines are too short and too far apart for the processor to foresee.
  template <int kForWriting>
  static void fetch_next_tile(const char *line, size_t bytes) {
    for (size_t at = 0; at < bytes; at += 64)
      __builtin_prefetch(line + 2 * bytes - 1 - at, kForWriting);
  }

  template <class Cell, class Scale>
  static void load_lines(const char *const *lines, int64_t count, int64_t length, Scale scale,
                         Strided<Real> tile) {
    for (int64_t r = 0; r < count; ++r) {
      const char *line = lines[r];
      Real *row = tile.first + r * tile.pitch;
      fetch_next_tile<0>(line + 1, length * sizeof(Cell));
      in_pieces<8>(length, [=](int64_t first, auto size) {
        typename VectorOf<Cell, size>::Type cells;
        get(cells, line + first * sizeof(Cell));
        using Reals = typename VectorOf<Real, size>::Type;
        Reals values = __builtin_convertvector(
            __builtin_convertvector(cells, typename VectorOf<Scale, size>::Type) * scale, Reals);
        values = (values + Real(kNegligible)) - Real(kNegligible);
        put(row + first, values);
      });
    }
  }

  template <class Cell, class Scale>
  static void store_lines(const Real *const *lines, int64_t count, int64_t length, Scale scale,
                          char *const *out) {
    constexpr auto kMost = static_cast<Scale>(std::numeric_limits<Cell>::max());
    for (int64_t r = 0; r < count; ++r) {
      const Real *line = lines[r];
      char *to = out[r];
      fetch_next_tile<1>(to, length * sizeof(Cell));
      in_pieces<8>(length, [=](int64_t first, auto size) {
        using Scaled = typename VectorOf<Scale, size>::Type;
        typename VectorOf<Real, size>::Type given;
        get(given, line + first);
        Scaled values = __builtin_convertvector(given, Scaled) * scale;
        values = values > -kMost ? values : Scaled{} - kMost;
        values = values < kMost ? values : Scaled{} + kMost;
        put(to + first * sizeof(Cell),
            __builtin_convertvector(values, typename VectorOf<Cell, size>::Type));
      });
    }
  }
};

template <class Real>
const Kernels<Real> kKernels{};

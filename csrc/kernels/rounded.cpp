#include "rounded.hpp"

#include "rebuilt.hpp"
#include "sparse.hpp"

namespace tuckerstream {
namespace {

constexpr int64_t kMaxBins = 1 << 16, kMaxBin = int64_t{1} << 50;
constexpr int64_t kMajority = 3;  // cells by which one value must lead in its bin to be its entry
constexpr int kPredictors = 8;    // the sets of: time, the last axis but one, and the one before it
constexpr int64_t kSampledLines = 1024, kRun = 32;
constexpr double kGoldenRatio = 1.618033988749895;

struct RoundedHeader {
  int64_t exponent = 0, predictor = 0;
  bool doubles = false;
  ValueTable table;
};

double middle(const ValueTable &table, int64_t bin) {
  return static_cast<double>(bin) * step_size(table.delta_code);
}

template <class Real, class Coder>
void code_entry(Coder &coder, AdaptiveBit &is_middle, double middle, double &entry) {
  auto value = static_cast<Real>(entry);
  require(std::fabs(middle) <= std::numeric_limits<Real>::max(), "an entry is not finite");
  if (is_middle.code(coder, value == static_cast<Real>(middle))) {
    value = static_cast<Real>(middle);
  } else {
    uint64_t bits = 0;
    std::memcpy(&bits, &value, sizeof value);
    bits = code_bits(coder, 8 * sizeof value, bits);
    std::memcpy(&value, &bits, sizeof value);
    require(std::isfinite(value), "an entry is not finite");
  }
  entry = value;
}

template <class Coder>
void code_header(Coder &coder, RoundedHeader &header) {
  AdaptiveNumber numbers, gaps;
  AdaptiveBit is_middle;
  ValueTable &table = header.table;
  header.exponent = numbers.code_near(coder, header.exponent, 0, -kMaxExponent, kMaxExponent);
  header.doubles = coder.raw(1, header.doubles);
  header.predictor = coder.raw(3, static_cast<uint32_t>(header.predictor));
  table.delta_code = numbers.code_near(coder, table.delta_code, 0, -kMaxStepCode, kMaxStepCode);
  const auto known = static_cast<int64_t>(table.bins.size());
  table.bins.resize(numbers.code_near(coder, known, 1, 1, kMaxBins));
  table.entries.resize(table.bins.size());
  for (size_t k = 0; k < table.bins.size(); ++k) {
    const int64_t next = k ? table.bins[k - 1] + 1 : 0;
    table.bins[k] = gaps.code_near(coder, table.bins[k], next, -kMaxBin, kMaxBin);
    coder.expect(2);
    (header.doubles ? code_entry<double, Coder>
                    : code_entry<float, Coder>)(coder, is_middle, middle(table, table.bins[k]),
                                                table.entries[k]);
  }
}

// Predicts a line from the lines before it, by differences along the predictor's axes. The result
// is kept within the table, which makes it exact on both sides of an interface.
template <class Real>
TUCKERSTREAM_INLINE void predict(const Real *numbers, const Shape &shape, int64_t line,
                                 int64_t predictor, Real most, Real *__restrict out) {
  const auto axes = static_cast<int64_t>(shape.size());
  const int64_t length = shape.back(), lines = volume(shape) / length;
  const int64_t rows = axes > 2 ? shape[axes - 2] : 1, planes = axes > 3 ? shape[axes - 3] : 1;
  const int64_t strides[] = {lines / shape[0], 1, rows};
  const int usable =
      predictor & ((line >= strides[0]) | (line % rows > 0) << 1 | (line / rows % planes > 0) << 2);
  std::fill_n(out, length, 0);
  for (int set = usable; set; set = (set - 1) & usable) {
    int64_t other = line;
    Real sign = -1;
    for (int k = 0; k < 3; ++k)
      if (set >> k & 1) other -= strides[k], sign = -sign;
    for (int64_t i = 0; i < length; ++i) out[i] += sign * numbers[other * length + i];
  }
  for (int64_t i = 0; i < length; ++i) out[i] = std::min(std::max(out[i], Real(0)), most);
}

// For all lines, or for `count` that are scattered by the golden ratio: an even stride could follow
// a diagonal of the block, and miss the interface. Returns about the bits of those residuals.
template <class Real>
double find_residuals(const Real *numbers, const Shape &shape, int64_t predictor, Real most,
                      int64_t count, Real *residuals) {
  const int64_t length = shape.back(), lines = volume(shape) / length;
  int64_t cost = 0;
  for (int64_t k = 0; k < std::min(count, lines); ++k) {
    const double place = std::fmod(static_cast<double>(k) * kGoldenRatio, 1.0);
    const int64_t line =
        count < lines ? static_cast<int64_t>(place * static_cast<double>(lines)) : k;
    Real *own = residuals + line * length;
    predict(numbers, shape, line, predictor, most, own);
    for (int64_t i = 0; i < length; ++i) {
      own[i] = numbers[line * length + i] - own[i];
      cost += rough_log2(static_cast<float>(1 + 8 * std::fabs(own[i])));
    }
  }
  return static_cast<double>(cost) * 0x1p-23;
}

template <class Real>
void add_predictions(Real *numbers, const Shape &shape, int64_t predictor, Real most) {
  const int64_t length = shape.back(), lines = volume(shape) / length;
  std::vector<Real> predicted(length);
  for (int64_t line = 0; line < lines; ++line) {
    predict(numbers, shape, line, predictor, most, predicted.data());
    Real *own = numbers + line * length;
    for (int64_t i = 0; i < length; ++i)
      own[i] = std::min(std::max(own[i] + predicted[i], Real(0)), most);
  }
}

// Calls visit(first, count) for runs of equal values. Long ones are found quickly.
template <class Real, class Visit>
TUCKERSTREAM_INLINE void each_equal_run(const Real *values, int64_t count, const Visit &visit) {
  for (int64_t first = 0; first < count; first += kRun) {
    int32_t differs = count - first < kRun;
    if (!differs)
      for (int64_t i = 0; i < kRun; ++i) differs |= values[first + i] != values[first];
    if (!differs) visit(first, std::integral_constant<int64_t, kRun>{});
    for (int64_t i = first; differs && i < std::min(first + kRun, count); ++i)
      visit(i, std::integral_constant<int64_t, 1>{});
  }
}

template <class Real>
void fill_table(const Real *values, int64_t count, ValueTable &table, Real *numbers) {
  const double per_delta = 1 / step_size(table.delta_code);
  Real lowest = values[0], highest = values[0];
  each_equal_run(values, count, [&](int64_t i, auto) {
    lowest = std::min(lowest, values[i]), highest = std::max(highest, values[i]);
  });
  const double first = std::floor(lowest * per_delta + 0.5);
  if (!(highest * per_delta - first < kMaxBins - 1 && std::fabs(first) < kMaxBin / 2)) return;
  const auto bin_of = [=](Real value) {
    return static_cast<int64_t>(std::floor(value * per_delta + 0.5) - first);
  };
  struct Vote {  // Boyer and Moore's, for a majority
    int64_t lead = -1;
    Real value = 0, number = 0;
  };
  std::vector<Vote> votes(bin_of(highest) + 1);
  each_equal_run(values, count, [&](int64_t i, int64_t run) {
    Vote &vote = votes[bin_of(values[i])];
    if (vote.lead <= 0) vote.lead = 0, vote.value = values[i];
    vote.lead += vote.value == values[i] ? run : -run;
    if (vote.lead < 0) vote.lead = -vote.lead, vote.value = values[i];
  });
  for (size_t k = 0; k < votes.size(); ++k) {
    if (votes[k].lead < 0) continue;
    votes[k].number = static_cast<Real>(table.bins.size());
    table.bins.push_back(static_cast<int64_t>(first) + static_cast<int64_t>(k));
    const auto centre = static_cast<Real>(middle(table, table.bins.back()));
    table.entries.push_back(votes[k].lead >= kMajority ? votes[k].value + Real(0) : centre);
  }
  each_equal_run(values, count, [&](int64_t i, auto run) {
    std::fill_n(numbers + i, int64_t{run}, votes[bin_of(values[i])].number);
  });
}

template <class Real>
void look_up_all(const std::vector<Real> &entries, const Real *numbers, int64_t count, Real *out) {
  each_equal_run(numbers, count, [&](int64_t i, auto run) {
    std::fill_n(out + i, int64_t{run}, Real{entries[static_cast<int32_t>(numbers[i])]});
  });
}

template <class Real>
class RoundedReader final : public RebuildingReader<Real> {
 public:
  RoundedReader(Span payload, Decoder &decoder, RoundedHeader header, const Shape &shape)
      : RebuildingReader<Real>(shape, static_cast<int64_t>(shape.size()) - 2, header.exponent),
        header_(std::move(header)),
        residuals_(decoder, {shape}, static_cast<int64_t>(payload.size)) {
    payload.take(decoder.position());
    residuals_.take_groups(payload);
    require(!payload.size, "the payload's length does not fit its content");
  }

 private:
  using RebuildingReader<Real>::shape_;

  // Each cell depends on all before it, so any region takes everything.
  Rebuilt<Real> rebuild(const Region &, int64_t) const override {
    const int64_t cells = volume(shape_);
    Rebuilt<Real> all{all_of(shape_), pages<Real>(cells), cells};
    Real *values = all.values.get();
    const std::vector<Real> ones(shape_[0], 1);
    if (!SparseLevels::Cursor<Real>(residuals_).read(0, all.region, ones.data(), values))
      std::fill_n(values, cells, Real(0));
    const auto most = static_cast<Real>(header_.table.bins.size() - 1);
    vectorised<add_predictions<Real>>(values, shape_, header_.predictor, most);
    look_up(header_.table, values, cells, values);
    return all;
  }

  RoundedHeader header_;
  SparseLevels residuals_;
};

}  // namespace

template <class Real>
ValueTable round_to_table(const Real *values, int64_t count, int64_t delta_code, Real *numbers) {
  ValueTable table{delta_code, {}, {}};
  vectorised<fill_table<Real>>(values, count, table, numbers);
  return table;
}

template <class Real>
void look_up(const ValueTable &table, const Real *numbers, int64_t count, Real *values) {
  const std::vector<Real> entries(table.entries.begin(), table.entries.end());
  vectorised<look_up_all<Real>>(entries, numbers, count, values);
}

template <class Real>
std::pair<Bytes, int64_t> encode_rounded(int64_t exponent, ValueTable table, const Shape &shape,
                                         const Real *numbers, Real *scratch, int64_t threads) {
  const auto most = static_cast<Real>(table.bins.size() - 1);
  RoundedHeader header{exponent, 0, sizeof(Real) == 8, std::move(table)};
  double least = INFINITY;
  for (int predictor = 0; predictor < kPredictors; ++predictor) {
    const double cost =
        vectorised<find_residuals<Real>>(numbers, shape, predictor, most, kSampledLines, scratch);
    if (cost < least) least = cost, header.predictor = predictor;
  }
  vectorised<find_residuals<Real>>(numbers, shape, header.predictor, most, INT64_MAX, scratch);
  Encoder encoder(kRounded);
  code_header(encoder, header);
  const Bytes body = encode_sparse<Real>(encoder, {shape}, {scratch}, threads);
  Bytes payload = encoder.finish();
  const auto fixed = static_cast<int64_t>(payload.size());
  payload.insert(payload.end(), body.begin(), body.end());
  return {std::move(payload), fixed};
}

std::unique_ptr<Reader> open_rounded(Span payload, const Shape &shape) {
  RoundedHeader header;
  Decoder decoder(kRounded, payload.data, payload.size);
  code_header(decoder, header);
  if (header.doubles)
    return std::make_unique<RoundedReader<double>>(payload, decoder, header, shape);
  return std::make_unique<RoundedReader<float>>(payload, decoder, header, shape);
}

#define TUCKERSTREAM_INSTANTIATE(Real)                                                  \
  template ValueTable round_to_table(const Real *, int64_t, int64_t, Real *);           \
  template void look_up(const ValueTable &, const Real *, int64_t, Real *);             \
  template std::pair<Bytes, int64_t> encode_rounded(int64_t, ValueTable, const Shape &, \
                                                    const Real *, Real *, int64_t);
TUCKERSTREAM_INSTANTIATE(float)
TUCKERSTREAM_INSTANTIATE(double)

}  // namespace tuckerstream

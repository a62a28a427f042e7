// Each level is coded at the scale that its neighbours suggest. docs/codecs.md has the definition.
#include "levels.hpp"

#include <cstdlib>

namespace tuckerstream {
namespace {

constexpr int32_t kOne = 64;       // magnitudes in contexts carry six fractional bits
constexpr int32_t kCap = 1 << 17;  // and saturate here
constexpr int32_t kQuiet = 4;      // an expected magnitude below this starts with a cheap flag
constexpr int64_t kStretch = 16;   // levels that one flag can skip
constexpr int64_t kSpan = 4096;    // levels that are coded between checks on the payload's length
constexpr int64_t kMargin = 2;     // zeros either side of a remembered row
constexpr size_t kMaxAxes = 4;     // that give neighbouring rows

// A typedef, since clang drops the alignment from an alias that is declared with `using`.
typedef int32_t Lanes __attribute__((vector_size(4 * kStretch), aligned(4), may_alias));

const Lanes &lanes_at(const int32_t *values) { return *reinterpret_cast<const Lanes *>(values); }

// A coded row as later rows see it: saturated levels and magnitudes, and a running mean of those.
struct Trace {
  int32_t *level, *size, *mean;
};

// What earlier rows and the guides say about each place in the row being coded.
struct Surroundings {
  int32_t axes;                            // with an earlier row, nearest axis first
  Trace near[kMaxAxes], second[kMaxAxes];  // one and two rows back
  const int32_t *signs[4];                 // the rows of levels that predict a sign
  const int32_t *guide;                    // summed magnitudes in the guides
  int32_t guides;
};

// The contexts of one chunk that do not depend on the row itself, as mean magnitudes.
struct Chunk {
  Lanes up{}, back{}, diagonal{}, second{}, far{}, guide{};

  Chunk(const Surroundings &around, int64_t first) {
    constexpr int32_t kShare[] = {kOne, kOne, kOne / 2, kOne / 3, kOne / 4};
    for (int32_t axis = 0; axis < around.axes; ++axis) {
      const int32_t *size = around.near[axis].size + first, *mean = around.near[axis].mean + first;
      if (!axis) up = lanes_at(size);
      if (axis || around.axes == 1) back += lanes_at(size);
      diagonal += lanes_at(size - 1) + lanes_at(size + 1);
      second += lanes_at(around.second[axis].size + first);
      far += (lanes_at(mean - 1) + lanes_at(mean) + 2 * lanes_at(mean + 1)) >> 2;
    }
    const int32_t share = kShare[around.axes];
    up *= kOne, back *= kShare[std::max(around.axes - 1, 0)];
    diagonal = diagonal * share >> 1, second *= share, far = far * share >> 6;
    if (around.guides) {
      const int32_t *sum = around.guide + first;
      guide =
          (lanes_at(sum - 1) + 2 * lanes_at(sum) + lanes_at(sum + 1)) * (kShare[around.guides] / 4);
    }
  }

  int32_t activity(int64_t count) const {
    const Lanes each = (far + up + back + guide) >> 1;
    int32_t sum = 0;
    for (int32_t k = 0; k < kStretch; ++k) sum += k < static_cast<int32_t>(count) ? each[k] : 0;
    return sum;
  }
};

// `least` is 1 where the magnitude is already known not to be zero.
template <class Coder>
TUCKERSTREAM_INLINE uint64_t code_magnitude(Coder &coder, LevelModel &model, int32_t expected,
                                            Features &features, uint64_t least,
                                            uint64_t magnitude) {
  if (expected > kCap * (kOne / 2)) return model.huge.code(coder, magnitude);
  const int32_t log = log16(static_cast<uint32_t>(expected) + 1);
  const int octaves = std::max(0, (log >> 4) - 6), shift = octaves + (octaves > 3);
  const int scale = shift ? 28 + 4 * std::min(octaves / 2, 2) + (log >> 2 & 3) : log >> 2;
  features += (expected >> 2) + 8;
  take_logs(features);
  features -= log16(static_cast<uint32_t>(expected) + 8);

  uint64_t quotient = least;
  for (; quotient < LevelModel::kUnary; ++quotient) {
    Bias &bias = model.more[scale][std::min<uint64_t>(quotient, LevelModel::kPlaces - 1)];
    Weights &weights = model.correction[scale / 8][std::min<uint64_t>(quotient, 2)];
    const int32_t one = logistic(bias.logit() + weights.logit(features));
    const bool more = coder.bit(static_cast<uint32_t>(one), magnitude >> shift > quotient);
    bias.learn(one, more * 65536 - one);
    weights.learn(features, more * 65536 - one);
    if (!more) break;
  }
  if (quotient == LevelModel::kUnary)
    quotient += model.escape.code(coder, (magnitude >> shift) - quotient);
  if (!shift) return quotient;
  const bool upper =
      model.half[scale][std::min<uint64_t>(quotient, 2)].code(coder, magnitude >> (shift - 1) & 1);
  return (2 * quotient + upper) << (shift - 1) | code_bits(coder, shift - 1, magnitude);
}

// Smooth data leaves a level correlated with its neighbours, which shows in its sign.
template <class Coder>
TUCKERSTREAM_INLINE bool code_sign(Coder &coder, Weights &weights, Features &features,
                                   int32_t magnitude, int32_t nearby, bool negative) {
  const int32_t spread = (2 * nearby + magnitude * kOne) / 3 + kOne / 4;
  const int shift = std::max(0, bit_length(static_cast<uint32_t>(spread)) - 11);
  const int32_t gain = (magnitude * kOne >> shift << 18) / ((spread >> shift) * (spread >> shift));
  features >>= shift;
  clamp(features, 4096);
  features = (features * gain + 64) >> 7;
  clamp(features, 96);
  const int32_t one = logistic(weights.logit(features));
  negative = coder.bit(static_cast<uint32_t>(one), negative);
  weights.learn(features, negative * 65536 - one);
  return negative;
}

template <class Real>
bool any_level(const Real *levels, int64_t count) {
  int32_t found = 0;
  for (int64_t i = 0; i < count; ++i) found |= levels[i] != 0;
  return found;
}

// Codes part of a row and leaves its trace. Returns how many of its levels are not zero.
template <class Coder, class Real>
TUCKERSTREAM_INLINE int32_t code_span(Coder &coder, LevelModel &model, const Surroundings &around,
                                      Weights *signs, Real *row, int64_t first, int64_t last,
                                      Trace trace) {
  const bool alone = !around.axes, guided = around.guides;
  const int32_t local = model.local;
  int32_t filled = 0;
  for (; first < last; first += kStretch) {
    const int64_t count = std::min(kStretch, last - first);
    const Chunk chunk(around, first);
    int32_t behind = first ? trace.mean[first - 1] : chunk.far[0];
    int32_t left = first ? trace.size[first - 1] * kOne : chunk.up[0];
    int32_t left2 = first ? trace.size[first - 2] * kOne : left;

    const int32_t activity = 4 * behind + chunk.activity(count);
    if (activity < 2 * kOne && !model.chunk[log16(static_cast<uint32_t>(activity) + 1) >> 2].code(
                                   coder, Coder::kWrites && any_level(row + first, count))) {
      const Lanes inside =
          Lanes{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15} < static_cast<int32_t>(count);
      *reinterpret_cast<Lanes *>(trace.level + first) =
          *reinterpret_cast<Lanes *>(trace.size + first) = Lanes{};
      *reinterpret_cast<Lanes *>(trace.mean + first) = chunk.far >> 1 & inside;
      continue;
    }

    for (int64_t k = 0, i = first; k < count; ++k, ++i) {
      const int32_t up = alone ? left : chunk.up[k], back = alone ? left2 : chunk.back[k];
      const int32_t diagonal = alone ? behind : chunk.diagonal[k];
      const int32_t second = alone ? left2 : (left2 + chunk.second[k]) >> 1;
      const int32_t far = alone ? behind : (3 * behind + 5 * chunk.far[k]) >> 3;
      const int32_t near = (4 * (left + up + back) + 3 * diagonal + second) >> 4;
      const int32_t guide = guided ? chunk.guide[k] : far;
      const int32_t expected = (local * near + (7 - local) * far + guide) >> 3;
      const bool quiet = expected < kQuiet;

      int32_t size = 0, level = 0;
      if (!quiet ||
          model.quiet[4 * expected + 2 * (near > 0) + (guide > 0)].code(coder, row[i] != 0)) {
        Features features{near, far, guide, left, up, back, diagonal, second};
        const uint64_t wanted =
            Coder::kWrites ? static_cast<uint64_t>(static_cast<int64_t>(std::fabs(row[i]))) : 0;
        if (const uint64_t magnitude =
                code_magnitude(coder, model, expected, features, quiet, wanted)) {
          size = static_cast<int32_t>(std::min<uint64_t>(magnitude, kCap));
          bool negative = Coder::kWrites && row[i] < 0;
          if (signs) {
            const auto [above, above2, before, before2] = around.signs;
            features = Features{trace.level[i - 1], trace.level[i - 2], above[i],  above2[i],
                                above[i - 1],       above[i + 1],       before[i], before2[i]};
            negative = code_sign(coder, *signs, features, size, near, negative);
          } else {
            negative = coder.raw(1, negative);
          }
          const int32_t sign = 1 - 2 * negative;
          if (!Coder::kWrites)
            row[i] = static_cast<Real>(static_cast<int64_t>(magnitude << 1 >> 1)) *
                     static_cast<Real>(sign);
          level = size * sign;
          ++filled;
        }
      }
      left2 = i ? left : size * kOne, left = size * kOne;
      behind = i || !alone ? (3 * far + left) >> 2 : left;
      trace.level[i] = level, trace.size[i] = size, trace.mean[i] = behind;
    }
  }
  return filled;
}

int64_t guide_index(int64_t index, int halvings, int64_t length) {
  return std::min(halvings >= 0 ? index >> halvings : index << -halvings, length - 1);
}

template <class Real>
int32_t saturated_size(Real level) {
  return static_cast<int32_t>(std::min<Real>(std::fabs(level), kCap));
}

template <class Real>
void add_guide(const Real *row, int64_t length, int halvings, int32_t *sum, int64_t width) {
  int64_t i = 0;
  if (halvings == 0)
    for (const int64_t end = std::min(length, width); i < end; ++i)
      sum[i] += saturated_size(row[i]);
  if (halvings == 1) {
    const int64_t pairs = std::min(length, width / 2);
    for (int64_t k = 0; k < pairs; ++k)
      sum[2 * k] += saturated_size(row[k]), sum[2 * k + 1] += saturated_size(row[k]);
    i = 2 * pairs;
  }
  for (; i < width; ++i) sum[i] += saturated_size(row[guide_index(i, halvings, length)]);
}

// A box that is being coded, row by row. It keeps the traces of the rows that are still neighbours.
template <class Real>
class Rows {
 public:
  std::vector<int32_t> filled;

  Rows(Real *levels, const Shape &shape, const std::vector<Guide<Real>> &guides)
      : filled(volume(shape) / shape.back()),
        levels_(levels),
        shape_(shape),
        guides_(guides),
        width_(shape.back()),
        pitch_((width_ + kStretch - 1) / kStretch * kStretch + kMargin),
        index_(shape.size() - 1) {}

  int64_t width() const { return width_; }

  void prepare() {
    for (int64_t axis = static_cast<int64_t>(index_.size()), apart = 1; axis-- > 0;
         apart *= shape_[axis])
      if (shape_[axis] > 1 && axes_.size() < kMaxAxes)
        axes_.push_back(axis), distance_.push_back(apart);
    kept_ = axes_.empty() ? 1 : std::min<int64_t>(filled.size(), 2 * distance_.back() + 1);
    traces_.resize(kMargin + 3 * (kept_ + 1) * pitch_);
    guide_sum_.resize(guides_.empty() ? 0 : kMargin + pitch_);
  }

  // Goes on until about kSpan levels have been coded. Returns false after the last row.
  template <class Coder>
  TUCKERSTREAM_INLINE bool code_some(Coder &coder, LevelModel &model, Weights *signs) {
    for (int64_t work = 0; work < kSpan; ++work) {
      Real *levels = levels_ + row_ * width_;
      if (column_ ||
          model.row[context()].code(coder, Coder::kWrites && any_level(levels, width_))) {
        if (!column_) look_around();
        const int64_t last = std::min(column_ + kSpan, width_);
        const int32_t more =
            code_span(coder, model, around_, signs, levels, column_, last, trace(slot_));
        filled[row_] = std::min(filled[row_] + more, kCap);
        work += last - column_;
        column_ = last < width_ ? last : 0;
        if (column_) continue;
      }
      if (++row_ == static_cast<int64_t>(filled.size())) return false;
      slot_ = slot_ + 1 < kept_ ? slot_ + 1 : 0;
      for (size_t axis = index_.size(); axis-- > 0 && ++index_[axis] == shape_[axis];)
        index_[axis] = 0;
    }
    return true;
  }

 private:
  Trace trace(int64_t slot) {
    int32_t *level = traces_.data() + kMargin + 3 * slot * pitch_;
    return {level, level + pitch_, level + 2 * pitch_};
  }
  Trace earlier(int64_t rows) {
    return trace(!filled[row_ - rows] ? kept_ : slot_ - rows + (slot_ < rows ? kept_ : 0));
  }
  int64_t second_distance(size_t k) const { return distance_[k] << (index_[axes_[k]] > 1); }

  // For the flag that says whether the row has any level.
  int64_t context() {
    int32_t nearby = 0, guided = 0;
    bool alone = true;
    for (size_t k = 0; k < axes_.size(); ++k)
      if (index_[axes_[k]])
        alone = false,
        nearby += 2 * filled[row_ - distance_[k]] + filled[row_ - second_distance(k)];
    for (size_t g = 0; g < guides_.size(); ++g) {
      const Guide<Real> &guide = guides_[g];
      int64_t row = 0;
      for (size_t axis = 0; axis < index_.size(); ++axis)
        row = row * guide.shape[axis] +
              guide_index(index_[axis], guide.halvings[axis], guide.shape[axis]);
      guided += guide.filled[guide_rows_[g] = row];
    }
    return 8 * (alone ? 23 : std::min(log16(static_cast<uint32_t>(nearby) + 1) >> 3, 22)) +
           std::min(bit_length(guided), 7);
  }

  void look_around() {
    Surroundings &around = around_;
    around.axes = 0;
    for (size_t k = 0; k < axes_.size(); ++k)
      if (index_[axes_[k]])
        around.near[around.axes] = earlier(distance_[k]),
        around.second[around.axes++] = earlier(second_distance(k));
    std::fill_n(around.signs, 4, trace(kept_).level);
    if (around.axes > 0)
      around.signs[0] = around.near[0].level, around.signs[1] = around.second[0].level;
    if (around.axes > 1)
      around.signs[2] = around.near[1].level,
      around.signs[3] = (around.axes > 2 ? around.near[2] : around.second[1]).level;

    around.guides = static_cast<int32_t>(guides_.size());
    if (!around.guides) return;
    std::fill(guide_sum_.begin(), guide_sum_.end(), 0);
    around.guide = guide_sum_.data() + kMargin;
    for (size_t g = 0; g < guides_.size(); ++g)
      if (const Guide<Real> &guide = guides_[g]; guide.filled[guide_rows_[g]])
        add_guide(guide.levels + guide_rows_[g] * guide.shape.back(), guide.shape.back(),
                  guide.halvings.back(), guide_sum_.data() + kMargin, width_);
  }

  Real *levels_;
  const Shape &shape_;
  const std::vector<Guide<Real>> &guides_;
  int64_t width_, pitch_, kept_ = 0, row_ = 0, column_ = 0, slot_ = 0, guide_rows_[kMaxAxes] = {};
  Shape index_, axes_, distance_;
  std::vector<int32_t> traces_, guide_sum_;
  Surroundings around_{};
};

template <class Coder, class Real>
bool code_some(Coder &coder, LevelModel &model, Weights *signs, Rows<Real> &rows) {
  Coder local = std::move(coder);  // which no store can alias, so that it stays in registers
  const bool more = rows.code_some(local, model, signs);
  coder = std::move(local);
  return more;
}

template <class Real>
bool any_in_box(const Real *levels, int64_t count) {
  for (int64_t first = 0; first < count; first += kSpan)
    if (any_level(levels + first, std::min(kSpan, count - first))) return true;
  return false;
}

}  // namespace

LevelModel::LevelModel(int32_t local_weight) : local(local_weight) {
  // Start from a geometric distribution, where the odds of going on equal the mean.
  for (int scale = 0; scale < kScales; ++scale) {
    const int quarter_octaves = (scale < 28   ? scale
                                 : scale < 36 ? 24 + scale % 4
                                              : 20 + scale % 4) -
                                24;
    for (int place = 0; place < kPlaces; ++place)
      more[scale][place] =
          Bias(44 * (place ? std::max(quarter_octaves, -8) - 2 : quarter_octaves + 2));
  }
  quiet.fill(Bias(-768));
}

template <class Coder, class Real>
std::vector<int32_t> code_levels(Coder &coder, LevelModel &model, Real *levels, const Shape &shape,
                                 int signs, const std::vector<Guide<Real>> &guides) {
  Rows<Real> rows(levels, shape, guides);
  coder.expect(1);
  if (model.any.code(coder,
                     Coder::kWrites && vectorised<any_in_box<Real>>(levels, volume(shape)))) {
    rows.prepare();
    do coder.expect(std::min(2 * kSpan + 1, 2 * volume(shape)));
    while (vectorised<code_some<Coder, Real>>(
        coder, model, signs == kRandomSigns ? nullptr : &model.sign[signs], rows));
  }
  return std::move(rows.filled);
}

#define TUCKERSTREAM_INSTANTIATE(Coder, Real)                                                  \
  template std::vector<int32_t> code_levels(Coder &, LevelModel &, Real *, const Shape &, int, \
                                            const std::vector<Guide<Real>> &);
TUCKERSTREAM_INSTANTIATE(Encoder, float)
TUCKERSTREAM_INSTANTIATE(Encoder, double)
TUCKERSTREAM_INSTANTIATE(Decoder, float)
TUCKERSTREAM_INSTANTIATE(Decoder, double)

}  // namespace tuckerstream

// Each level is coded at the scale that its neighbours suggest. docs/codecs.md has the definition.
#include "levels.hpp"

#include <cstdlib>

namespace tuckerstream {
namespace {

constexpr int32_t kOne = 64;       // magnitudes in contexts carry six fractional bits
constexpr int32_t kCap = 1 << 18;  // and saturate here
constexpr int64_t kChunk = 16;     // levels that one flag can skip
constexpr int64_t kMargin = 2;     // zeros either side of a remembered row
constexpr size_t kMaxAxes = 4;     // that give neighbouring rows

// A coded row as later rows see it: saturated levels, and a running mean of magnitudes.
struct Trace {
  int32_t *level, *mean;
};

// What earlier rows and the guides say about each place in the row being coded.
struct Surroundings {
  size_t axes = 0;                               // with an earlier row, nearest axis first
  std::array<Trace, kMaxAxes> near{}, second{};  // one and two rows back
  const int32_t *zeros = nullptr;
  int32_t *guide = nullptr;  // summed magnitudes in the guides
  int32_t guides = 0;
};

int32_t saturated(double level) {
  return static_cast<int32_t>(std::clamp<double>(level, -kCap, kCap));
}

// The contexts of one chunk that do not depend on the row itself, as mean magnitudes.
struct Chunk {
  int32_t up[kChunk], back[kChunk], diagonal[kChunk], second[kChunk], far[kChunk], guide[kChunk];

  Chunk(const Surroundings &around, int64_t first)
      : up{}, back{}, diagonal{}, second{}, far{}, guide{} {
    const auto axes = static_cast<int32_t>(around.axes);
    for (int32_t axis = 0; axis < axes; ++axis) {
      const int32_t *level = around.near[axis].level + first,
                    *mean = around.near[axis].mean + first;
      const int32_t *older = around.second[axis].level + first;
      const int32_t share = kOne / axes, share_up = axis ? 0 : kOne;
      const int32_t share_back = axes == 1 ? kOne : axis ? kOne / (axes - 1) : 0;
      for (int64_t i = 0; i < kChunk; ++i) {
        up[i] += std::abs(level[i]) * share_up;
        back[i] += std::abs(level[i]) * share_back;
        diagonal[i] += (std::abs(level[i - 1]) + std::abs(level[i + 1])) * share >> 1;
        second[i] += std::abs(older[i]) * share;
        far[i] += ((mean[i - 1] + mean[i] + 2 * mean[i + 1]) >> 2) * share >> 6;
      }
    }
    if (around.guides) {
      const int32_t *sum = around.guide + first, share = kOne / 4 / around.guides;
      for (int64_t i = 0; i < kChunk; ++i)
        guide[i] = (sum[i - 1] + 2 * sum[i] + sum[i + 1]) * share;
    }
  }
};

template <class Coder>
uint64_t code_magnitude(Coder &coder, LevelModel &model, int32_t expected, const Features &logs,
                        uint64_t magnitude) {
  if (expected > kCap * (kOne / 2)) return model.huge.code(coder, magnitude);
  const int32_t log = log16(static_cast<uint32_t>(expected) + 1);
  const int shift = std::max(0, (log >> 4) - 6);
  const int scale = shift ? 28 + 4 * std::min(shift - 1, 2) + (log >> 2 & 3) : log >> 2;
  const Features features = logs - log16(static_cast<uint32_t>(expected) + 8);

  uint64_t quotient = 0;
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
bool code_sign(Coder &coder, Weights &weights, const Surroundings &around, const int32_t *own,
               int64_t i, int64_t magnitude, int64_t nearby, bool negative) {
  const int32_t *up = around.axes ? around.near[0].level : around.zeros;
  const int32_t *up2 = around.axes ? around.second[0].level : around.zeros;
  const int32_t *back = around.axes > 1 ? around.near[1].level : around.zeros;
  const int32_t *back2 = around.axes > 2   ? around.near[2].level
                         : around.axes > 1 ? around.second[1].level
                                           : around.zeros;
  const int32_t neighbours[8] = {own[i - 1], own[i - 2], up[i],   up2[i],
                                 up[i - 1],  up[i + 1],  back[i], back2[i]};
  const int64_t spread = (2 * nearby + magnitude * kOne) / 3 + kOne / 4;
  const int64_t gain = (magnitude << 41) / (spread * spread);
  Features features;
  for (int k = 0; k < 8; ++k)
    features[k] = static_cast<int32_t>(std::clamp<int64_t>(neighbours[k] * gain >> 24, -96, 96));
  const int32_t one = logistic(weights.logit(features));
  negative = coder.bit(static_cast<uint32_t>(one), negative);
  weights.learn(features, negative * 65536 - one);
  return negative;
}

// Codes one row and leaves its trace. Returns how many of its levels are not zero.
template <class Coder>
int32_t code_row(Coder &coder, LevelModel &model, const Surroundings &around, Weights *signs,
                 double *row, int64_t first, int64_t last, Trace trace) {
  int32_t filled = 0;
  for (; first < last; first += kChunk) {
    const int64_t count = std::min(kChunk, last - first);
    const Chunk chunk(around, first);

    int32_t activity = 4 * trace.mean[first - 1];
    for (int64_t k = 0; k < count; ++k)
      activity += (chunk.far[k] + chunk.up[k] + chunk.back[k] + chunk.guide[k]) >> 1;
    if (activity < 2 * kOne) {
      const bool any = Coder::kWrites && std::any_of(row + first, row + first + count,
                                                     [](double v) { return v != 0; });
      if (!model.chunk[log16(static_cast<uint32_t>(activity) + 1) >> 2].code(coder, any)) {
        for (int64_t k = 0; k < count; ++k)
          trace.level[first + k] = 0, trace.mean[first + k] = chunk.far[k] >> 1;
        continue;
      }
    }

    for (int64_t k = 0, i = first; k < count; ++k, ++i) {
      const int32_t left = i ? std::abs(trace.level[i - 1]) * kOne : chunk.up[k];
      const int32_t left2 = i > 1 ? std::abs(trace.level[i - 2]) * kOne : left;
      const int32_t behind = i ? trace.mean[i - 1] : chunk.far[k];
      const bool alone = !around.axes;
      const int32_t up = alone ? left : chunk.up[k], back = alone ? left2 : chunk.back[k];
      const int32_t diagonal = alone ? behind : chunk.diagonal[k];
      const int32_t second = alone ? left2 : (left2 + chunk.second[k]) >> 1;
      const int32_t far = alone ? behind : (3 * behind + 5 * chunk.far[k]) >> 3;
      const int32_t near = (4 * (left + up + back) + 3 * diagonal + second) >> 4;
      const int32_t guide = around.guides ? chunk.guide[k] : far;
      const int32_t expected = (model.local * near + (7 - model.local) * far + guide) >> 3;
      const int32_t contexts[8] = {near, far, guide, left, up, back, diagonal, second};
      Features logs;
      for (int c = 0; c < 8; ++c)
        logs[c] = log16(static_cast<uint32_t>(contexts[c] + (expected >> 2) + 8));

      const uint64_t magnitude =
          code_magnitude(coder, model, expected, logs, static_cast<uint64_t>(std::fabs(row[i])));
      const auto level = static_cast<int32_t>(std::min<uint64_t>(magnitude, kCap));
      bool negative = row[i] < 0;
      if (magnitude) {
        negative = signs ? code_sign(coder, *signs, around, trace.level, i, level, near, negative)
                         : coder.raw(1, negative);
        if (!Coder::kWrites)
          row[i] = negative ? -static_cast<double>(magnitude) : static_cast<double>(magnitude);
        ++filled;
      }
      trace.level[i] = negative ? -level : level;
      trace.mean[i] = i || !alone ? (3 * far + level * kOne) >> 2 : level * kOne;
    }
  }
  return filled;
}

TUCKERSTREAM_VECTORISED int32_t code_span(Encoder &coder, LevelModel &model,
                                          const Surroundings &around, Weights *signs, double *row,
                                          int64_t first, int64_t last, Trace trace) {
  return code_row(coder, model, around, signs, row, first, last, trace);
}

TUCKERSTREAM_VECTORISED int32_t code_span(Decoder &coder, LevelModel &model,
                                          const Surroundings &around, Weights *signs, double *row,
                                          int64_t first, int64_t last, Trace trace) {
  return code_row(coder, model, around, signs, row, first, last, trace);
}

int64_t guide_index(int64_t index, int halvings, int64_t length) {
  return std::min(halvings >= 0 ? index >> halvings : index << -halvings, length - 1);
}

int64_t guide_row(const Guide &guide, const Shape &index) {
  int64_t row = 0;
  for (size_t axis = 0; axis < index.size(); ++axis)
    row = row * guide.box->shape[axis] +
          guide_index(index[axis], guide.halvings[axis], guide.box->shape[axis]);
  return row;
}

TUCKERSTREAM_VECTORISED void add_guide(const double *row, int64_t length, int halvings,
                                       int32_t *sum, int64_t width) {
  const int64_t direct = halvings ? 0 : std::min(length, width);
  for (int64_t i = 0; i < direct; ++i) sum[i] += std::abs(saturated(row[i]));
  for (int64_t i = direct; i < width; ++i)
    sum[i] += std::abs(saturated(row[guide_index(i, halvings, length)]));
}

TUCKERSTREAM_VECTORISED bool any_level(const double *row, int64_t width) {
  int64_t count = 0;
  for (int64_t i = 0; i < width; ++i) count += row[i] != 0;
  return count;
}

// The traces of as many recent rows as can still be neighbours.
class History {
 public:
  History(int64_t rows, int64_t width)
      : rows_(rows),
        pitch_(width + kMargin),
        cells_(2 * (rows + 1) * pitch_ + kChunk + 2 * kMargin) {}
  Trace of(int64_t row) { return slot(row % rows_); }
  Trace blank() { return slot(rows_); }

 private:
  Trace slot(int64_t index) {
    int32_t *level = cells_.data() + kMargin + 2 * index * pitch_;
    return {level, level + pitch_};
  }
  int64_t rows_, pitch_;
  std::vector<int32_t> cells_;
};

}  // namespace

LevelModel::LevelModel(int32_t local_weight) : local(local_weight) {
  // Start from a geometric distribution, where the odds of going on equal the mean.
  for (int scale = 0; scale < kScales; ++scale) {
    const int quarter_octaves = (scale < 28 ? scale : 24 + scale % 4) - 24;
    for (int place = 0; place < kPlaces; ++place)
      more[scale][place] =
          Bias(44 * (place ? std::max(quarter_octaves, -8) - 2 : quarter_octaves + 2));
  }
}

template <class Coder>
std::vector<int32_t> code_levels(Coder &coder, LevelModel &model, const Box &box, int signs,
                                 const std::vector<Guide> &guides) {
  const int64_t rows = box.rows(), width = box.width();
  std::vector<int32_t> filled(rows);
  bool any = false;
  for (int64_t row = 0; Coder::kWrites && row < rows && !any; ++row)
    any = any_level(box.row(row), width);
  coder.expect(1);
  if (!model.any.code(coder, any)) return filled;

  Shape index(box.shape.size() - 1, 0), axes, distance;
  for (int64_t axis = static_cast<int64_t>(index.size()), apart = 1; axis-- > 0;
       apart *= box.shape[axis])
    if (box.shape[axis] > 1 && axes.size() < kMaxAxes)
      axes.push_back(axis), distance.push_back(apart);
  History history(axes.empty() ? 1 : std::min(rows, 2 * distance.back() + 1), width);
  const auto trace_of = [&](int64_t row) {
    return filled[row] ? history.of(row) : history.blank();
  };
  std::vector<int32_t> guide_sum(guides.empty() ? 0 : width + kChunk + 2 * kMargin);

  for (int64_t row = 0; row < rows; ++row) {
    Surroundings around;
    int64_t nearby = 0, guided = 0;
    for (size_t k = 0; k < axes.size(); ++k) {
      if (!index[axes[k]]) continue;
      const int64_t near = row - distance[k],
                    second = index[axes[k]] > 1 ? near - distance[k] : near;
      around.near[around.axes] = trace_of(near);
      around.second[around.axes++] = trace_of(second);
      nearby += 2 * int64_t{filled[near]} + filled[second];
    }
    for (const Guide &guide : guides) guided += (*guide.filled)[guide_row(guide, index)];

    double *levels = box.row(row);
    const int64_t context = std::min<int64_t>(
        log16(static_cast<uint32_t>(std::min<int64_t>(nearby, 1 << 20)) + 1) >> 3, 22);
    Bias &occupied = model.row[8 * (around.axes ? context : 23) + std::min(bit_length(guided), 7)];
    coder.expect(1);
    if (occupied.code(coder, Coder::kWrites && any_level(levels, width))) {
      around.zeros = history.blank().level;
      if (!guides.empty()) {
        std::fill(guide_sum.begin(), guide_sum.end(), 0);
        around.guide = guide_sum.data() + kMargin;
        around.guides = static_cast<int32_t>(guides.size());
      }
      for (const Guide &guide : guides)
        if (const int64_t source = guide_row(guide, index); (*guide.filled)[source])
          add_guide(guide.box->row(source), guide.box->width(), guide.halvings.back(), around.guide,
                    width);
      int64_t count = 0;
      for (int64_t first = 0, span = 256 * kChunk; first < width; first += span) {
        coder.expect(std::min(span, width) + 1);
        count +=
            code_span(coder, model, around, signs == kRandomSigns ? nullptr : &model.sign[signs],
                      levels, first, std::min(first + span, width), history.of(row));
      }
      filled[row] = static_cast<int32_t>(std::min<int64_t>(count, kCap));
    }
    for (size_t axis = index.size(); axis-- > 0 && ++index[axis] == box.shape[axis];)
      index[axis] = 0;
  }
  return filled;
}

template std::vector<int32_t> code_levels(Encoder &, LevelModel &, const Box &, int,
                                          const std::vector<Guide> &);
template std::vector<int32_t> code_levels(Decoder &, LevelModel &, const Box &, int,
                                          const std::vector<Guide> &);

}  // namespace tuckerstream

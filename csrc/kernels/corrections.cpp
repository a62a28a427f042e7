// Making corrected payloads, and the logarithms that their base may hold.
#include "corrections_layer.hpp"
#include "pages.hpp"

namespace tuckerstream {
namespace {

constexpr int64_t kPerPiece = 1 << 12;  // corrections after which a piece ends
// Some readers pay for all steps at each read. So they are asked for half of them, or for more
// where that takes little memory.
constexpr int64_t kCellsAtOnce = 1 << 23, kMostStepsAtOnce = 32;
constexpr double kFinestInSingles = 1e-4;  // relative error for which float holds a logarithm

// Takes the corrections layer by layer, and ends with all that goes before the base.
template <class Cell>
class PayloadMaker {
 public:
  CorrectedHeader<Cell> header;

  PayloadMaker(const Opening &opening, const Shape &shape) {
    static_cast<Opening &>(header) = opening, header.lay_out(shape);
  }

  void add(const LayerRules<Cell> &rules, std::vector<Correction<Cell>> &corrections) {
    LayerRules<Cell> &stored = header.rules[layer_] = rules;
    if (corrections.empty() && layer_) {  // they are not used, and repeating them is cheapest
      const auto &before = header.rules[layer_ - (layer_ < header.layers ? 1 : header.layers)];
      stored.delta_code = before.delta_code, stored.ratio_code = before.ratio_code;
    }
    ++layer_;
    size_t next = 0;
    for (int64_t first = 0; first < header.cells; first += header.span) {
      const size_t start = next;
      next = model_.code_span(encoder_, corrections, start, first,
                              std::min(first + header.span, header.cells));
      ++spans_, in_piece_ += static_cast<int64_t>(next - start);
      if (in_piece_ >= kPerPiece) end_piece();
    }
  }

  Bytes finish() {
    if (spans_) end_piece();
    Encoder encoder(header.codec);
    HeaderModel model(INT64_MAX / 4);
    model.code_opening(encoder, header), model.code_rest(encoder, header);
    Bytes payload = encoder.finish();
    payload.insert(payload.end(), pieces_.begin(), pieces_.end());
    return payload;
  }

 private:
  void end_piece() {
    const Bytes piece = in_piece_ ? encoder_.finish() : Bytes();
    header.pieces.push_back({spans_, static_cast<int64_t>(piece.size())});
    pieces_.insert(pieces_.end(), piece.begin(), piece.end());
    encoder_ = Encoder(kCorrected), model_ = {}, spans_ = in_piece_ = 0;
  }

  Encoder encoder_{kCorrected};
  CorrectionModel model_;
  Bytes pieces_;
  int64_t layer_ = 0, spans_ = 0, in_piece_ = 0;
};

// Some steps against their base. There is a bound for each layer, and under kLayered a scale.
struct Task {
  Opening opening;
  Span base;
  const Shape &shape;
  double marker, unit;
  const std::vector<const void *> &steps;
  const std::vector<CellBound> &bounds;
  const std::vector<double> &scales;
};

template <class Cell>
Correcting correct_steps(const Task &task) {
  const Shape &shape = task.shape;
  const bool layered = task.opening.codec == kLayered;
  const int64_t cells = volume(shape) / shape[0];
  const int64_t at_once =
      std::min({std::max(kCellsAtOnce / cells, (shape[0] + 1) / 2), kMostStepsAtOnce, shape[0]});
  const auto reader = open_base(task.base, task.opening, shape, sizeof(Cell) == 4);
  const Pages<Cell> values = pages<Cell>(at_once * cells);
  const auto marker = static_cast<Cell>(task.marker);
  const Cell beside_marker =
      std::isfinite(marker) ? std::nextafter(marker, Cell(marker == 0)) : marker;
  Selection selection = everything(shape);
  PayloadMaker<Cell> maker(task.opening, shape);
  LayerCorrector<Cell> corrector(layered);
  Correcting result;
  for (int64_t t = 0; t < shape[0]; ++t) {
    if (t % at_once == 0) {
      selection[0].clear();
      for (int64_t k = t; k < std::min(t + at_once, shape[0]); ++k) selection[0].push_back(k);
      read_uncorrected(*reader, task.opening, selection,
                       {{values.get(), sizeof(Cell) == 4}, selection});
    }
    for (int64_t first = 0; first < cells; first += maker.header.cells) {
      const CellBound &bound = task.bounds.at(result.errors.size());
      const auto scale = static_cast<Cell>(layered ? task.scales.at(result.errors.size()) : 1);
      const double unit = layered ? std::clamp(bound.rms, 0x1p-1000, 0x1p1000) : task.unit;
      Cell *base = &values[t % at_once * cells + first];
      if (scale != 1) vectorised<scale_cells<Cell>>(base, maker.header.cells, scale);
      corrector.correct({bound, marker, beside_marker, 1 / unit},
                        static_cast<const Cell *>(task.steps[t]) + first, base, maker.header.cells);
      corrector.rules.scale = scale;
      maker.add(corrector.rules, corrector.corrections);
      result.errors.push_back(layered ? corrector.share_of_norm() : corrector.error());
    }
  }
  result.payload = maker.finish();
  return result;
}

template <class Cell>
Bytes shifts_alone(const Opening &opening, const Shape &shape,
                   const std::vector<std::pair<int64_t, int64_t>> &shifts) {
  PayloadMaker<Cell> maker(opening, shape);
  std::vector<Correction<Cell>> none;
  for (int64_t t = 0; t < shape[0]; ++t) {
    LayerRules<Cell> rules;
    rules.shift = {shifts.at(t).first, shifts.at(t).second, false};
    maker.add(rules, none);
  }
  return maker.finish();
}

Opening opening_for(Codec codec, size_t base_bytes, bool shifted) {
  Opening opening;
  opening.codec = codec, opening.base_bytes = static_cast<int64_t>(base_bytes);
  opening.shifted = shifted;
  return opening;
}

// By a series, which vectorises. It only has to come close, since corrections follow.
template <class Work, class Cell, class Real>
void compand_all(const Cell *cells, int64_t count, int64_t knee, Real *out) {
  using Bits = BitsOf<Work>;
  constexpr int kMantissa = std::numeric_limits<Work>::digits - 1;
  constexpr auto kLn2 = Work(0.6931471805599453), kWhole = Work(Bits{1} << kMantissa);
  constexpr Work kMost = std::numeric_limits<Work>::max();
  const Work first = std::ldexp(Work{1}, static_cast<int>(-knee / 2));
  const Work second = std::ldexp(Work{1}, static_cast<int>(knee / 2 - knee));
  for (int64_t i = 0; i < count; ++i) {
    const Work scaled = std::fabs(cells[i] * first * second);
    const Work size = scaled < kMost ? scaled : kMost;  // also for a missing cell's NaN
    const Bits octaves = (bits_of(size) - bits_of(Work(0.7071067811865476))) >> kMantissa;
    const Work mantissa = from_bits<Work>(bits_of(size) - (octaves << kMantissa));
    const Work z = (mantissa - 1) / (mantissa + 1), zz = z * z;
    const Work rest =
        z *
        (2 + zz * (Work(2. / 3) + zz * (Work(2. / 5) + zz * (Work(2. / 7) + zz * Work(2. / 9)))));
    const Work whole = from_bits<Work>(octaves | bits_of(kWhole)) - kWhole;
    const Work value = size > 1 ? 1 + whole * kLn2 + rest : size;
    out[i] = static_cast<Real>(std::copysign(value, Work{cells[i]}));
  }
}

}  // namespace

void compand(const void *cells, bool float32, int64_t count, int64_t knee, Cells out) {
  const auto from = [&](const auto *values) {
    using Cell = std::decay_t<decltype(*values)>;
    if (!out.float32)
      return vectorised<compand_all<double, Cell, double>>(values, count, knee,
                                                           static_cast<double *>(out.data));
    auto *singles = static_cast<float *>(out.data);
    if (knee < -kMaxSingleKnee)  // the scaled cells may leave the range of float
      return vectorised<compand_all<double, Cell, float>>(values, count, knee, singles);
    vectorised<compand_all<Cell, Cell, float>>(values, count, knee, singles);
  };
  float32 ? from(static_cast<const float *>(cells)) : from(static_cast<const double *>(cells));
}

Correcting correct(Span base, const Shape &shape, bool float32, std::optional<int64_t> knee,
                   double marker, const std::vector<const void *> &steps,
                   const std::vector<CellBound> &bounds, double unit) {
  Opening opening = opening_for(kCorrectedV2, base.size, bounds.at(0).keep_sum);
  opening.knee = knee;
  opening.single = knee && float32 && std::abs(*knee) <= kMaxSingleKnee &&
                   bounds[0].relative >= kFinestInSingles;
  if (!opening.single && !opening.shifted && volume(shape) / shape[0] <= kSpan)
    opening.codec = kCorrected;  // which is a few bytes shorter
  const Task task{opening, base, shape, marker, unit, steps, bounds, {}};
  return float32 ? correct_steps<float>(task) : correct_steps<double>(task);
}

Correcting correct_layers(Span base, const Shape &shape, bool float32, LayerAxes axes,
                          double marker, const std::vector<const void *> &steps,
                          const std::vector<CellBound> &bounds, const std::vector<double> &scales) {
  Opening opening = opening_for(kLayered, base.size, bounds.at(0).keep_sum);
  opening.axes = axes;
  uint64_t mantissas = uint64_t{1} << 52;
  for (const double scale : scales) mantissas |= bits_of(scale);
  opening.scale_digits = 52 - __builtin_ctzll(mantissas);
  const Task task{opening, base, shape, marker, 1, steps, bounds, scales};
  return float32 ? correct_steps<float>(task) : correct_steps<double>(task);
}

Bytes shift_steps(int64_t base_bytes, const Shape &shape, bool float32,
                  const std::vector<std::pair<int64_t, int64_t>> &shifts) {
  const Opening opening = opening_for(kCorrectedV2, base_bytes, true);
  return float32 ? shifts_alone<float>(opening, shape, shifts)
                 : shifts_alone<double>(opening, shape, shifts);
}

}  // namespace tuckerstream

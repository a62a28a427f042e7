// Reading a corrected segment.
#include "corrected.hpp"

#include <deque>

namespace tuckerstream {
namespace {

// Companded values are linear up to ±1, and logarithms beyond.
template <class Cell>
void expand(const double *values, int64_t count, double knee, Cell *out) {
  const double unit = std::ldexp(1.0, static_cast<int>(knee));
  for (int64_t i = 0; i < count; ++i) {
    const double size = std::fabs(values[i]), large = exponential(size - 1, knee);
    out[i] = finite_cell<Cell>(std::copysign(size > 1 ? large : size * unit, values[i]));
  }
}

template <class Cell>
void settle(Cell *values, int64_t count, const StepRules<Cell> rules) {
  const double least = half_octave_start(rules.snap);
  for (int64_t i = 0; i < count; ++i) values[i] = rules.settled(values[i], least);
}

// Leaves the pieces and the base in `payload`.
template <class Cell>
CorrectedHeader<Cell> take_header(Span &payload, int64_t steps) {
  CorrectedHeader<Cell> header;
  header.rules.resize(steps);
  Decoder decoder(kCorrected, payload.data, payload.size);
  code_header(decoder, header, static_cast<int64_t>(payload.size));
  payload.take(decoder.position());
  return header;
}

template <class Cell>
std::pair<Span, bool> skip_to_base(Span payload, int64_t steps) {
  const CorrectedHeader<Cell> header = take_header<Cell>(payload, steps);
  for (const auto &piece : header.pieces) payload.take(piece.bytes);
  return {payload, header.knee.has_value()};
}

template <class Cell>
class CorrectedReader final : public Reader {
 public:
  CorrectedReader(Span payload, const Shape &shape)
      : header_(take_header<Cell>(payload, shape[0])),
        shape_(shape),
        cells_(volume(shape) / shape[0]),
        decoded_(header_.pieces.size()) {
    for (const auto &piece : header_.pieces) {
      for (int64_t t = 0; t < piece.steps; ++t) places_.emplace_back(spans_.size(), t);
      spans_.push_back(payload.take(piece.bytes));
    }
    require(payload.size && payload.data[0] != kCorrected, "its corrections have no base");
    base_ = open_reader(payload, shape, sizeof(Cell) == 4 && !header_.knee);
  }

  void read(const Selection &selection, const Steps &out) override {
    require(out.width() == sizeof(Cell), "corrections are not of the type that is read");
    read_uncorrected(*base_, header_.knee, selection, out);
    const int64_t count = cells_in_step(selection);
    std::vector<std::pair<int64_t, Cell>> changes;
    for (size_t k = 0; k < selection[0].size(); ++k) {
      const int64_t t = selection[0][k];
      Cell *values = static_cast<Cell *>(out.data[k]);
      const StepRules<Cell> &rules = header_.rules[t], none;
      changes.clear();
      for (const Correction<Cell> &one : corrections(t))
        if (const int64_t place = count == cells_ ? one.cell : place_of(one.cell, selection);
            place >= 0)
          changes.emplace_back(place, rules.corrected(values[place], one));
      if (rules.snap || rules.lowest != none.lowest || rules.highest != none.highest)
        vectorised<settle<Cell>>(values, count, rules);
      for (const auto &[place, value] : changes) values[place] = value;
    }
  }

  int64_t bytes() const override { return bytes_ + base_->bytes(); }

 private:
  using Piece = std::vector<std::vector<Correction<Cell>>>;

  // Where a cell of the step lies among the selected ones, or -1.
  int64_t place_of(int64_t cell, const Selection &selection) const {
    int64_t place = 0, stride = 1;
    for (size_t axis = shape_.size(); --axis > 0; cell /= shape_[axis]) {
      const Shape &positions = selection[axis];
      const auto found = std::lower_bound(positions.begin(), positions.end(), cell % shape_[axis]);
      if (found == positions.end() || *found != cell % shape_[axis]) return -1;
      place += (found - positions.begin()) * stride,
          stride *= static_cast<int64_t>(positions.size());
    }
    return place;
  }

  const std::vector<Correction<Cell>> &corrections(int64_t t) {
    const size_t number = places_[t].first;
    return decoded_[number].get([&] {
      Piece piece(header_.pieces[number].steps);
      if (!spans_[number].size) return piece;
      Decoder decoder(kCorrected, spans_[number].data, spans_[number].size);
      const auto model = std::make_unique<CorrectionModel>();
      for (auto &step : piece) {
        model->code_step(decoder, step, cells_);
        bytes_ += static_cast<int64_t>(step.capacity() * sizeof step[0]);
      }
      decoder.finish();
      return piece;
    })[places_[t].second];
  }

  CorrectedHeader<Cell> header_;
  Shape shape_;
  int64_t cells_;
  std::deque<Lazy<Piece>> decoded_;
  std::vector<Span> spans_;
  std::vector<std::pair<size_t, int64_t>> places_;  // per step: its piece, and its place in that
  std::unique_ptr<Reader> base_;
  std::atomic<int64_t> bytes_{0};
};

}  // namespace

void read_uncorrected(Reader &base, std::optional<int64_t> knee, const Selection &selection,
                      const Steps &out) {
  if (!knee) return base.read(selection, out);
  const int64_t count = cells_in_step(selection);
  const auto octave = static_cast<double>(*knee);
  const std::unique_ptr<double[]> companded(new double[cells_in(selection)]);
  base.read(selection, {{companded.get(), false}, selection});
  for (size_t k = 0; k < out.data.size(); ++k) {
    const double *values = companded.get() + static_cast<int64_t>(k) * count;
    out.float32
        ? vectorised<expand<float>>(values, count, octave, static_cast<float *>(out.data[k]))
        : vectorised<expand<double>>(values, count, octave, static_cast<double *>(out.data[k]));
  }
}

std::pair<Span, bool> base_of(Span payload, int64_t steps, bool float32) {
  return float32 ? skip_to_base<float>(payload, steps) : skip_to_base<double>(payload, steps);
}

std::unique_ptr<Reader> open_corrected(Span payload, const Shape &shape, bool float32) {
  if (float32) return std::make_unique<CorrectedReader<float>>(payload, shape);
  return std::make_unique<CorrectedReader<double>>(payload, shape);
}

}  // namespace tuckerstream

// Reading a corrected segment.
#include "corrected.hpp"

#include <deque>

namespace tuckerstream {
namespace {

// Companded values are linear up to ±1, and logarithms beyond. Doubles change in place.
template <class Cell>
void expand(const double *values, int64_t count, double knee, Cell *out) {
  const double unit = std::ldexp(1.0, static_cast<int>(knee));
  if constexpr (sizeof(Cell) == 8) values = out;
  for (int64_t i = 0; i < count; ++i) {
    const double size = std::fabs(values[i]), large = exponential(size - 1, knee);
    out[i] = finite_cell<Cell>(std::copysign(size > 1 ? large : size * unit, values[i]));
  }
}

// The same in float, by a shorter series.
void expand_singles(float *values, int64_t count, int knee) {
  constexpr float kRound = 0x1.8p23f, kLn2 = 0.6931472f, kMost = std::numeric_limits<float>::max();
  const float unit = std::ldexp(1.0f, knee);
  const auto most_octaves = static_cast<float>(128 - knee);
  for (int64_t i = 0; i < count; ++i) {
    const float size = std::fabs(values[i]);
    const float octaves = std::min((size - 1) * 1.442695f, most_octaves);
    const float whole = (octaves + kRound) - kRound, x = (octaves - whole) * kLn2;
    const float series =
        1 +
        x * (1 + x * (0.5f + x * (1 / 6.f + x * (1 / 24.f + x * (1 / 120.f + x * (1 / 720.f))))));
    // Half the power of two, which is always in range.
    const auto bits = static_cast<uint32_t>(static_cast<int32_t>(whole) + knee + 126) << 23;
    const float power = from_bits<float>(bits);
    values[i] =
        std::copysign(size > 1 ? std::min(2 * series * power, kMost) : size * unit, values[i]);
  }
}

template <class Cell>
void settle(Cell *values, int64_t count, const Settling<Cell> settling) {
  for (int64_t i = 0; i < count; ++i) values[i] = settling.settled(values[i]);
}

template <class Cell>
void swap_middle(const Cell *from, const std::array<int64_t, 4> &shape, Cell *out) {
  constexpr int64_t kSide = 16;  // of the squares that are transposed while they are in cache
  const auto [outer, rows, columns, run] = shape;
  for (int64_t k = 0; k < outer; ++k, from += rows * columns * run, out += rows * columns * run) {
    if (run > 1) {
      for (int64_t j = 0; j < columns; ++j)
        for (int64_t i = 0; i < rows; ++i)
          std::copy_n(from + (i * columns + j) * run, run, out + (j * rows + i) * run);
      continue;
    }
    for (int64_t left = 0; left < columns; left += kSide) {
      for (int64_t top = 0; top < rows; top += kSide) {
        const int64_t high = std::min(kSide, rows - top), wide = std::min(kSide, columns - left);
        Cell square[kSide][kSide];
        for (int64_t i = 0; i < high; ++i)
          for (int64_t j = 0; j < wide; ++j) square[j][i] = from[(top + i) * columns + left + j];
        for (int64_t j = 0; j < wide; ++j)
          for (int64_t i = 0; i < high; ++i) out[(left + j) * rows + top + i] = square[j][i];
      }
    }
  }
}

bool is_corrected(uint8_t codec) {
  return codec == kCorrected || codec == kCorrectedV2 || codec == kLayered;
}

// A shape or a selection of the field, in the order of the base.
template <class Axes>
Axes as_in_base(Axes axes, LayerAxes layers) {
  const auto last = axes.begin() + layers.count;
  std::rotate(last, last + layers.passed, last + layers.passed + 1);
  return axes;
}

Decoder header_decoder(Span payload) {
  require(payload.size && is_corrected(payload.data[0]), "the payload has no corrections");
  return {static_cast<Codec>(payload.data[0]), payload.data, payload.size};
}

// Leaves the pieces and the base in `payload`.
template <class Cell>
CorrectedHeader<Cell> take_header(Span &payload, const Shape &shape) {
  Decoder decoder = header_decoder(payload);
  HeaderModel model(static_cast<int64_t>(payload.size));
  CorrectedHeader<Cell> header;
  header.codec = static_cast<Codec>(payload.data[0]);
  model.code_opening(decoder, header);
  const auto [count, passed] = header.axes;
  require(count + passed < static_cast<int64_t>(shape.size()) && (count || !passed),
          "its layers do not fit its shape");
  require(!header.single || (sizeof(Cell) == 4 && std::abs(*header.knee) <= kMaxSingleKnee),
          "its logarithms do not fit its type");
  header.lay_out(as_in_base(shape, header.axes));
  model.code_rest(decoder, header);
  payload.take(decoder.position());
  return header;
}

template <class Cell>
std::pair<Span, bool> skip_to_base(Span payload, int64_t steps) {
  const CorrectedHeader<Cell> header = take_header<Cell>(payload, {steps, 1});
  for (const auto &piece : header.pieces) payload.take(piece.bytes);
  return {payload, header.knee.has_value()};
}

template <class Cell>
std::pair<LayerAxes, std::vector<double>> scales_of(Span payload, const Shape &shape) {
  const CorrectedHeader<Cell> header = take_header<Cell>(payload, shape);
  std::vector<double> scales;
  for (const LayerRules<Cell> &rules : header.rules) scales.push_back(rules.scale);
  return {header.axes, scales};
}

// The positions, in a C-ordered array, of all that a selection has along some of its axes.
Shape offsets_of(const Selection &selection, const Shape &shape, size_t first, size_t end) {
  Shape offsets{0};
  for (size_t axis = first; axis < end; ++axis) {
    Shape longer;
    longer.reserve(offsets.size() * selection[axis].size());
    for (const int64_t offset : offsets)
      for (const int64_t position : selection[axis])
        longer.push_back(offset * shape[axis] + position);
    offsets.swap(longer);
  }
  return offsets;
}

// The cells that are selected in each layer, as lines that have the same positions.
struct Lines {
  Shape starts{0};
  const Shape *positions = nullptr;  // null if there are no gaps in a line
  int64_t count = 1, reach = 1;      // of a line: its cells, and its length with the gaps

  Lines(const Selection &selection, const Shape &shape, size_t first) {
    size_t axis = shape.size();
    if (axis == first) return;
    while (--axis > first && static_cast<int64_t>(selection[axis].size()) == shape[axis])
      count *= shape[axis];
    const Shape &along = selection[axis];
    const int64_t extent = along.back() - along[0] + 1;
    const bool has_gaps = extent != static_cast<int64_t>(along.size());
    if (has_gaps && count > 1) {  // whole axes are the lines
      starts = offsets_of(selection, shape, first, axis + 1), reach = count;
      for (int64_t &start : starts) start *= count;
      return;
    }
    starts = offsets_of(selection, shape, first, axis);
    for (int64_t &start : starts) start = (start * shape[axis] + along[0]) * count;
    reach = count * extent, count *= static_cast<int64_t>(along.size());
    if (has_gaps) positions = &along;
  }

  // Among the selected cells of a line, the place of the one so far from its start, or -1.
  int64_t place_of(int64_t distance) const {
    if (!positions) return distance;
    const int64_t position = positions->front() + distance;
    const auto found = std::lower_bound(positions->begin(), positions->end(), position);
    return *found == position ? found - positions->begin() : -1;
  }
};

template <class Cell>
class CorrectedReader final : public Reader {
 public:
  CorrectedReader(Span payload, const Shape &shape)
      : header_(take_header<Cell>(payload, shape)),
        shape_(as_in_base(shape, header_.axes)),
        decoded_(header_.pieces.size()),
        bytes_(static_cast<int64_t>(header_.rules.size() * sizeof header_.rules[0])) {
    for (const auto &piece : header_.pieces) {
      first_spans_.push_back(first_spans_.back() + piece.spans);
      pieces_.push_back(payload.take(piece.bytes));
    }
    require(header_.codec == kCorrected || header_.base_bytes == static_cast<int64_t>(payload.size),
            "the payload's length does not fit its content");
    base_ = open_base(payload, header_, shape_, sizeof(Cell) == 4);
  }

  void read(const Selection &wanted, const Steps &out) override {
    require(out.width() == sizeof(Cell), "corrections are not of the type that is read");
    const Selection selection = as_in_base(wanted, header_.axes);
    read_uncorrected(*base_, header_, selection, out);
    const Shape layers = offsets_of(selection, shape_, 1, 1 + header_.axes.count);
    const Lines lines(selection, shape_, 1 + header_.axes.count);
    const int64_t cells = cells_in_step(selection), in_layer = cells / layers.size();
    std::vector<Cell> unswapped;
    for (size_t k = 0; k < selection[0].size(); ++k) {
      Cell *values = static_cast<Cell *>(out.data[k]);
      for (size_t n = 0; n < layers.size(); ++n)
        finish_layer(selection[0][k] * header_.layers + layers[n], lines, values + n * in_layer);
      if (!header_.axes.passed) continue;
      unswapped.assign(values, values + cells);
      swap_axes(unswapped.data(), around_layer_axis(selection), out[k]);
    }
  }

  int64_t bytes() const override { return bytes_ + base_->bytes(); }

  // The header gives the base's size, so it is coded again.
  Bytes trimmed(const Region &region) const override {
    const Bytes base = base_->trimmed(as_in_base(region, header_.axes));
    if (base.empty()) return {};
    CorrectedHeader<Cell> header = header_;
    header.base_bytes = static_cast<int64_t>(base.size());
    Encoder encoder(header.codec);
    HeaderModel model(INT64_MAX / 4);
    model.code_opening(encoder, header), model.code_rest(encoder, header);
    Bytes payload = encoder.finish();
    for (const Span piece : pieces_)
      payload.insert(payload.end(), piece.data, piece.data + piece.size);
    payload.insert(payload.end(), base.begin(), base.end());
    return payload;
  }

 private:
  using Corrections = std::vector<Correction<Cell>>;
  struct Piece {
    Corrections all;
    std::vector<size_t> firsts{0};  // of each span, and the end of the last
  };

  // The selected cells before the last axis of layers, along it, passed by it, and after those.
  std::array<int64_t, 4> around_layer_axis(const Selection &selection) const {
    std::array<int64_t, 4> sizes{1, 1, 1, 1};
    const auto [count, passed] = header_.axes;
    for (int64_t axis = 1; axis < static_cast<int64_t>(selection.size()); ++axis)
      sizes[(axis >= count) + (axis > count) + (axis > count + passed)] *=
          static_cast<int64_t>(selection[axis].size());
    return sizes;
  }

  // `layer` counts through all steps.
  void finish_layer(int64_t layer, const Lines &lines, Cell *values) {
    const LayerRules<Cell> &rules = header_.rules[layer];
    const Settling<Cell> settling(rules);
    const int64_t count = lines.count * static_cast<int64_t>(lines.starts.size());
    if (rules.scale != 1) vectorised<scale_cells<Cell>>(values, count, rules.scale);
    std::vector<std::pair<Cell *, Cell>> changes;
    const Correction<Cell> *one = nullptr, *end = nullptr;
    int64_t span = -1;
    Cell *line = values;
    for (const int64_t start : lines.starts) {
      for (int64_t at = start, stop = start + lines.reach; at < stop;) {
        if (span < 0 || at >= (span + 1) * header_.span) {
          span = at / header_.span;
          std::tie(one, end) = corrections(layer * header_.spans_in_layer() + span);
        }
        if (one < end && one->cell < at)
          one = std::partition_point(one, end, [at](const auto &other) { return other.cell < at; });
        for (; one < end && one->cell < stop; ++one)
          if (const int64_t place = lines.place_of(one->cell - start); place >= 0)
            changes.emplace_back(line + place, settling.corrected(line[place], *one));
        at = (span + 1) * header_.span;
      }
      line += lines.count;
    }
    if (!rules.settles_nothing()) vectorised<settle<Cell>>(values, count, settling);
    for (const auto &[cell, value] : changes) *cell = value;
  }

  // `span` counts through all steps.
  std::pair<const Correction<Cell> *, const Correction<Cell> *> corrections(int64_t span) {
    const size_t number =
        std::upper_bound(first_spans_.begin(), first_spans_.end(), span) - first_spans_.begin() - 1;
    if (!pieces_[number].size) return {};
    const Piece &piece = decoded_[number].get([&] { return decode_piece(number); });
    const size_t *firsts = &piece.firsts[span - first_spans_[number]];
    return {piece.all.data() + firsts[0], piece.all.data() + firsts[1]};
  }

  Piece decode_piece(size_t number) {
    Piece piece;
    Decoder decoder(kCorrected, pieces_[number].data, pieces_[number].size);
    const auto model = std::make_unique<CorrectionModel>();
    for (int64_t span = first_spans_[number]; span < first_spans_[number + 1]; ++span) {
      const int64_t first = span % header_.spans_in_layer() * header_.span;
      const int64_t end = std::min(first + header_.span, header_.cells);
      piece.firsts.push_back(model->code_span(decoder, piece.all, piece.all.size(), first, end));
    }
    decoder.finish();
    bytes_ += static_cast<int64_t>(piece.all.capacity() * sizeof piece.all[0] +
                                   piece.firsts.capacity() * sizeof piece.firsts[0]);
    return piece;
  }

  CorrectedHeader<Cell> header_;
  Shape shape_;  // of the base
  std::deque<Lazy<Piece>> decoded_;
  std::vector<Span> pieces_;
  Shape first_spans_{0};  // of each piece, and the end of the last
  std::unique_ptr<Reader> base_;
  std::atomic<int64_t> bytes_;
};

}  // namespace

std::unique_ptr<Reader> open_base(Span base, const Opening &opening, const Shape &shape,
                                  bool float32) {
  require(base.size && base.data[0] != kLayered &&
              (opening.codec == kLayered || !is_corrected(base.data[0])),
          "its corrections have no base");
  return open_reader(base, shape, float32 && (opening.single || !opening.knee));
}

void read_uncorrected(Reader &base, const Opening &opening, const Selection &selection,
                      const Steps &out) {
  const int64_t count = cells_in_step(selection);
  Steps companded = out;
  std::unique_ptr<double[]> wider;
  if (opening.knee && !opening.single && out.float32) {
    wider.reset(new double[cells_in(selection)]), companded.float32 = false;
    for (size_t k = 0; k < out.data.size(); ++k) companded.data[k] = &wider[k * count];
  }
  base.read(selection, companded);
  for (size_t k = 0; opening.knee && k < out.data.size(); ++k) {
    const auto *values = static_cast<const double *>(companded.data[k]);
    const auto knee = static_cast<double>(*opening.knee);
    if (opening.single)
      vectorised<expand_singles>(static_cast<float *>(out.data[k]), count, static_cast<int>(knee));
    else if (out.float32)
      vectorised<expand<float>>(values, count, knee, static_cast<float *>(out.data[k]));
    else
      vectorised<expand<double>>(values, count, knee, static_cast<double *>(out.data[k]));
  }
}

void swap_axes(const void *cells, const std::array<int64_t, 4> &shape, Cells out) {
  out.float32
      ? swap_middle(static_cast<const float *>(cells), shape, static_cast<float *>(out.data))
      : swap_middle(static_cast<const double *>(cells), shape, static_cast<double *>(out.data));
}

std::pair<Span, bool> base_of(Span payload, int64_t steps, bool float32) {
  Decoder decoder = header_decoder(payload);
  Opening opening;
  opening.codec = static_cast<Codec>(payload.data[0]);
  if (opening.codec == kCorrected)
    return float32 ? skip_to_base<float>(payload, steps) : skip_to_base<double>(payload, steps);
  HeaderModel(static_cast<int64_t>(payload.size) - 1).code_opening(decoder, opening);
  payload.take(payload.size - opening.base_bytes);
  return {payload, opening.knee.has_value()};
}

std::pair<LayerAxes, std::vector<double>> layers_of(Span payload, const Shape &shape,
                                                    bool float32) {
  return float32 ? scales_of<float>(payload, shape) : scales_of<double>(payload, shape);
}

std::unique_ptr<Reader> open_corrected(Span payload, const Shape &shape, bool float32) {
  if (float32) return std::make_unique<CorrectedReader<float>>(payload, shape);
  return std::make_unique<CorrectedReader<double>>(payload, shape);
}

}  // namespace tuckerstream

#include "encoder.hpp"

#include <limits>
#include <numeric>

namespace tuckerstream {
namespace {

// Where each line of a tile starts in the step.
void find_lines(const View &step, const Tiling &tiling, const Tile &tile, const char **lines) {
  const size_t last = tile.extents.size() - 1;
  lines[0] = step.data + tile.start[last] * step.strides[tiling.axes[last]];
  int64_t count = 1;
  for (size_t k = 0; k < last; count *= tile.extents[k++]) {
    const int64_t stride = step.strides[tiling.axes[k]];
    for (int64_t line = count; line-- > 0;)
      for (int64_t i = tile.extents[k]; i-- > 0;)
        lines[line * tile.extents[k] + i] = lines[line] + (tile.start[k] + i) * stride;
  }
}

// Copies lines that are strided, or in the other byte order, and points to the copies.
template <size_t kSize>
void make_plain(const char **lines, const Tile &tile, int64_t stride, bool swapped, char *to) {
  for (int64_t line = 0; line < tile.lines; ++line) {
    const char *from = std::exchange(lines[line], to);
    for (int64_t i = 0; i < tile.extents.back(); ++i, to += kSize) {
      std::memcpy(to, from + i * stride, kSize);
      if (swapped) std::reverse(to, to + kSize);
    }
  }
}

template <class Real>
PackedStep projected(const Projector &projector, const TileTransform<Real> &transform,
                     const View &step, int64_t exponent) {
  const Tiling &tiling = projector.tiling;
  const RowKernels<Real> &kernels = row_kernels<Real>();
  const int64_t rows = projector.first_rows.back(), size = tiling.most_rows * kLanes;
  const int64_t stride = step.strides[tiling.lane_axis];
  const bool plain = stride == (step.float32 ? 4 : 8) && !step.swapped;

  PackedStep packed;
  packed.exponent = exponent;
  packed.widths.resize(rows);
  // Room for the widest rows. The pages that stay untouched cost nothing, and are given back.
  packed.data.reset(static_cast<uint8_t *>(std::malloc(rows * kLanes * sizeof(Real))));
  if (!packed.data) throw std::bad_alloc();
  uint8_t *end = packed.data.get();
  Aligned<Real> values(size), spare(size);
  std::vector<const char *> lines(tiling.most_rows);
  std::vector<char> copies(plain ? 0 : size * 8);
  for (int64_t number = 0; number < tiling.count(); ++number) {
    const Tile tile = tiling.tile(number);
    find_lines(step, tiling, tile, lines.data());
    if (!plain)
      (step.float32 ? make_plain<4> : make_plain<8>)(lines.data(), tile, stride, step.swapped,
                                                     copies.data());
    if (tile.extents.back() < tile.pitch()) std::fill_n(values.data(), tile.rows() * kLanes, 0);
    kernels.load(lines.data(), tile.lines, tile.extents.back(), step.float32,
                 std::ldexp(1.0, static_cast<int>(-exponent)), {values.data(), tile.pitch()});
    packed.offsets.push_back(end - packed.data.get());
    packed.squares +=
        kernels.pack(transform.forward(tile, values.data(), spare.data()), tile.rows(),
                     packed.widths.data() + projector.first_rows[number], end);
  }
  packed.offsets.push_back(end - packed.data.get());
  uint8_t *whole = packed.data.release();
  void *shrunk = std::realloc(whole, packed.offsets.back() + 1);
  packed.data.reset(shrunk ? static_cast<uint8_t *>(shrunk) : whole);
  return packed;
}

// Quantises columns in time, and adds up the errors that a decoder would have.
template <class Real>
class Quantiser {
 public:
  Quantiser(const std::vector<double> &time_matrix, const Shape &scale_codes,
            const std::vector<Real> &units, int64_t delta_code)
      : steps_(static_cast<int64_t>(units.size())),
        units_(units),
        analysis_(time_matrix.size()),
        synthesis_(synthesis_matrix<Real>(time_matrix, delta_code)),
        levels_(steps_ * kLanes),
        decoded_(steps_ * kLanes),
        squares_(steps_ * kLanes),
        totals_(steps_) {
    for (int64_t t = 0; t < steps_; ++t) {
      const double scale = step_size(scale_codes[t]);
      const double weight = units[t] / (scale * scale * step_size(delta_code));
      for (int64_t j = 0; j < steps_; ++j)
        analysis_[j * steps_ + t] = static_cast<Real>(time_matrix[t * steps_ + j] * weight);
    }
  }

  // Returns the depth of `levels()`.
  int64_t add(const Real *held) {
    kernels_.multiply({analysis_.data(), steps_}, steps_, steps_, {held, kLanes},
                      {levels_.data(), kLanes});
    const int64_t depth = kernels_.quantise(levels_.data(), steps_);
    kernels_.multiply({synthesis_.data(), steps_}, steps_, depth, {levels_.data(), kLanes},
                      {decoded_.data(), kLanes});
    kernels_.add_squares(held, units_.data(), decoded_.data(), steps_, squares_.data());
    if (++columns_ % kColumnsInSum == 0) carry();
    return depth;
  }

  const Real *levels() const { return levels_.data(); }

  // Since the last call.
  std::vector<double> squares() {
    carry();
    return std::exchange(totals_, std::vector<double>(steps_));
  }

 private:
  static constexpr int64_t kColumnsInSum = 128;  // so that a float sum errs by under 1e-5

  void carry() {
    for (int64_t i = 0; i < steps_ * kLanes; ++i)
      totals_[i / kLanes] += std::exchange(squares_[i], 0);
  }

  const RowKernels<Real> &kernels_ = row_kernels<Real>();
  int64_t steps_, columns_ = 0;
  std::vector<Real> units_, analysis_, synthesis_;
  Aligned<Real> levels_, decoded_, squares_;
  std::vector<double> totals_;
};

template <class Real>
class EncoderOf final : public WindowEncoder {
 public:
  EncoderOf(std::shared_ptr<const Projector> projector,
            std::vector<std::shared_ptr<const PackedStep>> steps, int64_t exponent, int64_t columns)
      : projector_(std::move(projector)),
        steps_(std::move(steps)),
        count_(static_cast<int64_t>(steps_.size())),
        cursors_(count_) {
    header_.exponent = exponent;
    for (const auto &step : steps_) {
      require(static_cast<int64_t>(step->widths.size()) == projector_->first_rows.back(),
              "a step was packed for other tiles");
      units_.push_back(
          static_cast<Real>(std::ldexp(1.0, static_cast<int>(step->exponent - exponent))));
      widths_.push_back(step->widths.data());
    }
    take_sample(std::min(columns, projector_->first_rows.back()));
  }

  int64_t steps() const override { return count_; }

  std::vector<double> gram() const override {
    // In double, since its eigenvalues span more digits than a float has.
    const RowKernels<double> &kernels = row_kernels<double>();
    const int64_t pitch = (count_ + kLanes - 1) / kLanes * kLanes;
    constexpr int64_t kColumns = 4, kTerms = kColumns * kLanes;
    Aligned<double> rows(count_ * kTerms), transposed(kTerms * pitch), part(count_ * pitch);
    std::vector<double> gram(count_ * count_);
    for (int64_t first = 0; first < sampled_; first += kColumns) {
      const int64_t terms = std::min(kColumns, sampled_ - first) * kLanes;
      for (int64_t at = 0; at < terms; at += kLanes)
        for (int64_t t = 0; t < count_; ++t)
          for (int64_t k = 0; k < kLanes; ++k)
            transposed[(at + k) * pitch + t] = rows[t * kTerms + at + k] =
                sample_[(first * kLanes + at) * count_ + t * kLanes + k];
      for (int64_t at = 0; at < count_; at += kLanes)  // the lower triangle
        kernels.multiply({rows.data() + at * kTerms, kTerms}, count_ - at, terms,
                         {transposed.data() + at, pitch}, {part.data() + at * pitch + at, pitch});
      for (int64_t t = 0; t < count_; ++t)
        for (int64_t s = 0; s <= t; ++s) gram[t * count_ + s] += part[t * pitch + s];
    }
    for (int64_t t = 0; t < count_; ++t)
      for (int64_t s = 0; s <= t; ++s)
        gram[s * count_ + t] = gram[t * count_ + s] *= gain() * units_[t] * units_[s];
    return gram;
  }

  Outcome trial(const std::vector<double> &columns, const Shape &scale_codes,
                int64_t delta_code) const override {
    require(static_cast<int64_t>(scale_codes.size()) == count_ &&
                static_cast<int64_t>(columns.size()) == count_ * count_,
            "the time factor does not fit the steps");
    Quantiser<Real> quantiser(time_matrix(columns, scale_codes), scale_codes, units_, delta_code);
    Outcome outcome;
    for (int64_t k = 0; k < sampled_; ++k) {
      const int64_t depth = quantiser.add(sample_.data() + k * count_ * kLanes);
      outcome.bits += gain() * kernels_.rough_bits(quantiser.levels(), depth);
    }
    outcome.squares = quantiser.squares();
    for (double &square : outcome.squares) square *= gain();
    return outcome;
  }

  int64_t begin(StoredFactor time, Shape scale_codes, int64_t tiles_in_group) override {
    require(static_cast<int64_t>(scale_codes.size()) == count_ && is_square(time, count_),
            "the time factor does not fit the steps");
    header_.tiling = projector_->tiling;
    header_.time = std::move(time), header_.scale_codes = std::move(scale_codes);
    header_.tiles_in_group = std::clamp<int64_t>(tiles_in_group, 1, header_.tiling.count());
    header_.groups.resize((header_.tiling.count() - 1) / header_.tiles_in_group + 1);
    time_ = time_matrix(restored(header_.time, count_), header_.scale_codes);
    pieces_.assign(1 + header_.groups.size(), {});
    sample_ = {}, sampled_ = 0, tables_.reset();
    return static_cast<int64_t>(header_.groups.size());
  }

  std::vector<double> encode(const Shape &groups, int64_t delta_code, int64_t counted) override {
    Quantiser<Real> quantiser(time_, header_.scale_codes, units_, delta_code);
    std::vector<double> squares;
    std::vector<int64_t> counts(tables_ ? 0 : kContexts << kTokenBits);
    std::vector<std::vector<int32_t>> waiting;  // the symbols of the groups that are counted
    for (size_t k = 0; k < groups.size(); ++k) {
      header_.groups.at(groups[k]).delta_code = delta_code;
      const bool codable = model(groups[k], quantiser);
      for (const double square : quantiser.squares())
        squares.push_back(codable ? square : std::numeric_limits<double>::infinity());
      if (!codable) used_ = 0;
      if (tables_) {
        append_words(groups[k], symbols_.data(), used_);
        continue;
      }
      waiting.emplace_back(symbols_.begin(), symbols_.begin() + used_);
      for (const int32_t symbol : waiting.back()) ++counts[symbol & ((1 << kRawShift) - 1)];
      if (static_cast<int64_t>(k + 1) < counted && k + 1 < groups.size()) continue;
      tables_.emplace(header_.leanings = leanings_for(counts));
      for (size_t i = 0; i <= k; ++i)
        append_words(groups[i], waiting[i].data(), static_cast<int64_t>(waiting[i].size()));
      waiting = {};
    }
    return squares;
  }

  std::vector<Bytes> finish() override {
    steps_ = {};
    Encoder encoder(kTiled);
    code_header(encoder, header_, INT64_MAX / 4);
    pieces_.at(0) = encoder.finish();
    return std::move(pieces_);
  }

 private:
  double gain() const {
    return static_cast<double>(projector_->first_rows.back()) / static_cast<double>(sampled_);
  }

  void seek(int64_t tile) {
    for (int64_t t = 0; t < count_; ++t)
      cursors_[t] = steps_[t]->data.get() + steps_[t]->offsets[tile];
  }

  // One column from each of `columns` equal stretches, at a place that the golden ratio scatters.
  void take_sample(int64_t columns) {
    const Shape &first_rows = projector_->first_rows;
    const int64_t rows = first_rows.back();
    sampled_ = columns;
    sample_.resize(columns * count_ * kLanes);
    for (int64_t k = 0, tile = -1, at = 0; k < columns; ++k) {
      const int64_t first = k * rows / columns, stretch = (k + 1) * rows / columns - first;
      const uint64_t scattered = static_cast<uint32_t>((k + 1) * 0x9E3779B9u);
      const int64_t row = first + static_cast<int64_t>(scattered * stretch >> 32);
      if (row >= first_rows[tile + 1]) {
        while (row >= first_rows[tile + 1]) ++tile;
        seek(tile), at = first_rows[tile];
      }
      for (int64_t t = 0; t < count_; ++t)
        cursors_[t] += kLanes * std::accumulate(widths_[t] + at, widths_[t] + row, 0);
      kernels_.unpack(widths_.data(), row, cursors_.data(), count_,
                      sample_.data() + k * count_ * kLanes);
      at = row + 1;
    }
  }

  // Quantises a group into its side stream and `symbols_`.
  bool model(int64_t group, Quantiser<Real> &quantiser) {
    const Tiling &tiling = header_.tiling;
    Encoder side(kTiled);
    AdaptiveNumber escapes;
    Columns columns(count_);
    Aligned<Real> held(count_ * kLanes);
    bool codable = true;
    used_ = 0;
    const int64_t first = group * header_.tiles_in_group;
    for (int64_t number = first; number < std::min(first + header_.tiles_in_group, tiling.count());
         ++number) {
      columns.begin(tiling.tile(number));
      seek(number);
      for (int64_t row = projector_->first_rows[number]; row < projector_->first_rows[number + 1];
           ++row) {
        const bool silent = std::all_of(widths_.begin(), widths_.end(),
                                        [row](const uint8_t *widths) { return !widths[row]; });
        if (!silent) kernels_.unpack(widths_.data(), row, cursors_.data(), count_, held.data());
        const int64_t depth = columns.next(side, silent ? 0 : quantiser.add(held.data()));
        if (!depth) continue;
        const auto needed = static_cast<size_t>(used_ + depth * kLanes);
        if (symbols_.size() < needed) symbols_.resize(2 * needed);
        codable &= kernels_.to_symbols(quantiser.levels(), depth, columns.around, side, escapes,
                                       symbols_.data() + used_);
        used_ += depth * kLanes;
      }
    }
    pieces_[1 + group] = side.finish();
    header_.groups[group].side_bytes = static_cast<int64_t>(pieces_[1 + group].size());
    return codable;
  }

  void append_words(int64_t group, const int32_t *symbols, int64_t count) {
    header_.groups[group].words = 0;
    Bytes &piece = pieces_[1 + group];
    if (!count) return piece.shrink_to_fit();
    words_.resize(std::max<size_t>(words_.size(), 2 * count + 3 * kLanes));
    uint16_t *end = words_.data() + words_.size();
    const uint16_t *first = kernels_.encode(symbols, count / kLanes, *tables_, end);
    header_.groups[group].words = end - first;
    Bytes whole(piece.size() + 2 * (end - first));
    std::memcpy(std::copy(piece.begin(), piece.end(), whole.data()), first, 2 * (end - first));
    piece.swap(whole);
  }

  const RowKernels<Real> &kernels_ = row_kernels<Real>();
  std::shared_ptr<const Projector> projector_;
  std::vector<std::shared_ptr<const PackedStep>> steps_;
  int64_t count_, sampled_ = 0, used_ = 0;
  std::vector<Real> units_;  // of each step's packed coefficients
  std::vector<const uint8_t *> widths_, cursors_;
  Aligned<Real> sample_;
  TiledHeader header_;
  std::vector<double> time_;
  std::optional<Tables> tables_;
  std::vector<int32_t> symbols_;
  std::vector<uint16_t> words_;
  std::vector<Bytes> pieces_;  // the header, and then each group
};

}  // namespace

Projector::Projector(Tiling given) : tiling(std::move(given)), first_rows{0} {
  tiling.arrange();
  require(tiling.factors.size() == tiling.factor_lengths.size(),
          "the factors do not fit the tiles");
  for (size_t k = 0; k < tiling.factors.size(); ++k)
    require(is_square(tiling.factors[k], tiling.factor_lengths[k]), "a factor is not square");
  for (int64_t number = 0; number < tiling.count(); ++number)
    first_rows.push_back(first_rows.back() + tiling.tile(number).rows());
  if (tiling.doubles)
    doubles_.emplace(tiling);
  else
    singles_.emplace(tiling);
}

PackedStep Projector::project(const View &step, int64_t exponent) const {
  require(step.shape == tiling.shape, "the step does not fit the tiles");
  return singles_ ? projected(*this, *singles_, step, exponent)
                  : projected(*this, *doubles_, step, exponent);
}

std::unique_ptr<WindowEncoder> WindowEncoder::create(
    std::shared_ptr<const Projector> projector,
    std::vector<std::shared_ptr<const PackedStep>> steps, int64_t exponent, int64_t columns) {
  if (projector->tiling.doubles)
    return std::make_unique<EncoderOf<double>>(projector, std::move(steps), exponent, columns);
  return std::make_unique<EncoderOf<float>>(projector, std::move(steps), exponent, columns);
}

}  // namespace tuckerstream

#include "encoder.hpp"

#include <limits>
#include <numeric>

#include "../threads.hpp"

namespace tuckerstream {
namespace {

constexpr int64_t kThreadRows = 1 << 13;  // less work than this does not pay for a thread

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
  const int64_t length = tile.extents.back(), lines_count = tile.lines;
  for (int64_t line = 0; line < lines_count; ++line) {
    const char *from = std::exchange(lines[line], to);
    for (int64_t i = 0; i < length; ++i, to += kSize) std::memcpy(to, from + i * stride, kSize);
  }
  for (char *at = to - lines_count * length * kSize; swapped && at < to; at += kSize)
    std::reverse(at, at + kSize);
}

template <class Real>
PackedStep projected(const Projector &projector, const TileTransform<Real> &transform,
                     const View &step, int64_t exponent, int64_t threads) {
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
  const int64_t count = tiling.count(), parts = std::clamp<int64_t>(rows / kThreadRows, 1, threads);
  const auto room_at = [&](int64_t tile) {
    return projector.first_rows[tile] * kLanes * int64_t{sizeof(Real)};
  };
  packed.offsets.resize(count + 1);
  std::vector<double> squares(count);
  in_parallel(parts, parts, [&](int64_t part, int64_t) {
    uint8_t *end = packed.data.get() + room_at(count * part / parts);
    Aligned<Real> values(size), spare(size);
    std::vector<const char *> lines(tiling.most_rows);
    std::vector<char> copies(plain ? 0 : size * 8);
    for (int64_t number = count * part / parts; number < count * (part + 1) / parts; ++number) {
      const Tile tile = tiling.tile(number);
      find_lines(step, tiling, tile, lines.data());
      if (!plain)
        (step.float32 ? make_plain<4> : make_plain<8>)(lines.data(), tile, stride, step.swapped,
                                                       copies.data());
      if (tile.extents.back() < tile.pitch()) std::fill_n(values.data(), tile.rows() * kLanes, 0);
      kernels.load(lines.data(), tile.lines, tile.extents.back(), step.float32,
                   std::ldexp(1.0, static_cast<int>(-exponent)), {values.data(), tile.pitch()});
      const uint8_t *start = end;
      squares[number] =
          kernels.pack(transform.forward(tile, values.data(), spare.data()), tile.rows(),
                       packed.widths.data() + projector.first_rows[number], end);
      packed.offsets[number + 1] = end - start;
    }
  });
  packed.squares = std::accumulate(squares.begin(), squares.end(), 0.0);
  std::partial_sum(packed.offsets.begin(), packed.offsets.end(), packed.offsets.begin());
  for (int64_t part = 1; part < parts; ++part) {
    const int64_t first = count * part / parts, end = count * (part + 1) / parts;
    std::memmove(packed.data.get() + packed.offsets[first], packed.data.get() + room_at(first),
                 packed.offsets[end] - packed.offsets[first]);
  }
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
            const std::vector<Real> &units, int64_t delta_code, const MergedFactor<Real> *merged)
      : merged_(merged),
        steps_(static_cast<int64_t>(units.size())),
        units_(units),
        analysis_(time_matrix.size()),
        synthesis_(synthesis_matrix<Real>(time_matrix, delta_code)),
        levels_(kBatch * steps_ * kLanes),
        unmerged_(merged ? levels_.size() : 0),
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

  // Takes up to kBatch consecutive columns, and gives the depths of their `levels`.
  void add(const Real *held, int64_t count, int64_t *depths) {
    const int64_t size = steps_ * kLanes;
    for (int64_t c = 0; c < count; ++c)
      kernels_.multiply({analysis_.data(), steps_}, steps_, steps_, {held + c * size, kLanes},
                        {&levels_[c * size], kLanes});
    if (merged_) merged_->analyse(levels_.data(), count);
    for (int64_t c = 0; c < count; ++c) depths[c] = kernels_.quantise(&levels_[c * size], steps_);
    if (merged_) merged_->synthesise(levels_.data(), depths, count, unmerged_.data());
    for (int64_t c = 0; c < count; ++c) {
      kernels_.multiply(
          {synthesis_.data(), steps_}, steps_, merged_ && depths[c] ? steps_ : depths[c],
          {&(merged_ ? unmerged_ : levels_)[c * size], kLanes}, {decoded_.data(), kLanes});
      kernels_.add_squares(held + c * size, units_.data(), decoded_.data(), steps_,
                           squares_.data());
      if (++columns_ % kColumnsInSum == 0) carry();
    }
  }

  const Real *levels(int64_t column) const { return &levels_[column * steps_ * kLanes]; }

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
  const MergedFactor<Real> *merged_;
  int64_t steps_, columns_ = 0;
  std::vector<Real> units_, analysis_, synthesis_;
  Aligned<Real> levels_, unmerged_, decoded_, squares_;
  std::vector<double> totals_;
};

template <class Real>
class EncoderOf final : public WindowEncoder {
 public:
  EncoderOf(std::shared_ptr<const Projector> projector,
            std::vector<std::shared_ptr<const PackedStep>> steps, int64_t exponent, int64_t columns)
      : projector_(std::move(projector)),
        steps_(std::move(steps)),
        count_(static_cast<int64_t>(steps_.size())) {
    require(count_ <= kMaxTiledSteps, "the window has too many steps");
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

  std::vector<double> sample() const override {
    std::vector<double> values(sample_.size());
    const int64_t size = count_ * kLanes;
    for (int64_t first = 0; first < sampled_; first += kBatch)
      for (int64_t i = 0; i < size; ++i)
        for (int64_t k = first; k < std::min(first + kBatch, sampled_); ++k)
          values[i * sampled_ + k] = double{sample_[k * size + i]} * units_[i / kLanes];
    return values;
  }

  void merge(MergedFactors factors) override {
    const Tiling &tiling = projector_->tiling;
    const int64_t lanes = tiling.cuts.back().extent(0);
    require(tiling.streamwise && count_ <= kMaxMergedSteps &&
                is_square(factors[0], class_size(count_, lanes, 0)) &&
                is_square(factors[1], class_size(count_, lanes, 1)),
            "the merged factors do not fit the tiles");
    merged_ = std::make_unique<MergedFactor<Real>>(factors, count_, lanes);
    header_.merged = std::move(factors);
  }

  Outcome trial(const std::vector<double> &columns, const Shape &scale_codes,
                int64_t delta_code) const override {
    require(static_cast<int64_t>(scale_codes.size()) == count_ &&
                static_cast<int64_t>(columns.size()) == count_ * count_,
            "the time factor does not fit the steps");
    Quantiser<Real> quantiser(time_matrix(columns, scale_codes), scale_codes, units_, delta_code,
                              merged_.get());
    Outcome outcome;
    for (int64_t first = 0, depths[kBatch]; first < sampled_; first += kBatch) {
      const int64_t count = std::min(kBatch, sampled_ - first);
      quantiser.add(&sample_[first * count_ * kLanes], count, depths);
      for (int64_t c = 0; c < count; ++c)
        outcome.bits += gain() * kernels_.rough_bits(quantiser.levels(c), depths[c]);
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

  std::vector<double> encode(const Shape &groups, int64_t delta_code, int64_t counted,
                             int64_t threads) override {
    const auto count = static_cast<int64_t>(groups.size());
    std::vector<double> squares(count * count_);
    std::vector<Worker> workers(
        threads, {{time_, header_.scale_codes, units_, delta_code, merged_.get()}, {}, {}});
    const auto symbols_of = [&](int64_t k, Worker &worker) -> const std::vector<int32_t> & {
      header_.groups.at(groups[k]).delta_code = delta_code;
      const bool codable = model(groups[k], worker);
      const std::vector<double> own = worker.quantiser.squares();
      for (int64_t t = 0; t < count_; ++t) squares[k * count_ + t] = codable ? own[t] : INFINITY;
      if (!codable) worker.symbols.clear();
      return worker.symbols;
    };
    // The symbols of the groups that are counted wait until there are probabilities.
    std::vector<std::vector<int32_t>> waiting(tables_ ? 0 : std::clamp<int64_t>(counted, 1, count));
    counted = static_cast<int64_t>(waiting.size());
    in_parallel(counted, threads,
                [&](int64_t k, int64_t own) { waiting[k] = symbols_of(k, workers[own]); });
    if (!tables_) {
      SymbolCounts counts;
      for (const std::vector<int32_t> &symbols : waiting) counts.add(symbols);
      tables_.emplace(header_.leanings = counts.leanings());
    }
    in_parallel(count, threads, [&](int64_t k, int64_t own) {
      const std::vector<int32_t> &symbols = k < counted ? waiting[k] : symbols_of(k, workers[own]);
      header_.groups[groups[k]].words =
          append_words(symbols, false, *tables_, workers[own].words, pieces_[1 + groups[k]]);
    });
    return squares;
  }

  std::vector<Bytes> finish() override {
    steps_ = {};
    Encoder encoder(header_.codec());
    code_header(encoder, header_, INT64_MAX / 4);
    pieces_.at(0) = encoder.finish();
    return std::move(pieces_);
  }

 private:
  struct Worker {
    Quantiser<Real> quantiser;
    std::vector<int32_t> symbols;
    std::vector<uint16_t> words;
  };

  double gain() const {
    return static_cast<double>(projector_->first_rows.back()) / static_cast<double>(sampled_);
  }

  void seek(int64_t tile, const uint8_t **cursors) const {
    for (int64_t t = 0; t < count_; ++t)
      cursors[t] = steps_[t]->data.get() + steps_[t]->offsets[tile];
  }

  // One column from each of `columns` equal stretches, at a place that the golden ratio scatters.
  void take_sample(int64_t columns) {
    const Shape &first_rows = projector_->first_rows;
    const int64_t rows = first_rows.back();
    const uint8_t *cursors[kMaxTiledSteps];
    sampled_ = columns;
    sample_.resize(columns * count_ * kLanes);
    for (int64_t k = 0, tile = -1, at = 0; k < columns; ++k) {
      const int64_t first = k * rows / columns, stretch = (k + 1) * rows / columns - first;
      const uint64_t scattered = static_cast<uint32_t>((k + 1) * 0x9E3779B9u);
      const int64_t row = first + static_cast<int64_t>(scattered * stretch >> 32);
      if (row >= first_rows[tile + 1]) {
        while (row >= first_rows[tile + 1]) ++tile;
        seek(tile, cursors), at = first_rows[tile];
      }
      for (int64_t t = 0; t < count_; ++t)
        cursors[t] += kLanes * std::accumulate(widths_[t] + at, widths_[t] + row, 0);
      kernels_.unpack(widths_.data(), row, cursors, count_, sample_.data() + k * count_ * kLanes);
      at = row + 1;
    }
  }

  // Quantises a group into its side stream and the worker's symbols.
  bool model(int64_t group, Worker &worker) {
    const Tiling &tiling = header_.tiling;
    Encoder side(kTiled);
    AdaptiveNumber escapes;
    Columns columns(count_);
    Aligned<Real> held(kBatch * count_ * kLanes);
    const uint8_t *cursors[kMaxTiledSteps];
    alignas(64) int32_t symbols[kMaxTiledSteps * kLanes];
    bool codable = true;
    worker.symbols.clear();
    const int64_t first = group * header_.tiles_in_group, batch = merged_ ? kBatch : 1;
    for (int64_t number = first; number < std::min(first + header_.tiles_in_group, tiling.count());
         ++number) {
      columns.begin(tiling.tile(number), merged_ != nullptr);
      seek(number, cursors);
      for (int64_t row = projector_->first_rows[number], end = projector_->first_rows[number + 1];
           row < end; row += batch) {
        const int64_t count = std::min(batch, end - row);
        int64_t depths[kBatch] = {};
        if (!is_silent(row, count)) {
          for (int64_t c = 0; c < count; ++c)
            kernels_.unpack(widths_.data(), row + c, cursors, count_, &held[c * count_ * kLanes]);
          worker.quantiser.add(held.data(), count, depths);
        }
        for (int64_t c = 0; c < count; ++c) {
          if (!columns.next(side, depths[c])) continue;
          codable &= kernels_.to_symbols(worker.quantiser.levels(c), depths[c], columns.around,
                                         side, escapes, symbols);
          worker.symbols.insert(worker.symbols.end(), symbols, symbols + depths[c] * kLanes);
        }
      }
    }
    pieces_[1 + group] = side.finish();
    header_.groups[group].side_bytes = static_cast<int64_t>(pieces_[1 + group].size());
    return codable;
  }

  bool is_silent(int64_t row, int64_t count) const {
    return std::all_of(widths_.begin(), widths_.end(), [=](const uint8_t *widths) {
      return std::all_of(widths + row, widths + row + count, std::logical_not<>());
    });
  }

  const RowKernels<Real> &kernels_ = row_kernels<Real>();
  std::shared_ptr<const Projector> projector_;
  std::vector<std::shared_ptr<const PackedStep>> steps_;
  int64_t count_, sampled_ = 0;
  std::vector<Real> units_;  // of each step's packed coefficients
  std::vector<const uint8_t *> widths_;
  Aligned<Real> sample_;
  TiledHeader header_;
  std::vector<double> time_;
  std::optional<Tables> tables_;
  std::unique_ptr<MergedFactor<Real>> merged_;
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

PackedStep Projector::project(const View &step, int64_t exponent, int64_t threads) const {
  require(step.shape == tiling.shape, "the step does not fit the tiles");
  return singles_ ? projected(*this, *singles_, step, exponent, threads)
                  : projected(*this, *doubles_, step, exponent, threads);
}

std::unique_ptr<WindowEncoder> WindowEncoder::create(
    std::shared_ptr<const Projector> projector,
    std::vector<std::shared_ptr<const PackedStep>> steps, int64_t exponent, int64_t columns) {
  if (projector->tiling.doubles)
    return std::make_unique<EncoderOf<double>>(projector, std::move(steps), exponent, columns);
  return std::make_unique<EncoderOf<float>>(projector, std::move(steps), exponent, columns);
}

}  // namespace tuckerstream

#include "reader.hpp"

#include <atomic>
#include <deque>

#include "../threads.hpp"

namespace tuckerstream {
namespace {

constexpr int64_t kStepsAtOnce = 8;  // whose tiles stay in the second cache together
constexpr int64_t kStretches = 2;    // of tiles, for each thread
constexpr int16_t kWide = 0x100;     // in a column's depth: its levels need more than 16 bits

template <class Real>
struct TileLevels {
  std::vector<int16_t> depths, narrow;
  std::vector<Real> wide;
};

// What a selection has within one tile along one axis: a run of its positions.
struct Overlap {
  int64_t tile, first, count;
};

std::vector<Overlap> overlaps(const Cut &cut, const Shape &positions) {
  std::vector<Overlap> found;
  for (int64_t tile = 0, at = 0; at < static_cast<int64_t>(positions.size()); ++at) {
    while (positions[at] >= cut.first_owned(tile + 1)) ++tile;
    if (found.empty() || found.back().tile != tile) found.push_back({tile, at, 0});
    ++found.back().count;
  }
  return found;
}

template <class Real>
class WindowReader final : public TiledReader {
 public:
  WindowReader(TiledHeader parsed, Span body) {
    header = std::move(parsed);
    steps_ = static_cast<int64_t>(header.scale_codes.size());
    time = time_matrix(restored(header.time, steps_), header.scale_codes);
    transform_.emplace(header.tiling);
    if (header.merged) merged_.emplace(*header.merged, steps_, header.tiling.cuts.back().extent(0));
    slots_.emplace(Tables(header.leanings));
    for (const TiledHeader::Group &group : header.groups) {
      starts_.push_back(body.data);
      body.take(group.side_bytes + 2 * group.words);
    }
    require(!body.size, "the payload's length does not fit its content");
    for (size_t k = 0; k < starts_.size(); ++k) groups_.emplace_back();
    bytes_ = static_cast<int64_t>(slots_->entries.size() * sizeof(int32_t));
  }

  void read(const Selection &selection, const Steps &out) override {
    const Tiling &tiling = header.tiling;
    const size_t axes = tiling.axes.size();
    std::vector<std::vector<Overlap>> touched;
    for (size_t k = 0; k < axes; ++k)
      touched.push_back(overlaps(tiling.cuts[k], selection[1 + tiling.axes[k]]));
    int64_t count = 1;
    for (const std::vector<Overlap> &along : touched) count *= static_cast<int64_t>(along.size());
    const auto tile_at = [&](int64_t place, std::vector<Overlap> &parts) {
      int64_t number = 0, stride = 1;
      for (size_t k = axes; k-- > 0; stride *= tiling.cuts[k].tiles) {
        const auto size = static_cast<int64_t>(touched[k].size());
        parts[k] = touched[k][place % size], place /= size, number += parts[k].tile * stride;
      }
      return number;
    };
    // Threads take long stretches of tiles, so that they seldom meet in a group or in a page.
    const int64_t stretches = std::min(count, out.threads > 1 ? kStretches * out.threads : 1);
    std::vector<std::optional<Rebuilding>> works(out.threads);
    in_parallel(stretches, out.threads, [&](int64_t stretch, int64_t worker) {
      if (!works[worker]) works[worker].emplace(*this, selection, out);
      std::vector<Overlap> parts(axes);
      for (int64_t place = count * stretch / stretches; place < count * (stretch + 1) / stretches;
           ++place)
        works[worker]->rebuild(tile_at(place, parts), parts);
    });
  }

  std::pair<std::vector<double>, int64_t> core(int64_t number) override {
    const Tiling &tiling = header.tiling;
    const Tile tile = tiling.tile(number);
    const TileLevels<Real> &levels = levels_of(number);
    const double delta = step_size(header.groups[number / header.tiles_in_group].delta_code);
    int64_t rank = 1, behind = 1;  // the cells that follow the lanes' axis in the step's order
    for (const int16_t depth : levels.depths) rank = std::max<int64_t>(rank, depth % kWide);
    for (size_t k = tiling.lane_axis; k + 1 < tile.extents.size(); ++k) behind *= tile.extents[k];
    const int64_t cells = volume(tile.extents), length = tile.extents.back();
    std::vector<double> core(rank * cells);
    each_column(levels, [&](int64_t row, const Real *column, int64_t depth) {
      const int64_t line = row / tile.rows_in_line, first = row % tile.rows_in_line * kLanes;
      double *to = core.data() + (line / behind * length + first) * behind + line % behind;
      for (int64_t j = 0; j < depth; ++j)
        for (int64_t k = 0; k < std::min(kLanes, length - first); ++k)
          to[j * cells + k * behind] = column[j * kLanes + k] * delta;
    });
    return {std::move(core), rank};
  }

  int64_t bytes() const override { return bytes_; }

  Bytes trimmed(const Region &region) const override {
    const Tiling &tiling = header.tiling;
    std::vector<bool> is_kept(header.groups.size());
    for (int64_t number = 0; number < tiling.count(); ++number) {
      const Tile tile = tiling.tile(number);
      Region own = region;
      for (size_t k = 0; k < tiling.axes.size(); ++k)
        own[1 + tiling.axes[k]] = {tile.start[k], tile.start[k] + tile.extents[k]};
      if (meet(own, region)) is_kept[number / header.tiles_in_group] = true;
    }
    TiledHeader fewer = header;
    for (size_t k = 0; k < is_kept.size(); ++k)
      if (!is_kept[k]) fewer.groups[k].side_bytes = fewer.groups[k].words = 0;
    Encoder encoder(header.codec());
    code_header(encoder, fewer, INT64_MAX / 4);
    Bytes payload = encoder.finish();
    for (size_t k = 0; k < is_kept.size(); ++k)
      payload.insert(payload.end(), starts_[k],
                     starts_[k] + fewer.groups[k].side_bytes + 2 * fewer.groups[k].words);
    return payload;
  }

 private:
  // The buffers of one read.
  class Rebuilding {
   public:
    Rebuilding(WindowReader &reader, const Selection &selection, const Steps &out)
        : reader_(reader),
          tiling_(reader.header.tiling),
          selection_(selection),
          out_(out),
          size_(tiling_.most_rows * kLanes + kLanes),  // the spare row spreads them over the cache
          tiles_(size_ * (1 + std::min<int64_t>(kStepsAtOnce, selection[0].size()))),
          strides_(selection.size(), out.width()) {
      for (size_t axis = selection.size() - 1; axis > 0; --axis)
        strides_[axis - 1] = strides_[axis] * static_cast<int64_t>(selection[axis].size());
    }

    void rebuild(int64_t number, const std::vector<Overlap> &parts) {
      const Tile tile = tiling_.tile(number);
      const TileLevels<Real> &levels = reader_.levels_of(number);
      const int64_t steps = reader_.steps_, wanted = static_cast<int64_t>(selection_[0].size());
      use_delta(reader_.header.groups[number / reader_.header.tiles_in_group].delta_code);
      find_runs(tile, parts);
      if (reader_.merged_) unmerge(levels);
      for (int64_t first = 0; first < wanted; first += kStepsAtOnce) {
        const int64_t count = std::min(kStepsAtOnce, wanted - first);
        const auto in_time = [&](int64_t row, const Real *column, int64_t depth) {
          kernels_.multiply({synthesis_.data() + first * steps, steps}, count, depth,
                            {column, kLanes}, {tiles_.data() + size_ + row * kLanes, size_});
        };
        if (!reader_.merged_) reader_.each_column(levels, in_time);
        for (int64_t row = 0; reader_.merged_ && row < tile.rows(); ++row)
          in_time(row, &unmerged_[row * steps * kLanes], levels.depths[row] ? steps : 0);
        for (int64_t k = 0; k < count; ++k) {
          Real *values = tiles_.data() + (k + 1) * size_;
          store(reader_.transform_->inverse(tile, values, tiles_.data()), first + k);
        }
      }
    }

   private:
    void unmerge(const TileLevels<Real> &levels) {
      const int64_t size = reader_.steps_ * kLanes,
                    rows = static_cast<int64_t>(levels.depths.size());
      unmerged_.resize(tiling_.most_rows * size), batch_.resize(kBatch * size);
      int64_t depths[kBatch];
      reader_.each_column(levels, [&](int64_t row, const Real *column, int64_t depth) {
        const int64_t k = row % kBatch;
        std::copy_n(column, (depths[k] = depth) * kLanes, &batch_[k * size]);
        if ((k + 1 == kBatch || row + 1 == rows) && *std::max_element(depths, depths + k + 1))
          reader_.merged_->synthesise(batch_.data(), depths, k + 1, &unmerged_[(row - k) * size]);
      });
    }

    void use_delta(int64_t code) {
      if (code == delta_code_ && !synthesis_.empty()) return;
      const int64_t steps = reader_.steps_;
      std::vector<double> rows;
      for (const int64_t t : selection_[0])
        rows.insert(rows.end(), &reader_.time[t * steps], &reader_.time[t * steps] + steps);
      synthesis_ = synthesis_matrix<Real>(rows, delta_code_ = code);
    }

    // Runs of cells that are contiguous both in the tile and in the output.
    void find_runs(const Tile &tile, const std::vector<Overlap> &parts) {
      sources_.assign(1, 0), targets_.assign(1, 0);
      int64_t pitch = tile.rows() * kLanes;
      for (size_t k = 0; k < parts.size(); ++k) {
        const bool last = k + 1 == parts.size();
        const int64_t *positions = selection_[1 + tiling_.axes[k]].data() + parts[k].first;
        const int64_t stride = strides_[1 + tiling_.axes[k]];
        int64_t count = parts[k].count;
        pitch = last ? 1 : pitch / tile.extents[k];
        run_ = 1;
        if (last && stride == out_.width() && positions[count - 1] - positions[0] == count - 1)
          run_ = std::exchange(count, 1);
        const auto before = static_cast<int64_t>(sources_.size());
        sources_.resize(before * count), targets_.resize(before * count);
        for (int64_t run = before; run-- > 0;)
          for (int64_t i = count; i-- > 0;) {
            sources_[run * count + i] = sources_[run] + (positions[i] - tile.start[k]) * pitch;
            targets_[run * count + i] = targets_[run] + (parts[k].first + i) * stride;
          }
      }
    }

    void store(const Real *values, int64_t step) {
      const size_t count = sources_.size();
      from_.resize(count), to_.resize(count);
      char *start = static_cast<char *>(out_.data[step]);
      for (size_t run = 0; run < count; ++run)
        from_[run] = values + sources_[run], to_[run] = start + targets_[run];
      kernels_.store(from_.data(), static_cast<int64_t>(count), run_,
                     std::ldexp(1.0, static_cast<int>(reader_.header.exponent)), out_.float32,
                     to_.data());
    }

    const RowKernels<Real> &kernels_ = row_kernels<Real>();
    WindowReader &reader_;
    const Tiling &tiling_;
    const Selection &selection_;
    const Steps &out_;
    int64_t size_, run_ = 0, delta_code_ = 0;
    Aligned<Real> tiles_, batch_, unmerged_;
    Shape strides_, sources_, targets_;
    std::vector<Real> synthesis_;
    std::vector<const Real *> from_;
    std::vector<char *> to_;
  };

  template <class Visit>
  void each_column(const TileLevels<Real> &levels, const Visit &visit) const {
    const RowKernels<Real> &kernels = row_kernels<Real>();
    alignas(64) Real column[kMaxTiledSteps * kLanes];
    const int16_t *narrow = levels.narrow.data();
    const Real *wide = levels.wide.data();
    for (size_t row = 0; row < levels.depths.size(); ++row) {
      const int64_t depth = levels.depths[row] % kWide;
      if (levels.depths[row] >= kWide) {
        visit(static_cast<int64_t>(row), wide, depth), wide += depth * kLanes;
      } else {
        kernels.widen(narrow, depth, column), narrow += depth * kLanes;
        visit(static_cast<int64_t>(row), column, depth);
      }
    }
  }

  const TileLevels<Real> &levels_of(int64_t tile) {
    Lazy<std::vector<TileLevels<Real>>> &group = groups_[tile / header.tiles_in_group];
    return group.get(
        [&] { return decode_group(tile / header.tiles_in_group); })[tile % header.tiles_in_group];
  }

  std::vector<TileLevels<Real>> decode_group(int64_t number) {
    const RowKernels<Real> &kernels = row_kernels<Real>();
    const TiledHeader::Group &group = header.groups[number];
    Decoder side(kTiled, starts_[number], group.side_bytes);
    std::vector<uint16_t> words;
    RansDecoder rans = RansDecoder::of(starts_[number] + group.side_bytes, group.words, words);

    AdaptiveNumber escapes;
    Columns columns(steps_);
    Aligned<Real> column(steps_ * kLanes);
    const std::unique_ptr<int16_t[]> narrow(new int16_t[header.tiling.most_rows * steps_ * kLanes]);
    std::vector<TileLevels<Real>> tiles;
    const int64_t first = number * header.tiles_in_group;
    for (int64_t k = first; k < std::min(first + header.tiles_in_group, header.tiling.count());
         ++k) {
      const Tile tile = header.tiling.tile(k);
      TileLevels<Real> &levels = tiles.emplace_back();
      levels.depths.resize(tile.rows());
      int16_t *end = narrow.get();
      columns.begin(tile, merged_.has_value());
      for (int16_t &kept : levels.depths) {
        const int64_t depth = columns.next(side, 0);
        if (!depth) continue;
        kernels.decode(rans, *slots_, depth, columns.around, side, escapes, column.data());
        kept = static_cast<int16_t>(depth);
        if (kernels.narrow(column.data(), depth, end)) {
          end += depth * kLanes;
        } else {
          levels.wide.insert(levels.wide.end(), column.data(), column.data() + depth * kLanes);
          kept += kWide;
        }
      }
      levels.narrow.assign(narrow.get(), end);
      bytes_ += static_cast<int64_t>(2 * (levels.depths.size() + levels.narrow.size()) +
                                     sizeof(Real) * levels.wide.capacity() + sizeof levels);
    }
    side.finish();
    require(!group.words || rans.next == rans.end, "a group's length does not fit its content");
    return tiles;
  }

  int64_t steps_;
  std::optional<TileTransform<Real>> transform_;
  std::optional<MergedFactor<Real>> merged_;
  std::optional<Slots> slots_;
  std::vector<const uint8_t *> starts_;
  std::deque<Lazy<std::vector<TileLevels<Real>>>> groups_;
  std::atomic<int64_t> bytes_;
};

}  // namespace

std::unique_ptr<TiledReader> TiledReader::open(Span payload, const Shape &shape) {
  TiledHeader header;
  header.scale_codes.resize(std::min(shape[0], kMaxTiledSteps + 1));
  header.tiling.shape.assign(shape.begin() + 1, shape.end());
  header.tiling.streamwise = payload.data[0] == kStreamwise;
  Decoder decoder(header.codec(), payload.data, payload.size);
  code_header(decoder, header, static_cast<int64_t>(payload.size));
  payload.take(decoder.position());
  if (header.tiling.doubles)
    return std::make_unique<WindowReader<double>>(std::move(header), payload);
  return std::make_unique<WindowReader<float>>(std::move(header), payload);
}

}  // namespace tuckerstream

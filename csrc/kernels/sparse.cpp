#include "sparse.hpp"

#include <numeric>

#include "region.hpp"
#include "threads.hpp"

namespace tuckerstream {
namespace {

constexpr int64_t kBlockCells = 1 << 17;  // whose levels and contexts fit the second cache
// Levels other than zero, at about six bits each. A group costs some 80 bytes more.
constexpr int64_t kGroupLevels = 14'000;
constexpr int64_t kCountedLevels = 300'000;  // from which the probabilities are taken

// Halves the widest axis until the blocks are small. The first axis counts a quarter, since it is
// time, which is read whole. The last counts half, so that lines stay long.
void cut(size_t box, Region region, std::vector<SparseLayout::Block> &blocks) {
  Shape widths = extents(region);
  if (volume(widths) <= kBlockCells) return blocks.push_back({box, std::move(region)});
  for (size_t axis = 1; axis < widths.size(); ++axis)
    widths[axis] = widths[axis] == 1 ? 0 : widths[axis] * (axis + 1 < widths.size() ? 4 : 2);
  Range &range = region[std::max_element(widths.begin(), widths.end()) - widths.begin()];
  const Range whole = range;
  range.end = whole.first + (whole.count() + 1) / 2;
  cut(box, region, blocks);
  range = {range.end, whole.end};
  cut(box, region, blocks);
}

template <class Coder>
void code_layout(Coder &coder, SparseLayout &layout, int64_t limit) {
  AdaptiveBit filled[2];
  AdaptiveNumber numbers[3];
  bool before = true;
  int64_t count = 0, left = 0;
  for (size_t number = 0; number < layout.blocks.size(); ++number) {
    SparseLayout::Block &block = layout.blocks[number];
    coder.expect(1);
    if (!(before = block.filled = filled[before].code(coder, block.filled))) continue;
    if (!left) {
      if (!Coder::kWrites) layout.groups.emplace_back();
      SparseLayout::Group &group = layout.groups[count++];
      left = group.blocks = numbers[0].code_near(coder, group.blocks, 1, 1, INT32_MAX);
      group.side_bytes = numbers[1].code_near(coder, group.side_bytes, 0, 0, limit);
      group.words = numbers[2].code_near(coder, group.words, 0, 0, limit);
      group.first = number;
    }
    block.group = count - 1, --left;
  }
  require(!left, "a group has more blocks than there are");
  AdaptiveBit learnt;
  AdaptiveNumber sizes[2], values[2];
  for (BoxWeights &weights : layout.weights) {
    coder.expect(1);
    if (!(weights.learnt = learnt.code(coder, weights.learnt))) continue;
    for (size_t i = 0; i < weights.sizes.size(); ++i) {
      coder.expect(1);
      const uint64_t size = sizes[i < 3].code(coder, static_cast<uint64_t>(weights.sizes[i]));
      require(size <= kMaxWeight, "a weight is out of range");
      weights.sizes[i] = static_cast<int64_t>(size);
      weights.values[i] =
          values[size > 2].code_near(coder, weights.values[i], 0, -kMaxWeight, kMaxWeight);
    }
  }
  code_leanings(coder, layout.leanings);
}

template <class Real>
int64_t count_levels(const Real *levels, const Region &box, const Region &block) {
  int64_t count = 0;
  each_run(box, block, [&](int64_t, int64_t from, int64_t, int64_t length) {
    int32_t some = 0;
    for (int64_t i = 0; i < length; ++i) some += levels[from + i] != 0;
    count += some;
  });
  return count;
}

template <class Real>
void gather(const Real *levels, const Region &box, const Region &block, Real *out) {
  each_run(box, block, [&](int64_t, int64_t from, int64_t to, int64_t length) {
    copy_line(levels + from, length, out + to);
  });
}

// Null levels are zeros.
template <class Real>
void scatter(const Real *levels, const Region &block, const Region &region, const Real *deltas,
             Real *out) {
  each_run(block, region, [&](int64_t t, int64_t from, int64_t to, int64_t length) {
    const Real delta = deltas[t];
    in_pieces(length, [&](int64_t first, auto size) {
      Real values[size] = {};
      if (levels) std::memcpy(values, levels + from + first, sizeof values);
      for (Real &value : values) value *= delta;
      std::memcpy(out + to + first, values, sizeof values);
    });
  });
}

int64_t padded(int64_t cells) { return (cells + kChunk - 1) / kChunk * kChunk; }

}  // namespace

SparseLayout::SparseLayout(const std::vector<Shape> &shapes) : boxes(shapes), first_blocks{0} {
  for (size_t box = 0; box < boxes.size(); ++box) {
    weights.emplace_back(boxes[box]);
    cut(box, all_of(boxes[box]), blocks);
    first_blocks.push_back(blocks.size());
  }
}

template <class Real>
Bytes encode_sparse(Encoder &head, const std::vector<Shape> &boxes,
                    const std::vector<const Real *> &levels, int64_t threads) {
  SparseLayout layout(boxes);
  Shape counts(layout.blocks.size());
  in_parallel(static_cast<int64_t>(counts.size()), threads, [&](int64_t number, int64_t) {
    const SparseLayout::Block &block = layout.blocks[number];
    if (const Real *own = levels[block.box])
      counts[number] = vectorised<count_levels<Real>>(own, all_of(boxes[block.box]), block.region);
  });
  in_parallel(static_cast<int64_t>(boxes.size()), threads, [&](int64_t box, int64_t) {
    const int64_t *own = counts.data();
    const int64_t filled = std::accumulate(own + layout.first_blocks[box],
                                           own + layout.first_blocks[box + 1], int64_t{0});
    layout.weights[box] = learn_weights(boxes[box], levels[box], filled);
  });
  for (size_t number = 0, held = kGroupLevels; number < counts.size(); ++number) {
    if (!(layout.blocks[number].filled = counts[number])) continue;
    if (held + counts[number] / 2 >= kGroupLevels)
      layout.groups.push_back({0, 0, 0, number}), held = 0;
    ++layout.groups.back().blocks, held += counts[number];
  }

  struct Worker {
    Aligned<Real> levels;
    BlockModel model;
    std::vector<int32_t> symbols;
    std::vector<uint16_t> words;
  };
  const RowKernels<Real> &kernels = row_kernels<Real>();
  const auto count = static_cast<int64_t>(layout.groups.size());
  std::vector<Worker> workers(threads);
  std::vector<Bytes> pieces(count);
  const auto model = [&](int64_t number, Worker &worker) {
    SparseLayout::Group &group = layout.groups[number];
    Encoder side(kSparse);
    worker.model.restart(), worker.symbols.clear();
    for (size_t k = group.first, left = group.blocks; left; ++k) {
      const SparseLayout::Block &block = layout.blocks[k];
      if (!block.filled) continue;
      const Shape shape = extents(block.region);
      worker.levels.resize(std::max<size_t>(worker.levels.size(), padded(volume(shape))));
      Real *own = worker.levels.data();
      vectorised<gather<Real>>(levels[block.box], all_of(boxes[block.box]), block.region, own);
      std::fill(own + volume(shape), own + padded(volume(shape)), 0);
      worker.model.begin(boxes[block.box], shape, layout.weights[block.box]);
      kernels.block_to_symbols(own, worker.model, side, worker.symbols);
      --left;
    }
    pieces[number] = side.finish();
    group.side_bytes = static_cast<int64_t>(pieces[number].size());
  };

  // The symbols of some groups wait, so that they can be counted before any is coded.
  const int64_t stride =
      std::accumulate(counts.begin(), counts.end(), int64_t{0}) / kCountedLevels + 1;
  std::vector<std::vector<int32_t>> waiting((count + stride - 1) / stride);
  in_parallel(static_cast<int64_t>(waiting.size()), threads, [&](int64_t k, int64_t worker) {
    model(k * stride, workers[worker]);
    waiting[k] = workers[worker].symbols;
  });
  SymbolCounts counted;
  for (const std::vector<int32_t> &symbols : waiting) counted.add(symbols);
  const Tables tables(layout.leanings = counted.leanings());
  in_parallel(count, threads, [&](int64_t number, int64_t own) {
    Worker &worker = workers[own];
    if (number % stride) model(number, worker);
    const std::vector<int32_t> &symbols =
        number % stride ? worker.symbols : waiting[number / stride];
    layout.groups[number].words = append_words(symbols, true, tables, worker.words, pieces[number]);
  });
  code_layout(head, layout, INT64_MAX / 4);
  Bytes body;
  for (const Bytes &piece : pieces) body.insert(body.end(), piece.begin(), piece.end());
  return body;
}

SparseLevels::SparseLevels(Decoder &head, const std::vector<Shape> &boxes, int64_t limit)
    : layout_(boxes) {
  code_layout(head, layout_, limit);
  slots_.emplace(Tables(layout_.leanings));
}

void SparseLevels::take_groups(Span &body) {
  for (const SparseLayout::Group &group : layout_.groups)
    starts_.push_back(body.take(group.side_bytes + 2 * group.words).data);
}

Bytes SparseLevels::trimmed(Encoder &head, const std::vector<Region> &regions) const {
  SparseLayout layout = layout_;
  std::vector<bool> is_kept(layout.groups.size());
  for (const SparseLayout::Block &block : layout.blocks)
    if (block.filled && meet(block.region, regions[block.box])) is_kept[block.group] = true;
  for (SparseLayout::Block &block : layout.blocks)
    block.filled = block.filled && is_kept[block.group];
  layout.groups.clear();
  Bytes body;
  for (size_t k = 0; k < is_kept.size(); ++k) {
    if (!is_kept[k]) continue;
    const SparseLayout::Group &group = layout.groups.emplace_back(layout_.groups[k]);
    body.insert(body.end(), starts_[k], starts_[k] + group.side_bytes + 2 * group.words);
  }
  code_layout(head, layout, INT64_MAX / 4);
  return body;
}

template <class Real>
bool SparseLevels::Cursor<Real>::read(size_t box, const Region &region, const Real *deltas,
                                      Real *out) {
  const SparseLayout &layout = all_.layout_;
  std::vector<size_t> touched;
  bool any = false;
  for (size_t k = layout.first_blocks[box]; k < layout.first_blocks[box + 1]; ++k)
    if (meet(layout.blocks[k].region, region)) touched.push_back(k), any |= layout.blocks[k].filled;
  for (size_t k = 0; any && k < touched.size(); ++k) {
    const SparseLayout::Block &block = layout.blocks[touched[k]];
    if (block.filled) decode(touched[k]);
    vectorised<scatter<Real>>(block.filled ? levels_.data() : nullptr, block.region, region, deltas,
                              out);
  }
  return any;
}

template <class Real>
void SparseLevels::Cursor<Real>::decode(size_t wanted) {
  const SparseLayout &layout = all_.layout_;
  if (layout.blocks[wanted].group != group_ || wanted < next_) {
    const SparseLayout::Group &group = layout.groups[group_ = layout.blocks[wanted].group];
    side_.emplace(kSparse, all_.starts_[group_], group.side_bytes);
    rans_ = RansDecoder::of(all_.starts_[group_] + group.side_bytes, group.words, words_);
    model_.restart(), next_ = group.first, left_ = group.blocks;
  }
  for (; next_ <= wanted; ++next_) {
    if (!layout.blocks[next_].filled) continue;
    const Shape shape = extents(layout.blocks[next_].region);
    levels_.resize(std::max<size_t>(levels_.size(), padded(volume(shape))));
    const size_t box = layout.blocks[next_].box;
    model_.begin(layout.boxes[box], shape, layout.weights[box]);
    row_kernels<Real>().decode_block(rans_, *all_.slots_, model_, *side_, levels_.data());
    if (--left_) continue;
    side_->finish();
    require(rans_.next == rans_.end, "a group's length does not fit its content");
  }
}

template Bytes encode_sparse(Encoder &, const std::vector<Shape> &,
                             const std::vector<const float *> &, int64_t);
template Bytes encode_sparse(Encoder &, const std::vector<Shape> &,
                             const std::vector<const double *> &, int64_t);
template class SparseLevels::Cursor<float>;
template class SparseLevels::Cursor<double>;

}  // namespace tuckerstream

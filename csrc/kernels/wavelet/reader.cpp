#include "reader.hpp"

#include "../pages.hpp"
#include "../rebuilt.hpp"
#include "../threads.hpp"

namespace tuckerstream {
namespace {

constexpr int64_t kThreadCells = 1 << 16;  // a smaller packet is rebuilt by one thread

// The part of a packet that some cells depend on, and the room that rebuilding it takes in each of
// the two arrays.
struct Need {
  const Packet &packet;
  Region region;
  int64_t room;
  std::unique_ptr<Need> smooth, detail;

  Need(const Packet &of, Region cells) : packet(of), region(cells), room(volume(extents(cells))) {
    if (!packet.smooth) return;
    for (const bool is_detail : {false, true}) {
      cells[packet.axis] = reach(region[packet.axis], packet.shape[packet.axis], is_detail);
      (is_detail ? detail : smooth) =
          std::make_unique<Need>(is_detail ? *packet.detail : *packet.smooth, cells);
    }
    room = std::max(room, smooth->room + detail->room);
  }

  void list_leaves(std::vector<Region> &regions) const {
    if (!smooth) regions[packet.number] = region;
    if (smooth) smooth->list_leaves(regions), detail->list_leaves(regions);
  }
};

template <class Real>
void scale_levels(Real *levels, const std::vector<Real> &deltas, int64_t cells) {
  for (const Real delta : deltas)
    for (const Real *end = levels + cells; levels < end; ++levels)
      *levels = *levels * delta + Real(0);  // the sum turns -0 into 0
}

template <class Real>
class Packets {
 public:
  Packets(Span payload, Decoder decoder, WaveletHeader parsed, const Shape &own_shape)
      : header(std::move(parsed)),
        shape(with_axis_last(own_shape, header.lane_axis)),
        payload_(payload),
        decoder_(decoder),
        tree_(shape, header.tree),
        deltas_(deltas_of<Real>(tree_, header.rungs)) {
    if (header.adaptive) return;
    sparse_.emplace(decoder, tree_.leaf_shapes(), static_cast<int64_t>(payload.size));
    payload.take(decoder.position());
    sparse_->take_groups(payload);
    patches_ = patches_in(tail_ = payload);
  }

  // In the range coder, a region needs all levels and so might as well be everything.
  Need need(const Region &region) const {
    return {tree_.root, header.adaptive ? all_of(shape) : region};
  }

  void rebuild(const Need &need, const Arrays<Real> &arrays, int64_t threads) const {
    if (!header.adaptive) return finish(need, arrays, patches_, threads);
    Decoder decoder = decoder_;
    PacketTree tree(shape, header.tree);
    code_leaves(decoder, tree, arrays);
    Span rest = payload_;
    rest.take(decoder.position());
    finish({tree.root, need.region}, arrays, patches_in(rest), threads);
  }

  Bytes trimmed(const Shape &own_shape, const Region &region) const {
    if (!sparse_) return {};
    std::vector<Region> regions(tree_.leaves.size());
    need(region).list_leaves(regions);
    WaveletHeader same = header;
    Encoder encoder(kSparse);
    code_header(encoder, kSparse, same, own_shape);
    const Bytes body = sparse_->trimmed(encoder, regions);
    Bytes payload = encoder.finish();
    payload.insert(payload.end(), body.begin(), body.end());
    payload.insert(payload.end(), tail_.data, tail_.data + tail_.size);
    return payload;
  }

  int64_t bytes() const { return sparse_ ? sparse_->bytes() : 0; }

  const WaveletHeader header;
  const Shape shape;

 private:
  using Cursor = std::optional<SparseLevels::Cursor<Real>>;

  Cursor cursor() const { return sparse_ ? Cursor(*sparse_) : std::nullopt; }

  Patches patches_in(Span rest) const {
    if (!rest.size) return {};
    require(payload_.data[0] == kSparse, "the payload's length does not fit its content");
    Patches patches(shape[0]);
    Decoder decoder(kSparse, rest.data, rest.size);
    code_patches(decoder, patches, volume(shape) / shape[0]);
    decoder.finish();
    return patches;
  }

  void finish(const Need &need, const Arrays<Real> &arrays, const Patches &patches,
              int64_t threads) const {
    const Region &region = need.region;
    const int64_t cells = volume(extents(region));
    Cursor own = cursor();
    if (!synthesise(need, arrays, own, threads)) std::fill_n(arrays.values, cells, Real(0));
    for (size_t t = 0; t < patches.size(); ++t)
      for (const Patch &patch : patches[t]) {
        int64_t place = 0, stride = 1, rest = patch.cell;
        size_t axis = shape.size();
        for (; --axis > 0; rest /= shape[axis], stride *= region[axis].count()) {
          const int64_t index = rest % shape[axis];
          if (index < region[axis].first || index >= region[axis].end) break;
          place += (index - region[axis].first) * stride;
        }
        if (axis) continue;
        Real &value = arrays.values[static_cast<int64_t>(t) * stride + place];
        value = patched(value, patch.multiple, header.rungs[t]);
      }
  }

  // Into `arrays.values`. Returns false instead, and writes nothing, if all would be zero.
  bool synthesise(const Need &need, const Arrays<Real> &arrays, Cursor &own,
                  int64_t threads) const {
    const Packet &packet = need.packet;
    if (!packet.smooth) {
      const std::vector<Real> &deltas = deltas_[packet.number];
      if (own) return own->read(packet.number, need.region, deltas.data(), arrays.values);
      if (std::all_of(packet.filled.begin(), packet.filled.end(), std::logical_not<>()))
        return false;
      vectorised<scale_levels<Real>>(arrays.values, deltas, volume(packet.shape) / packet.shape[0]);
      return true;
    }
    if (need.room < kThreadCells) threads = 1;
    Real *halves[2] = {arrays.scratch, arrays.scratch + need.smooth->room};
    in_parallel(2, threads, [&](int64_t upper, int64_t worker) {
      const bool is_detail = &packet.half(upper) == packet.detail.get();
      const int64_t offset = is_detail * need.smooth->room;
      Cursor other = worker ? cursor() : std::nullopt;
      // Each half may use all threads, since one often has far more levels than the other.
      if (!synthesise(is_detail ? *need.detail : *need.smooth,
                      {arrays.scratch + offset, arrays.values + offset}, worker ? other : own,
                      packet.depth < 2 ? threads : (threads + 1) / 2))
        halves[is_detail] = nullptr;
    });
    if (!halves[0] && !halves[1]) return false;
    Lines lines = Lines::along(extents(need.region), packet.axis);
    lines.length = packet.shape[packet.axis];
    merge<Real>(lines, need.region[packet.axis], halves[0], halves[1], arrays.values, threads);
    return true;
  }

  Span payload_, tail_{};  // which has the patches
  Decoder decoder_;        // just after the header
  PacketTree tree_;
  std::vector<std::vector<Real>> deltas_;
  std::optional<SparseLevels> sparse_;
  Patches patches_;
};

template <class Real>
class WaveletReader final : public RebuildingReader<Real> {
 public:
  WaveletReader(Span payload, const Decoder &decoder, const WaveletHeader &header,
                const Shape &shape)
      : RebuildingReader<Real>(shape, header.lane_axis, header.exponent),
        packets_(payload, decoder, header, shape) {}

  int64_t bytes() const override { return RebuildingReader<Real>::bytes() + packets_.bytes(); }

  Bytes trimmed(const Region &region) const override {
    return packets_.trimmed(this->shape_, this->moved(region));
  }

 private:
  Rebuilt<Real> rebuild(const Region &region, int64_t threads) const override {
    const Need need = packets_.need(region);
    Rebuilt<Real> rebuilt{need.region, pages<Real>(need.room), need.room};
    packets_.rebuild(need, {rebuilt.values.get(), pages<Real>(need.room).get()}, threads);
    return rebuilt;
  }

  Packets<Real> packets_;
};

Decoder after_header(Span payload, const Shape &shape, WaveletHeader &header) {
  const auto codec = static_cast<Codec>(payload.data[0]);
  Decoder decoder(codec, payload.data, payload.size);
  code_header(decoder, codec, header, shape);
  return decoder;
}

}  // namespace

std::unique_ptr<Reader> open_wavelet(Span payload, const Shape &shape) {
  WaveletHeader header;
  const Decoder decoder = after_header(payload, shape, header);
  if (header.doubles)
    return std::make_unique<WaveletReader<double>>(payload, decoder, header, shape);
  return std::make_unique<WaveletReader<float>>(payload, decoder, header, shape);
}

template <class Real>
void rebuild_wavelet(Span payload, const Shape &shape, const Arrays<Real> &arrays,
                     int64_t threads) {
  WaveletHeader header;
  const Decoder decoder = after_header(payload, shape, header);
  const Packets<Real> packets(payload, decoder, header, shape);
  packets.rebuild(packets.need(all_of(packets.shape)), arrays, threads);
}

template void rebuild_wavelet(Span, const Shape &, const Arrays<float> &, int64_t);
template void rebuild_wavelet(Span, const Shape &, const Arrays<double> &, int64_t);

}  // namespace tuckerstream

#include "stored.hpp"

#include <dlfcn.h>

#include <algorithm>
#include <limits>
#include <optional>

#include "bytes.hpp"

namespace tuckerstream {
namespace {

using Decoder = StoredSegment::Decoder;

constexpr uint8_t kCroppedPayload = 15;
constexpr uint64_t kMostAxes = 32, kWidestCell = 32;

// Rebuilding a step goes through the coefficients of its whole window. So a reader who takes the
// steps in order gets several rebuilt at once.
constexpr int64_t kStepsAhead = 8, kBytesAhead = 64 << 20;

// The system's Zstandard is loaded on first use, so that building needs none of its headers.
Bytes expand(Span frame, size_t size) {
  using Decompress = size_t (*)(void *, size_t, const void *, size_t);
  static const auto decompress = [] {
    void *library = dlopen("libzstd.so.1", RTLD_NOW);
    return reinterpret_cast<Decompress>(library ? dlsym(library, "ZSTD_decompress") : nullptr);
  }();
  if (!decompress)
    throw std::runtime_error("exact values and missing cells need libzstd.so.1; install zstd");
  Bytes bytes(size);
  require(decompress(bytes.data(), size, frame.data, frame.size) == size,
          "a compressed frame does not fit the segment's shape");
  return bytes;
}

// Each row of `length` bytes was XORed with the one before.
void undo_changes(uint8_t *rows, int64_t count, int64_t length) {
  for (uint8_t *row = rows + length; row < rows + count * length; row += length)
    for (int64_t i = 0; i < length; ++i) row[i] ^= row[i - length];
}

// Calls `visit` with the place in its step of each selected cell, in C order.
template <class Visit>
void visit_cells(const Shape &shape, const Selection &selection, const Visit &visit,
                 size_t axis = 1, int64_t outer = 0) {
  if (axis + 1 == shape.size()) {
    for (const int64_t position : selection[axis]) visit(outer * shape[axis] + position);
  } else {
    for (const int64_t position : selection[axis])
      visit_cells(shape, selection, visit, axis + 1, outer * shape[axis] + position);
  }
}

class LosslessDecoder final : public Decoder {
 public:
  LosslessDecoder(Span payload, const Shape &shape, int64_t width)
      : shape_(shape), width_(width), cells_(volume(shape) / shape[0]) {
    const uint8_t method = payload.take(2).data[1];
    const auto size = static_cast<size_t>(volume(shape) * width);
    require(method <= kChanges && (method != kStored || payload.size == size),
            "the payload does not fit its method");
    in_planes_ = method != kStored;
    bytes_ = in_planes_ ? expand(payload, size) : Bytes(payload.data, payload.data + size);
    for (int64_t plane = 0; method == kChanges && plane < width; ++plane)
      undo_changes(&bytes_[plane * volume(shape)], shape[0], cells_);
  }

  void read(const Selection &selection, char *out) override {
    const int64_t pitch = in_planes_ ? 1 : width_, plane = in_planes_ ? volume(shape_) : 1;
    const int64_t width = width_;
    for (const int64_t step : selection[0]) {
      for (int64_t byte = 0; byte < width; ++byte) {
        const uint8_t *from = &bytes_[step * cells_ * pitch + byte * plane];
        char *to = out + byte;
        visit_cells(shape_, selection, [&, from, pitch, width](int64_t cell) {
          *to = static_cast<char>(from[cell * pitch]);
          to += width;
        });
      }
      out += cells_in_step(selection) * width;
    }
  }
  int64_t memory() const override { return static_cast<int64_t>(bytes_.size()); }

 private:
  enum Method : uint8_t { kStored, kPlanes, kChanges };

  Shape shape_;
  int64_t width_, cells_;
  bool in_planes_;
  Bytes bytes_;
};

template <class Real>
class LossyDecoder final : public Decoder {
 public:
  LossyDecoder(Span payload, Span mask, const Shape &shape, std::optional<Real> marker)
      : shape_(shape), marker_(marker) {
    Shape coded{shape[0]};
    for (const size_t axis : coded_axes()) coded.push_back(shape[axis]);
    reader_ = open_reader(payload, coded, kFloat32);
    if (!mask.size) return;
    const uint8_t changes = *mask.take(1).data;
    require(marker && changes <= 1, "the mask does not fit the field");
    const int64_t row = (volume(shape) / shape[0] + 7) / 8, rows = changes ? shape[0] : 1;
    valid_ = expand(mask, rows * row);
    undo_changes(valid_.data(), rows, row);
    mask_pitch_ = changes ? row : 0;
  }

  void read(const Selection &selection, char *out) override {
    Selection coded{selection[0]};
    for (const size_t axis : coded_axes()) coded.push_back(selection[axis]);
    reader_->read(coded, {{out, kFloat32}, coded});
    if (marker_) avoid_marker(*marker_, cells_in(selection), out);
    if (valid_.empty()) return;
    for (const int64_t step : selection[0]) {
      const uint8_t *bits = &valid_[step * mask_pitch_];
      visit_cells(shape_, selection, [&](int64_t cell) {
        if (!(bits[cell / 8] & 0x80 >> cell % 8)) std::memcpy(out, &*marker_, sizeof(Real));
        out += sizeof(Real);
      });
    }
  }
  int64_t memory() const override { return reader_->bytes() + static_cast<int64_t>(valid_.size()); }

 private:
  static constexpr bool kFloat32 = std::is_same_v<Real, float>;

  // A payload leaves out the spatial axes of length 1, but keeps at least one.
  std::vector<size_t> coded_axes() const {
    std::vector<size_t> axes;
    for (size_t axis = 1; axis < shape_.size(); ++axis)
      if (shape_[axis] > 1) axes.push_back(axis);
    return axes.empty() ? std::vector<size_t>{1} : axes;
  }

  Shape shape_;
  std::optional<Real> marker_;
  std::unique_ptr<Reader> reader_;
  Bytes valid_;  // a bit for each cell
  int64_t mask_pitch_ = 0;
};

// A real payload with an axis for the two parts after time. Its missing cells are NaN.
template <class Real>
class ComplexDecoder final : public Decoder {
 public:
  using Cell = std::complex<Real>;

  ComplexDecoder(Span payload, Span mask, Shape shape, std::optional<Cell> marker)
      : marker_(marker) {
    require(*payload.take(1).data == kComplex && payload.size, "its codec does not fit its type");
    shape.insert(shape.begin() + 1, 2);
    if (payload.data[0] == kLossless) {
      parts_ = std::make_unique<LosslessDecoder>(payload, shape, sizeof(Real));
    } else {
      const Real nan = std::numeric_limits<Real>::quiet_NaN();
      parts_ = std::make_unique<LossyDecoder<Real>>(payload, mask, shape, nan);
    }
  }

  void read(const Selection &selection, char *out) override {
    const int64_t cells = cells_in_step(selection);
    Selection both = selection;
    both.insert(both.begin() + 1, Shape{0, 1});
    std::vector<Real> parts(cells_in(both));
    parts_->read(both, reinterpret_cast<char *>(parts.data()));
    for (size_t at = 0; at < parts.size(); at += 2 * cells, out += cells * sizeof(Cell)) {
      interleave(&parts[at], cells, out);
      if (!marker_) continue;
      avoid_marker(*marker_, cells, out);
      for (int64_t i = 0; i < cells; ++i)
        if (std::isnan(parts[at + i])) std::memcpy(out + i * sizeof(Cell), &*marker_, sizeof(Cell));
    }
  }
  int64_t memory() const override { return parts_->memory(); }

 private:
  std::optional<Cell> marker_;
  std::unique_ptr<Decoder> parts_;
};

template <class Made, class Cell>
std::unique_ptr<Decoder> open_lossy(Span payload, Span mask, const Shape &shape, Span marker) {
  std::optional<Cell> missing;
  if (marker.size) std::memcpy(&missing.emplace(), marker.take(sizeof(Cell)).data, sizeof(Cell));
  return std::make_unique<Made>(payload, mask, shape, missing);
}

// A length of the next axis, such that all of them together stay within the limit.
int64_t take_length(Span &bytes, const Shape &before) {
  const uint64_t length = take_number(bytes);
  require(length > 0 && length <= kMostCells / volume(before), "its shape is out of range");
  return static_cast<int64_t>(length);
}

// Gives the cells that count. If the payload is cropped, it and its shape become the inner ones.
Selection take_crop(Span &payload, Shape &shape) {
  if (payload.data[0] != kCroppedPayload) return everything(shape);
  payload.take(1);
  Selection cells;
  Shape inner;
  for (const int64_t count : shape) {
    inner.push_back(take_length(payload, inner));
    auto position = static_cast<int64_t>(take_number(payload));
    const auto gaps = static_cast<int64_t>(take_number(payload));
    require(gaps == 1 || gaps == count - 1, "its crop does not fit its shape");
    int64_t gap = 0;
    Shape &positions = cells.emplace_back();
    for (int64_t k = 0; k < count; ++k, position += gap) {
      require(position < inner.back() && (!k || gap), "its crop does not fit its shape");
      positions.push_back(position);
      if (k < gaps) gap = static_cast<int64_t>(take_number(payload));
    }
  }
  shape = inner;
  return cells;
}

}  // namespace

StoredSegment::StoredSegment(Span bytes) : bytes_(bytes.data, bytes.data + bytes.size) {
  Span payload = checked({bytes_.data(), bytes_.size()});
  const uint8_t kind = *payload.take(1).data;
  const uint64_t width = take_number(payload), axes = take_number(payload);
  require(width > 0 && width <= kWidestCell && axes > 0 && axes <= kMostAxes,
          "its type or shape is out of range");
  width_ = static_cast<int64_t>(width);
  Shape shape;
  while (shape.size() < axes) shape.push_back(take_length(payload, shape));
  const Span marker = payload.take(take_number(payload)), mask = payload.take(take_number(payload));
  require(payload.size > 0, "the payload is empty");
  cells_ = take_crop(payload, shape);
  if (shape.size() == 1) shape.push_back(1), cells_.push_back({0});

  if (payload.size && payload.data[0] == kLossless) {
    decoder_ = std::make_unique<LosslessDecoder>(payload, shape, width_);
  } else if (kind == 'f' && width == 4) {
    decoder_ = open_lossy<LossyDecoder<float>, float>(payload, mask, shape, marker);
  } else if (kind == 'f' && width == 8) {
    decoder_ = open_lossy<LossyDecoder<double>, double>(payload, mask, shape, marker);
  } else if (kind == 'c' && width == 8) {
    decoder_ = open_lossy<ComplexDecoder<float>, std::complex<float>>(payload, mask, shape, marker);
  } else {
    require(kind == 'c' && width == 16, "its codec does not fit its type");
    decoder_ =
        open_lossy<ComplexDecoder<double>, std::complex<double>>(payload, mask, shape, marker);
  }
}

bool StoredSegment::has(Span bytes) const {
  return bytes.size == bytes_.size() && !std::memcmp(bytes.data, bytes_.data(), bytes.size);
}

int64_t StoredSegment::memory() const {
  return static_cast<int64_t>(bytes_.size()) + decoder_->memory() + ahead_count_ * step_bytes();
}

void StoredSegment::read(int64_t first, int64_t count, char *out) {
  const bool in_order = first > 0 && first == next_;
  next_ = first + count;
  if (first < ahead_first_ || next_ > ahead_first_ + ahead_count_) {
    const int64_t batch = std::min({kStepsAhead, kBytesAhead / step_bytes(), steps() - first});
    if (!in_order || batch < 2 * count) return decode(first, count, out);
    if (batch > ahead_count_) ahead_.reset(new char[batch * step_bytes()]);
    ahead_count_ = 0;  // in case decoding fails
    decode(first, batch, ahead_.get());
    ahead_first_ = first, ahead_count_ = batch;
  }
  std::memcpy(out, &ahead_[(first - ahead_first_) * step_bytes()], count * step_bytes());
}

void StoredSegment::decode(int64_t first, int64_t count, char *out) {
  Selection selection = cells_;
  selection[0].assign(cells_[0].begin() + first, cells_[0].begin() + first + count);
  decoder_->read(selection, out);
}

}  // namespace tuckerstream

#include "envelope.hpp"

#include <complex>
#include <cstring>
#include <memory>
#include <stdexcept>
#include <string>
#include <type_traits>

#include "bytes.hpp"
#include "segment.hpp"

namespace tuckerstream::envelope {
namespace {

constexpr char MAGIC[] = {'T', 'K', 'S'};
constexpr uint8_t VERSION = 3;  // 2 added complex blocks, and each has added codecs
constexpr size_t VERSION_AT = 3, KIND_AT = 4, AXES_AT = 5, SHAPE_AT = 6;
constexpr size_t EXTENT_BYTES = 8;

uint8_t *put_little_endian(uint8_t *at, uint64_t value, size_t width) {
  for (size_t i = 0; i < width; ++i) *at++ = static_cast<uint8_t>(value >> (8 * i));
  return at;
}

// A complex segment is a real one, with an axis for the two parts after time.
template <class Real>
void decode_complex(Span payload, Shape shape, char *out) {
  require(*payload.take(1).data == kComplex, "its codec does not fit its type");
  const int64_t cells = volume(shape);
  shape.insert(shape.begin() + 1, 2);
  const std::unique_ptr<Real[]> parts(new Real[2 * cells]);
  decode_segment(payload.data, payload.size, shape, std::is_same_v<Real, float>, parts.get());
  interleave(parts.get(), cells, out);
}

// The marker of missing cells, the number of gaps, the cells before and in each, and a segment.
template <class Cell>
size_t decode_model(Span payload, const Shape &shape, char *out) {
  const auto cells = static_cast<uint64_t>(volume(shape));
  constexpr char cut_short[] = "its missing cells are cut short";
  require(payload.size > sizeof(Cell), cut_short);
  Cell marker;
  std::memcpy(&marker, payload.take(sizeof marker).data, sizeof marker);
  std::vector<uint64_t> edges;
  const uint64_t gaps = take_number(payload, cut_short);
  for (uint64_t edge = 0; edges.size() < 2 * gaps; edges.push_back(edge)) {
    edge += take_number(payload, cut_short);
    require(edge <= cells, "its missing cells lie outside it");
  }

  if constexpr (std::is_floating_point_v<Cell>) {
    decode_segment(payload.data, payload.size, shape, std::is_same_v<Cell, float>, out);
  } else {
    decode_complex<typename Cell::value_type>(payload, shape, out);
  }
  avoid_marker(marker, cells, out);
  for (size_t gap = 0; gap < edges.size(); gap += 2) {
    for (uint64_t cell = edges[gap]; cell < edges[gap + 1]; ++cell) {
      std::memcpy(out + cell * sizeof marker, &marker, sizeof marker);
    }
  }
  return cells * sizeof(Cell);
}

size_t decode(const uint8_t *bytes, size_t size, char *out) {
  require(size >= overhead(0), "it is cut short");
  require(std::memcmp(bytes, MAGIC, sizeof MAGIC) == 0, "it does not begin as ours do");
  size = checked({bytes, size}).size;
  if (bytes[VERSION_AT] < 1 || bytes[VERSION_AT] > VERSION) {
    throw std::runtime_error("tuckerstream_operator: a block has format version " +
                             std::to_string(bytes[VERSION_AT]) + ", and this plugin reads up to " +
                             std::to_string(VERSION) + "; build it from a newer tuckerstream");
  }

  const size_t payload_at = SHAPE_AT + bytes[AXES_AT] * EXTENT_BYTES;
  require(payload_at <= size, "its shape is cut short");
  Shape shape{1};  // a segment's first axis is time
  uint64_t cells = 1;
  for (size_t at = SHAPE_AT; at < payload_at; at += EXTENT_BYTES) {
    const uint64_t extent = get_little_endian(bytes + at, EXTENT_BYTES);
    require(extent > 0 && extent <= kMostCells / cells, "its shape is out of range");
    cells *= extent;
    shape.push_back(static_cast<int64_t>(extent));
  }

  const uint8_t *payload = bytes + payload_at;
  size -= payload_at;
  switch (static_cast<Kind>(bytes[KIND_AT])) {
    case Kind::Raw:
      if (size) std::memcpy(out, payload, size);
      return size;
    case Kind::Constant:
      for (uint64_t i = 0; i < cells; ++i) std::memcpy(out + i * size, payload, size);
      return cells * size;
    case Kind::Float32:
      return decode_model<float>({payload, size}, shape, out);
    case Kind::Float64:
      return decode_model<double>({payload, size}, shape, out);
    case Kind::Complex64:
      return decode_model<std::complex<float>>({payload, size}, shape, out);
    case Kind::Complex128:
      return decode_model<std::complex<double>>({payload, size}, shape, out);
  }
  throw Corrupt("it is of an unknown kind");
}

}  // namespace

size_t overhead(size_t axes) { return SHAPE_AT + axes * EXTENT_BYTES + kChecksumBytes; }

size_t wrap(Kind kind, const Shape &shape, const void *payload, size_t size, char *out) {
  auto *const begin = reinterpret_cast<uint8_t *>(out);
  std::memcpy(begin, MAGIC, sizeof MAGIC);
  begin[VERSION_AT] = VERSION;
  begin[KIND_AT] = static_cast<uint8_t>(kind);
  begin[AXES_AT] = static_cast<uint8_t>(shape.size());
  uint8_t *at = begin + SHAPE_AT;
  for (const int64_t extent : shape) at = put_little_endian(at, extent, EXTENT_BYTES);
  if (size) std::memcpy(at, payload, size);
  at += size;
  return put_little_endian(at, checksum(begin, at - begin), kChecksumBytes) - begin;
}

size_t unwrap(const char *bytes, size_t size, char *out) {
  try {
    return decode(reinterpret_cast<const uint8_t *>(bytes), size, out);
  } catch (const Corrupt &fault) {
    throw std::runtime_error(std::string("tuckerstream_operator: a block is damaged: ") +
                             fault.what());
  }
}

}  // namespace tuckerstream::envelope

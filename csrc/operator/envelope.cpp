#include "envelope.hpp"

#include <array>
#include <cmath>
#include <complex>
#include <cstring>
#include <memory>
#include <stdexcept>
#include <string>
#include <type_traits>

#include "segment.hpp"

namespace tuckerstream::envelope {
namespace {

constexpr char MAGIC[] = {'T', 'K', 'S'};
constexpr uint8_t VERSION = 2;  // which adds codecs and complex blocks to 1
constexpr size_t VERSION_AT = 3, KIND_AT = 4, AXES_AT = 5, SHAPE_AT = 6;
constexpr size_t EXTENT_BYTES = 8, CHECKSUM_BYTES = 4;
constexpr uint64_t MOST_CELLS = uint64_t{1} << 48;

// CRC-32 as zlib defines it.
uint32_t checksum(const uint8_t *bytes, size_t size) {
  static const auto table = [] {
    std::array<uint32_t, 256> remainders{};
    for (uint32_t byte = 0; byte < 256; ++byte) {
      uint32_t value = byte;
      for (int bit = 0; bit < 8; ++bit) value = (value >> 1) ^ (value & 1 ? 0xEDB88320u : 0);
      remainders[byte] = value;
    }
    return remainders;
  }();
  uint32_t value = ~0u;
  for (size_t i = 0; i < size; ++i) value = (value >> 8) ^ table[(value ^ bytes[i]) & 0xFF];
  return ~value;
}

uint8_t *put_little_endian(uint8_t *at, uint64_t value, size_t width) {
  for (size_t i = 0; i < width; ++i) *at++ = static_cast<uint8_t>(value >> (8 * i));
  return at;
}

uint64_t get_little_endian(const uint8_t *at, size_t width) {
  uint64_t value = 0;
  for (size_t i = 0; i < width; ++i) value |= uint64_t{at[i]} << (8 * i);
  return value;
}

uint64_t get_varint(const uint8_t *&at, const uint8_t *end) {
  for (uint64_t value = 0, shift = 0;; shift += 7) {
    require(at < end && shift < 56, "its missing cells are cut short");
    value |= uint64_t{*at & 0x7Fu} << shift;
    if (*at++ < 0x80) return value;
  }
}

// A complex segment is a real one, with an axis for the two parts after time.
template <class Real>
void decode_complex(Span payload, Shape shape, char *out) {
  require(*payload.take(1).data == kComplex, "its codec does not fit its type");
  const int64_t cells = volume(shape);
  shape.insert(shape.begin() + 1, 2);
  const std::unique_ptr<Real[]> parts(new Real[2 * cells]);
  decode_segment(payload.data, payload.size, shape, std::is_same_v<Real, float>, parts.get());
  for (int64_t i = 0; i < cells; ++i) {
    const Real cell[] = {parts[i], parts[cells + i]};
    std::memcpy(out + i * sizeof cell, cell, sizeof cell);
  }
}

// A decoded value must not pass for a missing cell, so it moves by one unit; the budget allows
// that.
template <class Cell>
void avoid_marker(Cell marker, uint64_t cells, char *out) {
  const auto real = std::real(marker);
  if (!std::isfinite(real)) return;
  const Cell nearby = std::nextafter(real, decltype(real)(real == 0));
  for (char *at = out; at < out + cells * sizeof(Cell); at += sizeof(Cell)) {
    Cell value;
    std::memcpy(&value, at, sizeof value);  // `out` may be unaligned
    if (value == marker) std::memcpy(at, &nearby, sizeof nearby);
  }
}

// The marker of missing cells, the number of gaps, the cells before and in each, and a segment.
template <class Cell>
size_t decode_model(const uint8_t *at, const uint8_t *end, const Shape &shape, char *out) {
  const auto cells = static_cast<uint64_t>(volume(shape));
  require(static_cast<size_t>(end - at) > sizeof(Cell), "its missing cells are cut short");
  Cell marker;
  std::memcpy(&marker, at, sizeof marker);
  at += sizeof marker;
  std::vector<uint64_t> edges;
  const uint64_t gaps = get_varint(at, end);
  for (uint64_t edge = 0; edges.size() < 2 * gaps; edges.push_back(edge)) {
    edge += get_varint(at, end);
    require(edge <= cells, "its missing cells lie outside it");
  }

  const Span payload{at, static_cast<size_t>(end - at)};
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
  size -= CHECKSUM_BYTES;
  require(checksum(bytes, size) == get_little_endian(bytes + size, CHECKSUM_BYTES),
          "it fails its checksum");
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
    require(extent > 0 && extent <= MOST_CELLS / cells, "its shape is out of range");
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
      return decode_model<float>(payload, payload + size, shape, out);
    case Kind::Float64:
      return decode_model<double>(payload, payload + size, shape, out);
    case Kind::Complex64:
      return decode_model<std::complex<float>>(payload, payload + size, shape, out);
    case Kind::Complex128:
      return decode_model<std::complex<double>>(payload, payload + size, shape, out);
  }
  throw Corrupt("it is of an unknown kind");
}

}  // namespace

size_t overhead(size_t axes) { return SHAPE_AT + axes * EXTENT_BYTES + CHECKSUM_BYTES; }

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
  return put_little_endian(at, checksum(begin, at - begin), CHECKSUM_BYTES) - begin;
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

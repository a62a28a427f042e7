// What the ADIOS2 operator and the HDF5 filter both need, beside the kernels, to read a payload.
#pragma once

#include <array>
#include <complex>

#include "reader.hpp"

namespace tuckerstream {

constexpr size_t kChecksumBytes = 4;
constexpr uint64_t kMostCells = uint64_t{1} << 48;  // in a segment

inline uint64_t get_little_endian(const uint8_t *at, size_t width) {
  uint64_t value = 0;
  std::memcpy(&value, at, width);
  return value;
}

// CRC-32 as zlib defines it. Row k of the table is for a byte that k others follow.
inline uint32_t checksum(const uint8_t *bytes, size_t size) {
  static const auto table = [] {
    std::array<std::array<uint32_t, 256>, 8> remainders{};
    for (uint32_t byte = 0; byte < 256; ++byte) {
      uint32_t value = byte;
      for (auto &row : remainders) {
        for (int bit = 0; bit < 8; ++bit) value = (value >> 1) ^ (value & 1 ? 0xEDB88320u : 0);
        row[byte] = value;
      }
    }
    return remainders;
  }();
  uint32_t value = ~0u;
  for (; size >= 8; bytes += 8, size -= 8) {
    const uint64_t word = get_little_endian(bytes, 8) ^ value;
    value = 0;
    for (int k = 0; k < 8; ++k) value ^= table[7 - k][word >> 8 * k & 0xFF];
  }
  for (size_t i = 0; i < size; ++i) value = (value >> 8) ^ table[0][(value ^ bytes[i]) & 0xFF];
  return ~value;
}

// The bytes without the checksum that ends them.
inline Span checked(Span bytes) {
  require(bytes.size >= kChecksumBytes, "it is cut short");
  const Span content = bytes.take(bytes.size - kChecksumBytes);
  require(checksum(content.data, content.size) == get_little_endian(bytes.data, kChecksumBytes),
          "it fails its checksum");
  return content;
}

// An unsigned LEB128 integer, below 2^56.
inline uint64_t take_number(Span &bytes, const char *problem = "a number is cut short") {
  for (uint64_t value = 0, shift = 0;; shift += 7) {
    require(bytes.size && shift < 56, problem);
    const uint8_t byte = *bytes.take(1).data;
    value |= uint64_t{byte & 0x7Fu} << shift;
    if (byte < 0x80) return value;
  }
}

// Complex cells, from all their real parts followed by all their imaginary parts.
template <class Real>
void interleave(const Real *parts, int64_t cells, char *out) {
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

}  // namespace tuckerstream

// The self-contained bytes of one block. docs/in-transit.md gives the layout.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace tuckerstream::envelope {

enum class Kind : uint8_t {
  Raw = 0,       // the payload is the block
  Constant = 1,  // the payload is the value of every cell
  Float32 = 2,   // the payload is the missing cells, and a segment of one step
  Float64 = 3,
  Complex64 = 4,
  Complex128 = 5,
};

using Shape = std::vector<int64_t>;

// The bytes that an envelope adds to its payload.
size_t overhead(size_t axes);

// Writes overhead(shape.size()) + size bytes to `out`, and returns that number.
size_t wrap(Kind kind, const Shape &shape, const void *payload, size_t size, char *out);

// Writes the block to `out`, and returns its size in bytes. Throws std::runtime_error if the
// envelope is damaged or of a newer format. Has no state, so any thread may call it.
size_t unwrap(const char *bytes, size_t size, char *out);

}  // namespace tuckerstream::envelope

// Decoding a whole segment natively, with no Python.
#pragma once

#include "reader.hpp"

namespace tuckerstream {

// Decodes a payload of real values into `out`, a C-ordered array of float or double whose shape has
// time first. Throws Corrupt if the payload is lossless, or does not fit.
void decode_segment(const uint8_t *payload, size_t size, const Shape &shape, bool float32,
                    void *out);

// The last step of decoding: times 2^exponent, kept finite, and rounded to float or double.
template <class Real>
void round_values(const Real *values, int64_t count, int64_t exponent, bool float32, void *out);

}  // namespace tuckerstream

// Reading a wavelet payload. Only the cells near a selection are rebuilt, at all steps.
#pragma once

#include "header.hpp"

namespace tuckerstream {

// The payload must outlive the reader.
std::unique_ptr<Reader> open_wavelet(Span payload, const Shape &shape);

// Rebuilds the whole segment in `arrays.values`, as a reader does before it scales and rounds.
template <class Real>
void rebuild_wavelet(Span payload, const Shape &shape, const Arrays<Real> &arrays, int64_t threads);

}  // namespace tuckerstream

// Bounds on each cell: a payload of another codec, and a correction for each cell that it misses.
#pragma once

#include <optional>

#include "reader.hpp"

namespace tuckerstream {

// What one step must keep, beside its norm.
struct CellBound {
  double absolute, relative;  // a cell may be off by the larger; infinity and 0 for no limit
  bool keep_range, keep_zeros;
  double rms;  // that the bound on the norm allows, or infinity
  bool keep_sum = false;
};

struct Correcting {
  Bytes payload;               // but for the base, which follows it
  std::vector<double> errors;  // the norm of each step's, as read, over `unit`
};

// Measures what `base` decodes to against `steps`, which are C-ordered, and corrects it. With a
// `knee`, the base holds companded values. Cells that are NaN or equal `marker` are missing.
Correcting correct(Span base, const Shape &shape, bool float32, std::optional<int64_t> knee,
                   double marker, const std::vector<const void *> &steps,
                   const std::vector<CellBound> &bounds, double unit);

// Cells over 2^knee up to a magnitude of 1, and beyond that 1 + its logarithm, within about 1e-9.
void compand(const void *cells, bool float32, int64_t count, int64_t knee, Cells out);

// The part of a corrected payload that another codec decodes, and whether that is companded.
std::pair<Span, bool> base_of(Span payload, int64_t steps, bool float32);

std::unique_ptr<Reader> open_corrected(Span payload, const Shape &shape, bool float32);

}  // namespace tuckerstream

// The rounded codec, for interfaces and fields of few values: each cell is an entry of a table.
#pragma once

#include "reader.hpp"

namespace tuckerstream {

// The occupied bins of a uniform quantiser. An entry is its bin's middle, unless most of the bin's
// cells share one value, as the 0 and the 1 of a volume fraction do.
struct ValueTable {
  int64_t delta_code = 0;
  Shape bins;
  std::vector<double> entries;
};

// Writes the number of each value's entry. The table is empty if there would be too many bins.
template <class Real>
ValueTable round_to_table(const Real *values, int64_t count, int64_t delta_code, Real *numbers);

// Turns the numbers into the values that a reader will get.
template <class Real>
void look_up(const ValueTable &table, const Real *numbers, int64_t count, Real *values);

// The payload, and its bytes that a larger segment would not multiply. Overwrites `scratch`.
template <class Real>
std::pair<Bytes, int64_t> encode_rounded(int64_t exponent, ValueTable table, const Shape &shape,
                                         const Real *numbers, Real *scratch, int64_t threads);

std::unique_ptr<Reader> open_rounded(Span payload, const Shape &shape);

}  // namespace tuckerstream

// The wavelet codec: a packet tree over time and space, with a quantiser step for each time step.
//
// It computes in float or in double. Every array is as large as the segment, whose first axis is
// time. Coefficients lie leaf after leaf, each leaf in C order.
#pragma once

#include "survey.hpp"

namespace tuckerstream {

struct WaveletHeader {
  int64_t exponent = 0;        // values are in units of 2^exponent
  std::vector<int64_t> tree;   // depth first: 0 for a leaf, else 1 + the axis that is split
  std::vector<int64_t> rungs;  // one for each time step
};

// Values become coefficients, in the tree that suits this quantiser step and halves time at most
// so often. Returns the tree.
template <class Real>
std::vector<int64_t> analyse_wavelet(const Shape &shape, Real *values, Real *scratch, double step,
                                     int time_halvings);

template <class Real>
Survey survey_wavelet(const WaveletHeader &header, const Shape &shape, const Real *coefficients);

// Also gives the very values that decoding would.
template <class Real>
Survey preview_wavelet(const WaveletHeader &header, const Shape &shape, const Real *coefficients,
                       Real *values, Real *scratch);

// Empty if a level is too large to code.
template <class Real>
Bytes encode_wavelet(WaveletHeader header, const Shape &shape, const Real *coefficients,
                     Real *scratch);

// Fills an array of zeros with the values, and returns their exponent.
template <class Real>
int64_t decode_wavelet(const uint8_t *payload, size_t size, const Shape &shape, Real *values,
                       Real *scratch);

}  // namespace tuckerstream

// The wavelet codec: a packet tree over time and space, with a quantiser step for each time step.
// Every function works in place on the whole segment, time first.
#pragma once

#include "basics.hpp"

namespace tuckerstream {

struct WaveletHeader {
  int64_t exponent = 0;        // values are in units of 2^exponent
  std::vector<int64_t> tree;   // depth first: 0 for a leaf, else 1 + the axis that is split
  std::vector<int64_t> rungs;  // per time step: its quantiser's code, divided by kWaveletRung
};

constexpr int64_t kWaveletRung = 4;

// Values become coefficients, in the tree that suits this quantiser step. Returns the tree.
std::vector<int64_t> analyse_wavelet(const Box &values, double step);

// Coefficients become levels in a second array. Returns false if a level is too large to code.
bool quantise_wavelet(const WaveletHeader &header, const Box &coefficients, double *levels);

// Levels become values.
void synthesise_wavelet(const WaveletHeader &header, const Box &levels);

Bytes encode_wavelet(WaveletHeader header, const Box &levels);

// Fills a box of zeros with the values, and returns their exponent.
int64_t decode_wavelet(const uint8_t *payload, size_t size, const Box &values);

}  // namespace tuckerstream

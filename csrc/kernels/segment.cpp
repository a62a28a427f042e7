#include "segment.hpp"

#include <algorithm>
#include <cstring>
#include <limits>

#include "tucker.hpp"
#include "wavelet.hpp"

namespace tuckerstream {
namespace {

// Payloads leave out spatial axes of length 1, but keep at least one axis beside time.
Shape coded_shape(const Shape &shape) {
  Shape coded{shape[0]};
  std::copy_if(shape.begin() + 1, shape.end(), std::back_inserter(coded),
               [](int64_t length) { return length > 1; });
  if (coded.size() == 1) coded.push_back(1);
  return coded;
}

// out[rest, length] += sum over j of tensor[j, rest] * columns[j, length]
TUCKERSTREAM_VECTORISED void expand_first_axis(const double *tensor, int64_t rest,
                                               const Factor &factor, double *out) {
  const int64_t length = factor.length;
  for (int64_t row = 0; row < rest; ++row)
    for (int64_t j = 0; j < factor.rank(); ++j) {
      const double weight = tensor[j * rest + row], *__restrict column =
                                                        factor.values.data() + j * length;
      double *__restrict to = out + row * length;
      for (int64_t i = 0; i < length; ++i) to[i] += weight * column[i];
    }
}

// Each product moves its axis from first to last, so after all of them the order is back.
std::vector<double> multiply_out(TuckerSegment &segment) {
  std::vector<double> tensor = std::move(segment.core);
  for (const Factor &factor : segment.factors) {
    const int64_t rest = static_cast<int64_t>(tensor.size()) / factor.rank();
    std::vector<double> expanded(rest * factor.length);
    expand_first_axis(tensor.data(), rest, factor, expanded.data());
    tensor.swap(expanded);
  }
  return tensor;
}

template <class To, class From>
TUCKERSTREAM_VECTORISED void round_to(const From *values, int64_t count, double scale, void *out) {
  constexpr double most = std::numeric_limits<To>::max();
  for (int64_t i = 0; i < count; ++i) {
    const auto value = static_cast<To>(std::min(std::max(values[i] * scale, -most), most));
    std::memcpy(static_cast<char *>(out) + i * sizeof value, &value,
                sizeof value);  // may be unaligned
  }
}

template <class Real>
void decode_cells(const uint8_t *payload, size_t size, const Shape &shape, bool float32,
                  void *out) {
  std::vector<Real> values(volume(shape)), scratch(values.size());
  const int64_t exponent = decode_wavelet(payload, size, shape, values.data(), scratch.data());
  round_values(values.data(), volume(shape), exponent, float32, out);
}

}  // namespace

template <class Real>
void round_values(const Real *values, int64_t count, int64_t exponent, bool float32, void *out) {
  const double scale = std::ldexp(1.0, static_cast<int>(exponent));
  float32 ? round_to<float>(values, count, scale, out)
          : round_to<double>(values, count, scale, out);
}

template void round_values(const float *, int64_t, int64_t, bool, void *);
template void round_values(const double *, int64_t, int64_t, bool, void *);

void decode_segment(const uint8_t *payload, size_t size, const std::vector<int64_t> &shape,
                    bool float32, void *out) {
  require(size > 0, "the payload is empty");
  require(!shape.empty() && *std::min_element(shape.begin(), shape.end()) > 0,
          "the segment has no cells");
  const Shape coded = coded_shape(shape);
  const int64_t cells = volume(coded);
  if (payload[0] == kZero) {
    require(size == 1, "the payload's length does not fit its content");
    std::memset(out, 0, cells * (float32 ? sizeof(float) : sizeof(double)));
  } else if (payload[0] == kTucker) {
    TuckerSegment segment = decode_tucker(payload, size, coded);
    round_values(multiply_out(segment).data(), cells, segment.exponent, float32, out);
  } else if (payload[0] == kWavelet32) {
    decode_cells<float>(payload, size, coded, float32, out);
  } else {
    require(payload[0] == kWavelet64, "the payload's codec has no native decoder");
    decode_cells<double>(payload, size, coded, float32, out);
  }
}

}  // namespace tuckerstream

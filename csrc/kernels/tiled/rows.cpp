// Compiles rows.inc and rans.inc once for each form of forms.hpp.
#include "rows.hpp"

#include <limits>

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#define TUCKERSTREAM_PRAGMA(...) _Pragma(#__VA_ARGS__)
#if defined(__clang__)
#define TUCKERSTREAM_BEGIN_TARGET(features) \
  TUCKERSTREAM_PRAGMA(clang attribute push(__attribute__((target(features))), apply_to = function))
#define TUCKERSTREAM_END_TARGET TUCKERSTREAM_PRAGMA(clang attribute pop)
#else
#define TUCKERSTREAM_BEGIN_TARGET(features) \
  TUCKERSTREAM_PRAGMA(GCC push_options) TUCKERSTREAM_PRAGMA(GCC target(features))
#define TUCKERSTREAM_END_TARGET TUCKERSTREAM_PRAGMA(GCC pop_options)
#endif

#if defined(TUCKERSTREAM_EMULATE_AVX512)
#pragma GCC diagnostic ignored "-Wpsabi"
#endif

namespace tuckerstream {
namespace {

namespace portable {
constexpr int kVectorBytes = 16;
#include "rows.inc"
}  // namespace portable

#if defined(__x86_64__)
// For each set of eight lanes: where each lane of the set finds its word among consecutive ones,
// and which lanes to take so that those of the set come last.
struct LaneOrders {
  uint8_t spread[256][8]{}, gathered[256][8]{};
  constexpr LaneOrders() {
    for (int set = 0; set < 256; ++set) {
      for (int lane = 0, word = 0; lane < 8; ++lane)
        if (set >> lane & 1) spread[set][lane] = static_cast<uint8_t>(word++);
      for (int lane = 7, word = 7; lane >= 0; --lane)
        if (set >> lane & 1) gathered[set][word--] = static_cast<uint8_t>(lane);
    }
  }
};
constexpr LaneOrders kLaneOrders;

#define TUCKERSTREAM_HAS_AVX2
TUCKERSTREAM_BEGIN_TARGET(TUCKERSTREAM_AVX2)
namespace avx2 {
constexpr int kVectorBytes = 32;
#include "rows.inc"
}  // namespace avx2
TUCKERSTREAM_END_TARGET

TUCKERSTREAM_BEGIN_TARGET(TUCKERSTREAM_AVX512)
namespace avx512 {
constexpr int kVectorBytes = 64;
#include "rows.inc"
}  // namespace avx512
TUCKERSTREAM_END_TARGET
#endif

}  // namespace

template <class Real>
const RowKernels<Real> &row_kernels() {
#if defined(__x86_64__)
  if (form_in_use() == kAvx512) return avx512::kKernels<Real>;
  if (form_in_use() == kAvx2) return avx2::kKernels<Real>;
#endif
  return portable::kKernels<Real>;
}

template const RowKernels<float> &row_kernels();
template const RowKernels<double> &row_kernels();

RansDecoder RansDecoder::of(const uint8_t *stored, int64_t words, std::vector<uint16_t> &room) {
  room.assign(words + 4 * kLanes, 0);
  std::memcpy(room.data(), stored, 2 * words);
  RansDecoder rans{{}, room.data() + 2 * kLanes, room.data() + words};
  std::memcpy(rans.states, room.data(), sizeof rans.states);
  for (const int32_t state : rans.states) require(state >= 0, "a group is damaged");
  return rans;
}

int64_t append_words(const std::vector<int32_t> &symbols, bool lean, const Tables &tables,
                     std::vector<uint16_t> &room, Bytes &piece) {
  const auto count = static_cast<int64_t>(symbols.size());
  room.resize(std::max<size_t>(room.size(), 2 * count + 3 * kLanes));
  uint16_t *end = room.data() + room.size();
  const uint16_t *first =
      count ? row_kernels<float>().encode(symbols.data(), count / kLanes, lean, tables, end) : end;
  Bytes whole(piece.size() + 2 * (end - first));  // with no spare capacity
  std::memcpy(std::copy(piece.begin(), piece.end(), whole.data()), first, 2 * (end - first));
  piece.swap(whole);
  return end - first;
}

}  // namespace tuckerstream

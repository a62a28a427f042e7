// Compiles rows.inc and rans.inc once for each form, and picks the form at run time.
#include "rows.hpp"

#include <atomic>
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

// A test defines this to run the AVX-512 form's source on a processor that has only AVX2.
#if defined(TUCKERSTREAM_EMULATE_AVX512)
#pragma GCC diagnostic ignored "-Wpsabi"
#define TUCKERSTREAM_AVX512 "avx2"
#else
#define TUCKERSTREAM_AVX512 "avx512f"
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
TUCKERSTREAM_BEGIN_TARGET("avx2,popcnt")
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

struct Form {
  const char *name;
  const RowKernels<float> *singles;
  const RowKernels<double> *doubles;
};

// Never destroyed, since a writer that is still open at exit encodes after static destructors ran.
const std::vector<Form> &forms() {
  static const auto *usable = new std::vector<Form>([] {
    std::vector<Form> found{{"portable", &portable::kSingles, &portable::kDoubles}};
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2")) found.push_back({"avx2", &avx2::kSingles, &avx2::kDoubles});
    if (__builtin_cpu_supports(TUCKERSTREAM_AVX512))
      found.push_back({"avx512", &avx512::kSingles, &avx512::kDoubles});
#endif
    return found;
  }());
  return *usable;
}

std::atomic<const Form *> picked{nullptr};

const Form &form() {
  const Form *chosen = picked;
  return chosen ? *chosen : forms().back();
}

}  // namespace

std::vector<std::string> vector_forms() {
  std::vector<std::string> names;
  for (const Form &each : forms()) names.push_back(each.name);
  return names;
}

void use_vector_form(const std::string &name) {
  const auto found = std::find_if(forms().begin(), forms().end(),
                                  [&](const Form &each) { return name == each.name; });
  if (found == forms().end()) throw std::invalid_argument("this processor cannot run " + name);
  picked = &*found;
}

template <>
const RowKernels<float> &row_kernels() {
  return *form().singles;
}
template <>
const RowKernels<double> &row_kernels() {
  return *form().doubles;
}

}  // namespace tuckerstream

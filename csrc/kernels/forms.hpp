// The one way in which a kernel gets its vector instructions, under any compiler.
//
// Each kernel is compiled once for each form, and the form is picked at run time. The decoders give
// the same bits in all of them, since each value goes through the same operations in one order.
#pragma once

#include <atomic>
#include <utility>

#if defined(__x86_64__)
#define TUCKERSTREAM_AVX2 "avx2,fma,bmi,bmi2,lzcnt,popcnt"
#if defined(TUCKERSTREAM_EMULATE_AVX512)  // for a test on a processor that has only AVX2
#define TUCKERSTREAM_AVX512 TUCKERSTREAM_AVX2
#else
#define TUCKERSTREAM_AVX512 TUCKERSTREAM_AVX2 ",avx512f,avx512vl,avx512bw,avx512dq"
#endif
#endif

// Before a loop whose iterations do not depend on each other through memory.
#ifdef __clang__
#define TUCKERSTREAM_NO_OVERLAP
#else
#define TUCKERSTREAM_NO_OVERLAP _Pragma("GCC ivdep")
#endif

namespace tuckerstream {

enum Form : int { kPortable, kAvx2, kAvx512 };

// The processor can run this form, and all before it.
inline Form widest_form() {
#if defined(__x86_64__)
  if (!(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
        __builtin_cpu_supports("bmi2")))
    return kPortable;
#if !defined(TUCKERSTREAM_EMULATE_AVX512)
  if (!(__builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512dq")))
    return kAvx2;
#endif
  return kAvx512;
#else
  return kPortable;
#endif
}

// The widest, unless a test has stored another.
inline std::atomic<Form> &form_in_use() {
  static std::atomic<Form> form{widest_form()};
  return form;
}

#if defined(__x86_64__)
template <auto kKernel, class... Arguments>
__attribute__((target(TUCKERSTREAM_AVX2), flatten)) auto with_avx2(Arguments &&...arguments) {
  return kKernel(std::forward<Arguments>(arguments)...);
}

template <auto kKernel, class... Arguments>
__attribute__((target(TUCKERSTREAM_AVX512), flatten)) auto with_avx512(Arguments &&...arguments) {
  return kKernel(std::forward<Arguments>(arguments)...);
}
#endif

// Calls a function, compiled for the form in use. One that spells out its vectors names a twin for
// each of the wider forms. Clang inlines only the function itself for certain, so the loops of a
// large helper need TUCKERSTREAM_INLINE.
template <auto kKernel, auto kForAvx2 = kKernel, auto kForAvx512 = kKernel, class... Arguments>
auto vectorised(Arguments &&...arguments) {
#if defined(__x86_64__)
  const Form form = form_in_use().load(std::memory_order_relaxed);
  if (form == kAvx512) return with_avx512<kForAvx512>(std::forward<Arguments>(arguments)...);
  if (form == kAvx2) return with_avx2<kForAvx2>(std::forward<Arguments>(arguments)...);
#endif
  return kKernel(std::forward<Arguments>(arguments)...);
}

#define TUCKERSTREAM_INLINE __attribute__((always_inline)) inline

}  // namespace tuckerstream

// Vectors for the kernels that compilers would not vectorise by themselves. Such a kernel is a
// template on the bytes of a vector.
#pragma once

#include "basics.hpp"

namespace tuckerstream {

template <class Value, int kBytes>
struct Wide {
  static constexpr int kWidth = kBytes / sizeof(Value);
  typedef Value Vector __attribute__((vector_size(kBytes), aligned(1), may_alias));

  static TUCKERSTREAM_INLINE const Vector &at(const Value *values) {
    return *reinterpret_cast<const Vector *>(values);
  }
  static TUCKERSTREAM_INLINE Vector &at(Value *values) {
    return *reinterpret_cast<Vector *>(values);
  }
};

}  // namespace tuckerstream

// Large working arrays.
#pragma once

#include <sys/mman.h>

#include <cstdlib>
#include <memory>
#include <new>

namespace tuckerstream {

struct Free {
  void operator()(void *memory) const { std::free(memory); }
};

template <class Value>
using Pages = std::unique_ptr<Value[], Free>;

// Not initialised. Huge pages are asked for, since faulting in small ones can take longer than all
// the work that is done on them.
template <class Value>
Pages<Value> pages(size_t count) {
  constexpr size_t kHuge = size_t{1} << 21, kLine = 64;
  const size_t bytes = count * sizeof(Value) + 1;
  void *memory;
  if (posix_memalign(&memory, bytes < kHuge ? kLine : kHuge, bytes)) throw std::bad_alloc();
  if (bytes >= kHuge) madvise(memory, bytes / kHuge * kHuge, MADV_HUGEPAGE);
  return Pages<Value>(static_cast<Value *>(memory));
}

}  // namespace tuckerstream

// Large working arrays.
#pragma once

#include <sys/mman.h>

#include <cstdlib>
#include <memory>
#include <new>

namespace tuckerstream {

constexpr size_t kHugePage = size_t{1} << 21;

struct GiveBack {
  size_t mapped = 0;  // bytes, or none if the memory is the heap's

  void operator()(void *memory) const { mapped ? void(munmap(memory, mapped)) : std::free(memory); }
};

template <class Value>
using Pages = std::unique_ptr<Value[], GiveBack>;

// Not initialised. A large one comes straight from the system, since a heap would keep it in
// fragments, and in huge pages, since faulting in small ones can take longer than all the work.
template <class Value>
Pages<Value> pages(size_t count) {
  const size_t bytes = count * sizeof(Value);
  const bool is_small = bytes < kHugePage;
  const size_t mapped = is_small ? 0 : (bytes + kHugePage - 1) / kHugePage * kHugePage;
  void *memory =
      is_small ? std::malloc(bytes + 1)
               : mmap(nullptr, mapped, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (!memory || memory == MAP_FAILED) throw std::bad_alloc();
  if (mapped) madvise(memory, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
  return {static_cast<Value *>(memory), {mapped}};
}

}  // namespace tuckerstream

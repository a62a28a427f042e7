#include "encoder.hpp"

#include <dlfcn.h>

#include <algorithm>
#include <memory>
#include <stdexcept>

#include "tuckerstream.h"

namespace tuckerstream {
namespace {

constexpr uint64_t BLOCKS_BETWEEN_TRIALS = 64;

// Loaded on first use, so that readers need neither the library nor Python. It is never unloaded,
// since the interpreter that it starts cannot be started again.
struct Library {
  int (*encode_block)(const char *, const void *, tks_type, int, const int64_t *, void *, int64_t,
                      int64_t *) = nullptr;
  const char *(*last_error)() = nullptr;

  Library() {
    if (void *handle = dlopen(TUCKERSTREAM_LIBRARY, RTLD_NOW | RTLD_LOCAL)) {
      last_error = reinterpret_cast<decltype(last_error)>(dlsym(handle, "tks_last_error"));
      encode_block =
          reinterpret_cast<decltype(encode_block)>(dlsym(handle, "tks_internal_encode_block"));
    }
    if (!encode_block || !last_error) {
      const char *cause = dlerror();
      throw std::runtime_error(std::string(cause ? cause : TUCKERSTREAM_LIBRARY) +
                               "; run `tuckerstream config --build-plugin` again");
    }
  }
};

tks_type type_of(envelope::Kind kind) {
  switch (kind) {
    case envelope::Kind::Float32:
      return TKS_FLOAT32;
    case envelope::Kind::Complex64:
      return TKS_COMPLEX64;
    case envelope::Kind::Complex128:
      return TKS_COMPLEX128;
    default:
      return TKS_FLOAT64;
  }
}

Encoder::Segment encode_as(const std::string &options, const void *data, envelope::Kind kind,
                           const envelope::Shape &shape, size_t limit) {
  static const Library library;
  const std::unique_ptr<char[]> room(new char[limit]);  // uninitialised: few pages get touched
  int64_t size = 0;
  const int status =
      library.encode_block(options.c_str(), data, type_of(kind), static_cast<int>(shape.size()),
                           shape.data(), room.get(), static_cast<int64_t>(limit), &size);
  // The library has reported these two, and the next block may fare better.
  if (status == TKS_ERR_MEMORY || status == TKS_ERR_INTERNAL) return {};
  if (status != TKS_OK) throw std::runtime_error(library.last_error());
  return {shape, {room.get(), room.get() + size}};
}

}  // namespace

// ADIOS2 passes a Fortran writer's extents fastest first and a C writer's fastest last, without
// saying which. Either reading keeps the bound, but the wrong one scrambles the field and costs
// many times the bytes. So both are tried on blocks 1, 2, 4, 8, ... and then now and again.
Encoder::Segment Encoder::encode(const std::string &options, const void *data, envelope::Kind kind,
                                 envelope::Shape shape, size_t limit) {
  shape.erase(std::remove(shape.begin(), shape.end(), 1), shape.end());
  envelope::Shape other(shape.rbegin(), shape.rend());
  if (reversed_) shape.swap(other);
  Segment best = encode_as(options, data, kind, shape, limit);
  if (shape == other) return best;

  ++blocks_;
  if ((blocks_ & (blocks_ - 1)) == 0 || blocks_ % BLOCKS_BETWEEN_TRIALS == 0) {
    if (!best.payload.empty()) limit = best.payload.size() - 1;
    if (Segment trial = encode_as(options, data, kind, other, limit); !trial.payload.empty()) {
      reversed_ = !reversed_;
      return trial;
    }
  }
  return best;
}

}  // namespace tuckerstream

// The patches of one field in the open step. A solver puts thousands of small ones, so the bridge
// adds them here without entering Python. Whatever is declined goes to Python, which says why.
#ifndef TUCKERSTREAM_PATCHES_BUFFER_HPP
#define TUCKERSTREAM_PATCHES_BUFFER_HPP

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <mutex>
#include <new>
#include <vector>

namespace tuckerstream::patches {

constexpr int AXES = 3;  // of a mesh, at most. One with fewer has leading axes of length 1 here
using Triple = std::array<int64_t, AXES>;

// The name of a Python capsule that points to a std::shared_ptr<Buffer>.
constexpr const char *BUFFER_CAPSULE = "tuckerstream.patches.Buffer";

// An array where it lies in the solver's memory.
struct Borrowed {
  const char *data;
  char kind;  // as in NumPy: 'f', 'c', 'i' and so on
  int64_t itemsize;
  int ndim;
  const int64_t *shape, *byte_strides;  // without strides, it is in C order
};

// What every patch of the field must fit.
struct Rules {
  char kind;
  int64_t itemsize;
  int axes;                    // of the mesh
  std::vector<Triple> shapes;  // of each level that a patch may have
  int variable_axis;           // among a patch's axes, or -1
  int64_t variables;
  bool finite;  // whether cells must be, unless they hold the marker of missing ones
};

struct Entry {
  int64_t level;
  Triple start, shape;
  int64_t offset;  // of its first cell among the step's
};

// Memory that grows without being cleared or, once it is large, copied.
class Arena {
 public:
  char *data() const { return data_.get(); }
  char *release() { return capacity_ = 0, data_.release(); }

  void reserve(size_t bytes) {
    if (bytes > capacity_) resize(std::max(bytes, capacity_ + capacity_ / 2));
  }

  void resize(size_t bytes) {
    void *moved = std::realloc(data(), std::max<size_t>(bytes, 1));
    if (!moved) throw std::bad_alloc();
    static_cast<void>(data_.release());
    data_.reset(static_cast<char *>(moved));
    capacity_ = bytes;
    if (bytes < WORTH_LARGE_PAGES) return;
    const size_t before_page = -reinterpret_cast<uintptr_t>(moved) % sysconf(_SC_PAGESIZE);
    madvise(data() + before_page, bytes - before_page, MADV_HUGEPAGE);  // only a hint
  }

 private:
  // Faulting in small pages takes longer than the copy into them.
  static constexpr size_t WORTH_LARGE_PAGES = 1 << 22;

  struct Free {
    void operator()(char *data) const { std::free(data); }
  };
  std::unique_ptr<char, Free> data_;
  size_t capacity_ = 0;
};

struct Step {
  std::vector<Entry> entries;
  std::vector<Arena> variables;  // each has the patches' cells end to end, each patch in C order
  int64_t cells = 0;
};

// Threads may share it.
class Buffer {
 public:
  const Rules rules;
  std::atomic<double> marker{0};  // of missing cells; it matters only if it is not finite

  explicit Buffer(Rules given) : rules(std::move(given)) {
    step_.variables.resize(rules.variables);
  }

  // Copies a patch, or else changes nothing. `start` has an entry for each axis of the array.
  bool add(const Borrowed &array, const int64_t *start, int64_t level) {
    Entry entry{level, {0, 0, 0}, {1, 1, 1}, 0};
    Triple strides{};
    int64_t variable_stride = 0;
    if (!place(array, start, entry, strides, variable_stride)) return false;
    const int64_t cells = entry.shape[0] * entry.shape[1] * entry.shape[2];
    const std::lock_guard<std::mutex> lock(mutex_);
    if (closed_) return false;
    const auto began = std::chrono::steady_clock::now();
    entry.offset = step_.cells;
    const char *from = array.data;
    for (Arena &arena : step_.variables) {
      arena.reserve(std::max(entry.offset + cells, expected_cells_) * rules.itemsize);
      char *to = arena.data() + entry.offset * rules.itemsize;
      copy(from, entry.shape, strides, to);
      if (rules.finite && !is_usable(to, cells * rules.itemsize)) return false;
      from += variable_stride;
    }
    step_.entries.push_back(entry);
    step_.cells += cells;
    busy_ += std::chrono::steady_clock::now() - began;
    return true;
  }

  // The patches so far, which it then forgets.
  Step take() {
    Step step;
    step.variables.resize(rules.variables);
    const std::lock_guard<std::mutex> lock(mutex_);
    std::swap(step, step_);
    expected_cells_ = step.cells;
    return step;
  }

  size_t size() {
    const std::lock_guard<std::mutex> lock(mutex_);
    return step_.entries.size();
  }

  double seconds() {
    const std::lock_guard<std::mutex> lock(mutex_);
    return busy_.count();
  }

  // It declines all patches from now on.
  void close() {
    const std::lock_guard<std::mutex> lock(mutex_);
    closed_ = true;
    step_ = Step();
  }

 private:
  static constexpr int64_t MOST_CELLS = int64_t{1} << 48;  // in a patch, so that no size overflows

  bool place(const Borrowed &array, const int64_t *start, Entry &entry, Triple &strides,
             int64_t &variable_stride) const {
    if (array.kind != rules.kind || array.itemsize != rules.itemsize ||
        array.ndim != rules.axes + (rules.variable_axis >= 0) || entry.level < 0 ||
        entry.level >= static_cast<int64_t>(rules.shapes.size()))
      return false;
    int64_t cells = 1;
    for (int own = array.ndim - 1, axis = AXES - 1; own >= 0; --own) {
      const int64_t extent = array.shape[own];
      const int64_t stride = array.byte_strides ? array.byte_strides[own] : cells * rules.itemsize;
      if (extent <= 0 || extent > MOST_CELLS / cells) return false;
      cells *= extent;
      if (own == rules.variable_axis) {
        if (extent != rules.variables || start[own]) return false;
        variable_stride = stride;
        continue;
      }
      const int64_t at = start[own];
      if (at < 0 || at > rules.shapes[entry.level][axis] - extent) return false;
      entry.start[axis] = at, entry.shape[axis] = extent, strides[axis--] = stride;
    }
    return true;
  }

  void copy(const char *from, const Triple &shape, const Triple &strides, char *to) const {
    const int64_t size = rules.itemsize, row_bytes = shape[2] * size;
    if (strides[2] == size && strides[1] == row_bytes && strides[0] == shape[1] * row_bytes) {
      std::memcpy(to, from, shape[0] * strides[0]);
      return;
    }
    for (int64_t z = 0; z < shape[0]; ++z)
      for (int64_t y = 0; y < shape[1]; ++y, to += row_bytes) {
        const char *row = from + z * strides[0] + y * strides[1];
        if (strides[2] == size)
          std::memcpy(to, row, row_bytes);
        else if (size == sizeof(float))
          gather(row, strides[2], shape[2], sizeof(float), to);
        else if (size == sizeof(double))
          gather(row, strides[2], shape[2], sizeof(double), to);
        else
          gather(row, strides[2], shape[2], size, to);
      }
  }

  // Inlined with a constant `size`, each copy is one instruction.
  static void gather(const char *from, int64_t stride, int64_t count, size_t size, char *to) {
    for (int64_t i = 0; i < count; ++i) std::memcpy(to + i * size, from + i * stride, size);
  }

  bool is_usable(const char *cells, int64_t bytes) const {
    if (rules.itemsize / (rules.kind == 'c' ? 2 : 1) == sizeof(float))
      return is_usable(reinterpret_cast<const float *>(cells), bytes / sizeof(float));
    return is_usable(reinterpret_cast<const double *>(cells), bytes / sizeof(double));
  }

  template <class Real>
  bool is_usable(const Real *values, int64_t count) const {
    int doubt = 0;  // in a form that vectorises
    for (int64_t i = 0; i < count; ++i) doubt |= values[i] - values[i] != 0;
    const double allowed = marker;
    return !doubt || std::all_of(values, values + count, [&](double x) {
      return std::isfinite(x) || x == allowed || (std::isnan(x) && std::isnan(allowed));
    });
  }

  std::mutex mutex_;
  Step step_;
  int64_t expected_cells_ = 0;  // those of the step before
  std::chrono::duration<double> busy_{};
  bool closed_ = false;
};

}  // namespace tuckerstream::patches

#endif

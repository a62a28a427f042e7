// A segment that is open for reading, whatever its codec.
#pragma once

#include <atomic>
#include <memory>

#include "region.hpp"

namespace tuckerstream {

// Borrowed bytes.
struct Span {
  const uint8_t *data;
  size_t size;

  // Splits off the first `count`.
  Span take(size_t count) {
    require(count <= size, "the payload ends too soon");
    data += count, size -= count;
    return {data - count, count};
  }
};

// For each axis, time first, ascending positions. There is at least one in each.
using Selection = std::vector<Shape>;

Selection everything(const Shape &shape);
int64_t cells_in_step(const Selection &selection);

inline int64_t cells_in(const Selection &selection) {
  return cells_in_step(selection) * static_cast<int64_t>(selection[0].size());
}

// A C-ordered array of float or double.
struct Cells {
  void *data;
  bool float32;

  int64_t width() const { return float32 ? 4 : 8; }
};

// Where each step of a selection goes.
struct Steps {
  std::vector<void *> data;
  bool float32;
  int64_t threads;  // that the read may use

  Steps(Cells all, const Selection &selection, int64_t most_threads = 1)
      : float32(all.float32), threads(most_threads) {
    const int64_t bytes = cells_in_step(selection) * all.width();
    for (size_t k = 0; k < selection[0].size(); ++k)
      data.push_back(static_cast<char *>(all.data) + static_cast<int64_t>(k) * bytes);
  }
  Cells operator[](size_t k) const { return {data[k], float32}; }
  int64_t width() const { return float32 ? 4 : 8; }
};

// A cell has the same bits in every selection and on every machine. Threads may share a reader.
class Reader {
 public:
  virtual ~Reader() = default;
  virtual void read(const Selection &selection, const Steps &out) = 0;
  virtual int64_t bytes() const = 0;  // of memory, by now

  // The payload without the groups that no cell of a region depends on, or nothing if its codec
  // has no groups. Cells outside the region can then no longer be read.
  virtual Bytes trimmed(const Region &) const { return {}; }
};

// Opens any payload but a lossless or a complex one. The shape has time first, and no other axis
// of length 1 unless that is the only one. The payload must outlive the reader.
std::unique_ptr<Reader> open_reader(Span payload, const Shape &shape, bool float32);

// A value that is made on first use. Two threads may both make it: a lock could be held at a fork,
// and then for ever in the child.
template <class Value>
class Lazy {
 public:
  ~Lazy() { delete value_.load(); }

  template <class Make>
  const Value &get(const Make &make) {
    Value *known = value_.load();
    if (known) return *known;
    auto made = std::make_unique<Value>(make());
    return value_.compare_exchange_strong(known, made.get()) ? *made.release() : *known;
  }

 private:
  std::atomic<Value *> value_{nullptr};
};

}  // namespace tuckerstream

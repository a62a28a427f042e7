// The HDF5 filter that reads `tuckerstream decompress --keep-compressed`. See docs/sharing.md.
//
// It declares the little that it needs of HDF5 and links none of it, so one build serves all.
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <list>
#include <mutex>
#include <unordered_map>

#include "bytes.hpp"
#include "stored.hpp"

namespace tuckerstream {
namespace {

constexpr int kFilterId = 54347;  // from the range that HDF5 leaves for private use
constexpr unsigned kVersion = 1;
constexpr unsigned kReading = 0x100;  // H5Z_FLAG_REVERSE

// The filter's parameters in a dataset.
enum Parameter { kVersionAt, kBlockAt, kChunkBytesAt, kParameters };

// The latest segment of each block stays open, since the next chunk is likely to need it too.
class OpenSegments {
 public:
  StoredSegment &get(unsigned block, Span bytes) {
    const auto found = places_.find(block);
    if (found != places_.end() && found->second->segment.has(bytes)) {
      entries_.splice(entries_.end(), entries_, found->second);
    } else {
      if (found != places_.end()) drop(found->second);
      places_[block] = entries_.insert(entries_.end(), {block, 0, StoredSegment(bytes)});
    }
    return entries_.back().segment;
  }

  // After a read of the latest, which may have grown.
  void account() {
    // A filter never learns that a file was closed, so it takes less than `tuckerstream.open` may.
    static const int64_t limit = sysconf(_SC_PHYS_PAGES) / 8 * int64_t{sysconf(_SC_PAGE_SIZE)};
    Entry &latest = entries_.back();
    memory_ -= latest.memory;
    memory_ += latest.memory = latest.segment.memory();
    while (memory_ > limit && entries_.size() > 1) drop(entries_.begin());
  }

 private:
  struct Entry {
    unsigned block;
    int64_t memory;
    StoredSegment segment;
  };

  void drop(std::list<Entry>::iterator entry) {
    memory_ -= entry->memory;
    places_.erase(entry->block);
    entries_.erase(entry);
  }

  std::list<Entry> entries_;  // the least recently used first
  std::unordered_map<unsigned, std::list<Entry>::iterator> places_;
  int64_t memory_ = 0;
};

// A chunk lists some steps of the segments that follow it. The last one of a dataset may be short.
void decode_chunk(Span chunk, unsigned block, char *out, uint64_t size) {
  static std::mutex lock;  // h5py and netCDF4 each bring an HDF5, whose locks are their own
  static OpenSegments open;
  const std::lock_guard<std::mutex> held(lock);
  Span after = chunk;
  after.take(take_number(after));
  after.take(kChecksumBytes);
  Span list = checked(chunk.take(chunk.size - after.size));
  take_number(list);
  require(list.size > 0, "it lists no steps");
  while (list.size) {
    after.take(take_number(list));
    StoredSegment &segment = open.get(block, after.take(take_number(list)));
    const uint64_t first = take_number(list), count = take_number(list);
    require(count > 0 && first + count <= static_cast<uint64_t>(segment.steps()) &&
                count <= size / segment.step_bytes(),
            "its steps do not fit the dataset");
    segment.read(first, count, out);
    out += count * segment.step_bytes(), size -= count * segment.step_bytes();
    open.account();
  }
  std::memset(out, 0, size);
}

// Returns the size of the new buffer, or 0 to make HDF5 fail. HDF5 has no way to pass on a reason.
size_t filter(unsigned flags, size_t count, const unsigned parameters[], size_t size,
              size_t *buffer_size, void **buffer) {
  try {
    if (!(flags & kReading)) throw std::runtime_error("this filter only reads");
    if (count < kParameters || parameters[kVersionAt] != kVersion)
      throw std::runtime_error("the file needs the plugin of a newer tuckerstream");
    const size_t decoded = parameters[kChunkBytesAt];
    std::unique_ptr<void, decltype(&std::free)> out(std::malloc(decoded), &std::free);
    if (!out) throw std::bad_alloc();
    decode_chunk({static_cast<const uint8_t *>(*buffer), size}, parameters[kBlockAt],
                 static_cast<char *>(out.get()), decoded);
    std::free(*buffer);
    *buffer = out.release();
    return *buffer_size = decoded;
  } catch (const Corrupt &fault) {
    std::fprintf(stderr, "tuckerstream HDF5 filter: a chunk is damaged: %s\n", fault.what());
  } catch (const std::exception &fault) {
    std::fprintf(stderr, "tuckerstream HDF5 filter: %s\n", fault.what());
  }
  return 0;
}

// H5Z_class2_t.
const struct {
  int version = 1;
  int id = kFilterId;
  unsigned has_encoder = 1;  // or HDF5 would create no dataset with it
  unsigned has_decoder = 1;
  const char *name = "tuckerstream";
  void *can_apply = nullptr;
  void *set_local = nullptr;
  decltype(&filter) apply = filter;
} kFilter;

}  // namespace
}  // namespace tuckerstream

extern "C" int H5PLget_plugin_type() { return 0; }  // H5PL_TYPE_FILTER
extern "C" const void *H5PLget_plugin_info() { return &tuckerstream::kFilter; }

// The calls that write.
#include <cstdlib>
#include <map>
#include <mutex>

#include "../patches/buffer.hpp"
#include "calling.hpp"

namespace tuckerstream {
namespace {

using patches::Buffer;

// The buffers of the fields that are put as patches, by writer and name.
class Buffers {
 public:
  std::shared_ptr<Buffer> find(const tks_writer *w, const char *name) {
    const std::lock_guard<std::mutex> lock(mutex_);
    const auto fields = known_.find(w);
    if (fields == known_.end()) return nullptr;
    const auto found = fields->second.find(name);
    return found == fields->second.end() ? nullptr : found->second;
  }

  void keep(const tks_writer *w, const char *name, const std::shared_ptr<Buffer> &buffer) {
    const std::lock_guard<std::mutex> lock(mutex_);
    known_[w][name] = buffer;
  }

  void forget(const tks_writer *w) {
    const std::lock_guard<std::mutex> lock(mutex_);
    known_.erase(w);
  }

 private:
  std::mutex mutex_;
  std::map<const tks_writer *, std::map<std::string, std::shared_ptr<Buffer>, std::less<>>> known_;
};

// Never destroyed, since a host may call from its own exit handlers.
Buffers &buffers() {
  static auto *const all = new Buffers;
  return *all;
}

int open_writer(tks_writer **w, const char *path, const char *options, const int *comm,
                bool fortran) {
  return guarded([&] {
    required(w, "w");
    *w = handle_of<tks_writer>(call("open_writer")(
        file_name(path), text(options ? options : ""), text(getenv("TUCKERSTREAM_OPTIONS")),
        comm ? py::object(py::int_(*comm)) : py::none(), fortran));
  });
}

int put(tks_writer *w, const char *name, const void *data, int type, int ndim, const int64_t *shape,
        const int64_t *strides) {
  return guarded([&] {
    try {
      call("put")(serial(w), text(required(name, "name")),
                  read_only(data, type, ndim, shape, strides));
    } catch (const BadArgument &error) {  // the other ranks must hear of it too
      const std::string field = name ? std::string("field \"") + name + "\": " : "";
      call("refuse")(serial(w), text((field + error.what()).c_str()));
    }
  });
}

int refuse(tks_writer *w, const char *message) {
  return guarded([&] { call("refuse")(serial(w), text(message)); });
}

int end_step(tks_writer *w, double time) {
  return guarded([&] { call("end_step")(serial(w), time); });
}

int flush(tks_writer *w) {
  return guarded([&] { call("flush")(serial(w)); });
}

int close_writer(tks_writer *w) {
  buffers().forget(w);
  return guarded([&] { call("close_writer")(serial(w)); });
}

int set_attribute(tks_writer *w, const char *name, const char *key, const char *value) {
  return guarded([&] {
    call("set_attribute")(serial(w), text(name), text(required(key, "key")),
                          text(required(value, "value")));
  });
}

int set_numeric_attribute(tks_writer *w, const char *name, const char *key, const void *values,
                          int type, int64_t count) {
  return guarded([&] {
    call("set_attribute")(serial(w), text(name), text(required(key, "key")),
                          read_only(values, type, count == 1 ? 0 : 1, &count, nullptr));
  });
}

int describe(tks_writer *w, const char *name, const char *dims) {
  return guarded([&] {
    call("describe")(serial(w), text(required(name, "name")), text(required(dims, "dims")));
  });
}

int describe_time(tks_writer *w, const char *name, const char *units) {
  return guarded([&] { call("describe_time")(serial(w), text(name), text(units)); });
}

int set_coordinate(tks_writer *w, const char *name, const void *data, int type, int ndim,
                   const int64_t *shape, const int64_t *strides, const char *dims) {
  return guarded([&] {
    call("set_coordinate")(serial(w), text(required(name, "name")),
                           read_only(data, type, ndim, shape, strides), text(dims));
  });
}

int set_names(tks_writer *w, const char *dim, const char *names) {
  return guarded([&] {
    call("set_names")(serial(w), text(required(dim, "dim")), text(required(names, "names")));
  });
}

int set_block(tks_writer *w, const char *name, int ndim, const int64_t *global_shape,
              const int64_t *start) {
  return guarded([&] {
    call("set_block")(serial(w), text(required(name, "name")),
                      numbers(global_shape, ndim, "global_shape"), numbers(start, ndim, "start"));
  });
}

int get_stats(tks_writer *w, tks_stats *stats) {
  return guarded([&] {
    const py::object now = call("stats")(serial(w));
    *required(stats, "stats") = {
        now.attr("steps").cast<int64_t>(), now.attr("raw_bytes").cast<int64_t>(),
        now.attr("stored_bytes").cast<int64_t>(), now.attr("seconds").cast<double>()};
  });
}

int get_ranks(tks_writer *w, const char *name, int *count, int64_t *ranks) {
  return guarded([&] {
    required(count, "count");
    *count = copy_numbers(call("ranks")(serial(w), text(required(name, "name"))),
                          required(ranks, "ranks"));
  });
}

// ---- Patches ------------------------------------------------------------------------------------

int set_mesh(tks_writer *w, int ndim, const int64_t *shape, const double *lower,
             const double *upper, int ratio) {
  return guarded([&] {
    call("set_mesh")(serial(w), numbers(shape, ndim, "shape"), optional_numbers(lower, ndim),
                     optional_numbers(upper, ndim), ratio);
  });
}

// Most patches go straight into their field's buffer. That takes no GIL, for which each would have
// to wait behind the encoding thread. Python is called only for a field's first patch, and to say
// what is wrong with one that the buffer declines.
int put_patch(tks_writer *w, const char *name, const void *data, int type, int ndim,
              const int64_t *shape, const int64_t *strides, const int64_t *start, int level) {
  try {
    const auto buffer = name && data && shape && start ? buffers().find(w, name) : nullptr;
    const Element element = element_of(type);
    const patches::Borrowed patch{
        static_cast<const char *>(data), element.kind, element.size, ndim, shape, strides};
    if (buffer && buffer->add(patch, start, level)) return TKS_OK;
  } catch (const std::bad_alloc &) {
    return fail(TKS_ERR_MEMORY, "out of memory.");
  }
  return guarded([&] {
    const py::object capsule = call("put_patch")(serial(w), text(required(name, "name")),
                                                 read_only(data, type, ndim, shape, strides),
                                                 numbers(start, ndim, "start"), level);
    if (capsule.is_none()) return;
    void *held = PyCapsule_GetPointer(capsule.ptr(), patches::BUFFER_CAPSULE);
    if (!held) throw py::error_already_set();
    buffers().keep(w, name, *static_cast<std::shared_ptr<Buffer> *>(held));
  });
}

// ---- The ADIOS2 operator ------------------------------------------------------------------------

int encode_block(const char *options, const void *data, int type, int ndim, const int64_t *shape,
                 void *out, int64_t capacity, int64_t *size) {
  return guarded([&] {
    const py::bytes payload = call("encode_block")(
        text(required(options, "options")), read_only(data, type, ndim, shape, nullptr), capacity);
    const int64_t length = PyBytes_GET_SIZE(payload.ptr());
    *required(size, "size") = length <= capacity ? length : 0;
    if (*size) std::memcpy(required(out, "out"), PyBytes_AS_STRING(payload.ptr()), length);
  });
}

}  // namespace

void add_writing(bridge &table) {
  table.open = open_writer;
  table.put = put;
  table.refuse = refuse;
  table.end_step = end_step;
  table.flush = flush;
  table.close = close_writer;
  table.set_attribute = set_attribute;
  table.set_numeric_attribute = set_numeric_attribute;
  table.describe = describe;
  table.describe_time = describe_time;
  table.set_coordinate = set_coordinate;
  table.set_names = set_names;
  table.set_block = set_block;
  table.get_stats = get_stats;
  table.get_ranks = get_ranks;
  table.set_mesh = set_mesh;
  table.put_patch = put_patch;
  table.encode_block = encode_block;
}

}  // namespace tuckerstream

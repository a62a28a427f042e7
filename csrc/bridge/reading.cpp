// The calls that read.
#include <algorithm>
#include <map>

#include "calling.hpp"

namespace tuckerstream {
namespace {

py::object reader(tks_reader *r) { return call("reader")(serial(r)); }

// The reader keeps the bytes that it returns, until it closes.
const char *lasting(const py::bytes &kept) { return PyBytes_AS_STRING(kept.ptr()); }

using Table = py::array_t<int64_t, py::array::c_style>;

// The patches of a field that Python has gathered ahead. Calling it for each would take longer than
// decoding them.
struct Batch {
  int64_t step;
  int type;     // the tks_type that they were asked for in
  Table table;  // a row for each: its level, start and shape
  py::list arrays;
  py::ssize_t next = 0;

  // The next one's values, if that is the patch that is asked for.
  py::object take(int64_t wanted_step, int wanted_type, int level, int ndim, const int64_t *start,
                  const int64_t *shape) {
    if (wanted_step != step || wanted_type != type || next == table.shape(0) ||
        table.shape(1) != 1 + 2 * ndim)
      return {};
    const int64_t *row = table.data(next);
    if (row[0] != level || !std::equal(start, start + ndim, row + 1) ||
        !std::equal(shape, shape + ndim, row + 1 + ndim))
      return {};
    return arrays[next++];
  }
};

// By reader and field. The GIL guards it, and it is never destroyed, since Python may be gone by
// then.
using Batches = std::map<std::pair<const tks_reader *, std::string>, Batch>;
Batches &batches() {
  static auto *const all = new Batches;
  return *all;
}

int open_reader(tks_reader **r, const char *path, bool fortran) {
  return guarded([&] {
    required(r, "r");
    *r = handle_of<tks_reader>(call("open_reader")(file_name(required(path, "path")), fortran));
  });
}

int field_count(tks_reader *r, int *count) {
  return guarded(
      [&] { *required(count, "count") = static_cast<int>(py::len(reader(r).attr("names"))); });
}

int field_name(tks_reader *r, int index, const char **name) {
  return guarded([&] { *required(name, "name") = lasting(reader(r).attr("name")(index)); });
}

int field_info(tks_reader *r, const char *name, tks_field *info) {
  return guarded([&] {
    const py::tuple found = reader(r).attr("field_info")(text(required(name, "name")));
    tks_field field = {found[0].cast<int64_t>(), found[1].cast<int>(), 0, {}};
    field.ndim = copy_numbers(py::object(found[2]), field.shape);
    *required(info, "info") = field;
  });
}

int step_info(tks_reader *r, const char *name, int64_t step, double *time, int64_t *shape) {
  return guarded([&] {
    const py::object field = text(required(name, "name"));
    if (shape) copy_numbers(reader(r).attr("shape")(field, step), shape);
    if (time) *time = reader(r).attr("time")(field, step).cast<double>();
  });
}

int read_box(tks_reader *r, const char *name, int64_t step, void *data, int type, int ndim,
             const int64_t *shape, const int64_t *strides, const int64_t *start) {
  return guarded([&] {
    reader(r).attr("read")(text(required(name, "name")), step,
                           view(data, type, ndim, shape, strides),
                           start ? py::object(numbers(start, ndim, "start")) : py::none());
  });
}

int get_dims(tks_reader *r, const char *name, const char **dims) {
  return guarded([&] {
    *required(dims, "dims") = lasting(reader(r).attr("dims")(text(required(name, "name"))));
  });
}

int get_time_name(tks_reader *r, const char **name) {
  return guarded([&] { *required(name, "name") = lasting(reader(r).attr("time_name")()); });
}

int get_coordinates(tks_reader *r, const char **names) {
  return guarded([&] { *required(names, "names") = lasting(reader(r).attr("coordinates")()); });
}

int get_names(tks_reader *r, const char *dim, const char **names) {
  return guarded([&] {
    *required(names, "names") = lasting(reader(r).attr("entries")(text(required(dim, "dim"))));
  });
}

int get_attribute(tks_reader *r, const char *name, const char *key, const char **value) {
  return guarded([&] {
    *required(value, "value") =
        lasting(reader(r).attr("text")(text(name), text(required(key, "key"))));
  });
}

int get_numeric_attribute(tks_reader *r, const char *name, const char *key, double *values,
                          int64_t capacity, int64_t *count) {
  return guarded([&] {
    const py::list found = reader(r).attr("numbers")(text(name), text(required(key, "key")));
    const auto size = static_cast<int64_t>(found.size());
    for (int64_t i = 0; i < size && i < capacity; ++i)
      required(values, "values")[i] = found[i].cast<double>();
    if (count) *count = size;
  });
}

int close_reader(tks_reader *r) {
  return guarded([&] {
    for (auto at = batches().begin(); at != batches().end();)
      at = at->first.first == r ? batches().erase(at) : std::next(at);
    call("close_reader")(serial(r));
  });
}

// ---- Patches ------------------------------------------------------------------------------------

int get_mesh(tks_reader *r, const char *name, tks_mesh *out) {
  return guarded([&] {
    const py::object field = reader(r).attr("patched")(text(required(name, "name")));
    const py::object found = field.attr("mesh");
    tks_mesh mesh = {};
    mesh.ndim = copy_numbers(py::object(found.attr("shape")), mesh.shape);
    mesh.ratio = found.attr("ratio").cast<int>();
    mesh.levels = field.attr("levels").cast<int>();
    copy_numbers(py::object(found.attr("lower")), mesh.lower);
    copy_numbers(py::object(found.attr("upper")), mesh.upper);
    *required(out, "mesh") = mesh;
  });
}

int get_patches(tks_reader *r, const char *name, int64_t step, tks_patch *patches, int64_t capacity,
                int64_t *count) {
  return guarded([&] {
    const Table table = reader(r).attr("list_patches")(text(required(name, "name")), step);
    const int ndim = table.shape(1) / 2;
    for (int64_t i = 0; i < table.shape(0) && i < capacity; ++i) {
      const int64_t *row = table.data(i);
      tks_patch &patch = required(patches, "patches")[i];
      patch = {static_cast<int>(row[0]), ndim, {}, {}};
      std::copy_n(row + 1, ndim, patch.start);
      std::copy_n(row + 1 + ndim, ndim, patch.shape);
    }
    if (count) *count = table.shape(0);
  });
}

int read_patch(tks_reader *r, const char *name, int64_t step, void *data, int type, int ndim,
               const int64_t *shape, const int64_t *strides, const int64_t *start, int level) {
  return guarded([&] {
    const py::array out = view(data, type, ndim, shape, strides);
    const Batches::key_type key(r, required(name, "name"));
    py::object values;
    if (const auto known = batches().find(key); known != batches().end())
      values = known->second.take(step, type, level, ndim, required(start, "start"), shape);
    if (!values) {
      const py::object found =
          reader(r).attr("read_patch")(text(name), step, out, numbers(start, ndim, "start"), level);
      if (found.is_none()) return;
      const py::tuple both = found;
      Batch batch{step, type, both[0].cast<Table>(), both[1].cast<py::list>()};
      values = batch.take(step, type, level, ndim, start, shape);
      batches().insert_or_assign(key, std::move(batch));
    }
    out[py::ellipsis()] = values;
  });
}

}  // namespace

void add_reading(bridge &table) {
  table.reader_open = open_reader;
  table.field_count = field_count;
  table.field_name = field_name;
  table.field_info = field_info;
  table.step_info = step_info;
  table.read = read_box;
  table.get_dims = get_dims;
  table.get_time_name = get_time_name;
  table.get_coordinates = get_coordinates;
  table.get_names = get_names;
  table.get_attribute = get_attribute;
  table.get_numeric_attribute = get_numeric_attribute;
  table.reader_close = close_reader;
  table.get_mesh = get_mesh;
  table.get_patches = get_patches;
  table.read_patch = read_patch;
}

}  // namespace tuckerstream

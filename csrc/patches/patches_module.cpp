// tuckerstream.patches._patches, whose stub documents it.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <tuple>

#include "buffer.hpp"
#include "carve.hpp"
#include "copies.hpp"

namespace py = pybind11;
using namespace tuckerstream::patches;

namespace {

using Table = py::array_t<int64_t, py::array::c_style | py::array::forcecast>;

void require(bool holds, const char *what) {
  if (!holds) throw py::value_error(what);
}

// The last `axes` entries are the given ones.
Triple padded(const int64_t *values, int64_t axes, int64_t blank) {
  require(0 < axes && axes <= AXES, "a mesh has one to three axes");
  Triple triple{blank, blank, blank};
  std::copy_n(values, axes, triple.end() - axes);
  return triple;
}

int64_t *append(int64_t *out, const Triple &triple, int64_t axes) {
  return std::copy(triple.end() - axes, triple.end(), out);
}

// ---- The open step ------------------------------------------------------------------------------

std::shared_ptr<Buffer> make_buffer(const py::dtype &dtype, const Table &shapes, int variable_axis,
                                    int64_t variables, bool finite) {
  const int axes = shapes.shape(1);
  Rules rules{dtype.kind(), dtype.itemsize(), axes, {}, variable_axis, variables, finite};
  for (py::ssize_t level = 0; level < shapes.shape(0); ++level)
    rules.shapes.push_back(padded(shapes.data(level), axes, 1));
  return std::make_shared<Buffer>(std::move(rules));
}

bool as_integer(PyObject *value, int64_t &out) {
  out = PyLong_AsLongLong(value);
  if (out >= 0) return true;
  PyErr_Clear();
  return false;
}

bool add(Buffer &buffer, py::handle values, py::handle start, py::handle level) {
  const bool is_plain = Py_TYPE(values.ptr()) == py::detail::npy_api::get().PyArray_Type_;
  if (!is_plain || !(PyTuple_Check(start.ptr()) || PyList_Check(start.ptr()))) return false;
  const auto array = py::reinterpret_borrow<py::array>(values);
  const py::dtype dtype = array.dtype();
  const py::tuple entries(py::reinterpret_borrow<py::object>(start));
  if (dtype.byteorder() != '=' && dtype.byteorder() != '|') return false;
  // Along the variables' axis, the start may be left out.
  const int ndim = array.ndim(), count = entries.size();
  const int skipped = count < ndim ? buffer.rules.variable_axis : -1;
  if (ndim > AXES + 1 || count != ndim - (skipped >= 0) || skipped >= ndim) return false;
  int64_t at[AXES + 1] = {}, number;
  for (int axis = 0, given = 0; axis < ndim; ++axis)
    if (axis != skipped && !as_integer(entries[given++].ptr(), at[axis])) return false;
  return as_integer(level.ptr(), number) &&
         buffer.add({static_cast<const char *>(array.data()), dtype.kind(), dtype.itemsize(), ndim,
                     array.shape(), array.strides()},
                    at, number);
}

py::tuple take(Buffer &buffer, const py::dtype &dtype) {
  require(dtype.itemsize() == buffer.rules.itemsize, "the type is not the buffer's");
  Step step = buffer.take();
  std::sort(step.entries.begin(), step.entries.end(), [](const Entry &a, const Entry &b) {
    return std::tie(a.level, a.start) < std::tie(b.level, b.start);
  });
  const py::ssize_t count = step.entries.size(), axes = buffer.rules.axes;
  Table table({count, 1 + 2 * axes}), offsets(count);
  int64_t *out = table.mutable_data(), *offset = offsets.mutable_data();
  for (const Entry &entry : step.entries) {
    *out++ = entry.level, *offset++ = entry.offset;
    out = append(append(out, entry.start, axes), entry.shape, axes);
  }
  py::list variables;
  for (Arena &arena : step.variables) {
    arena.resize(step.cells * buffer.rules.itemsize);
    const py::capsule owner(arena.data(), [](void *data) { std::free(data); });
    variables.append(py::array(dtype, {step.cells}, {dtype.itemsize()}, arena.release(), owner));
  }
  return py::make_tuple(table, offsets, variables);
}

py::capsule capsule(const std::shared_ptr<Buffer> &buffer) {
  return py::capsule(new std::shared_ptr<Buffer>(buffer), BUFFER_CAPSULE,
                     [](void *held) { delete static_cast<std::shared_ptr<Buffer> *>(held); });
}

// ---- Boxes --------------------------------------------------------------------------------------

py::tuple carve_region(const Table &low, const Table &high, const Table &lows, const Table &highs,
                       const Table &tiers) {
  const py::ssize_t axes = low.size(), count = tiers.size();
  require(high.size() == axes && lows.size() == count * axes && highs.size() == count * axes,
          "the corners do not match");
  const Box region{padded(low.data(), axes, 0), padded(high.data(), axes, 1)};
  std::vector<Box> boxes(count);
  for (py::ssize_t i = 0; i < count; ++i)
    boxes[i] = {padded(lows.data() + i * axes, axes, 0), padded(highs.data() + i * axes, axes, 1)};
  const std::vector<Share> shares = carve(region, boxes, tiers.data());
  const py::ssize_t found = shares.size();
  Table owners(found), out_lows({found, axes}), out_highs({found, axes});
  for (py::ssize_t i = 0; i < found; ++i) {
    owners.mutable_data()[i] = shares[i].owner;
    append(out_lows.mutable_data() + i * axes, shares[i].box.low, axes);
    append(out_highs.mutable_data() + i * axes, shares[i].box.high, axes);
  }
  return py::make_tuple(owners, out_lows, out_highs);
}

// Boxes in a flat array. A row of `places` has a box's first cell and its strides but the last.
struct Placed {
  const int64_t *places, *shapes;
  int64_t count, axes;

  Placed(const py::array &array, const Table &given, const Table &extents)
      : places(given.data()),
        shapes(extents.data()),
        count(extents.shape(0)),
        axes(extents.shape(1)) {
    require(array.flags() & py::array::c_style, "the array is not contiguous");
    require(given.size() == extents.size(), "each box needs a place");
    for (int64_t i = 0; i < count; ++i)
      require(place(i).holds(shape(i), array.size()), "a box lies outside its array");
  }

  Triple shape(int64_t i) const { return padded(shapes + i * axes, axes, 1); }

  Place place(int64_t i) const {
    const int64_t *row = places + i * axes;
    return {row[0], axes > 2 ? row[1] : 0, axes > 1 ? row[axes - 1] : 0};
  }
};

void copy_boxes(const py::array &source, const Table &source_places, py::array &target,
                const Table &target_places, const Table &shapes) {
  const int64_t itemsize = source.itemsize();
  require(target.itemsize() == itemsize, "the types differ");
  const Placed from(source, source_places, shapes), to(target, target_places, shapes);
  const char *in = static_cast<const char *>(source.data());
  char *out = static_cast<char *>(target.mutable_data());
  const py::gil_scoped_release release;
  for (int64_t i = 0; i < from.count; ++i)
    copy_box(in, from.place(i), out, to.place(i), from.shape(i), itemsize);
}

void extend_bricks(py::array &stack, const Table &places, const Table &shapes) {
  const Placed boxes(stack, places, shapes);
  require(stack.ndim() == 1 + boxes.axes && stack.size(), "the stack does not fit the boxes");
  const Triple brick = padded(stack.shape() + 1, boxes.axes, 1);
  const int64_t cells = stack.size() / stack.shape(0), itemsize = stack.itemsize();
  char *data = static_cast<char *>(stack.mutable_data());
  const py::gil_scoped_release release;
  std::vector<char> given;
  for (int64_t first = 0, end = 0; first < boxes.count; first = end) {
    const int64_t slot = boxes.place(first).first / cells;
    int64_t filled = 0;
    for (; end < boxes.count && boxes.place(end).first / cells == slot; ++end)
      filled += boxes.shape(end)[0] * boxes.shape(end)[1] * boxes.shape(end)[2];
    if (filled >= cells) continue;
    given.assign(cells, 0);
    for (int64_t i = first; i < end; ++i) {
      Place place = boxes.place(i);
      const Triple shape = boxes.shape(i);
      place.first -= slot * cells;
      require(place.holds(shape, cells), "a box lies outside its brick");
      for (int64_t z = 0; z < shape[0]; ++z)
        for (int64_t y = 0; y < shape[1]; ++y)
          std::memset(&given[place.first + z * place.plane_stride + y * place.row_stride], 1,
                      shape[2]);
    }
    extend(data + slot * cells * itemsize, given.data(), brick, itemsize);
  }
}

}  // namespace

PYBIND11_MODULE(_patches, module) {
  py::class_<Buffer, std::shared_ptr<Buffer>>(module, "PatchBuffer")
      .def(py::init(&make_buffer))
      .def("set_marker", [](Buffer &buffer, double marker) { buffer.marker = marker; })
      .def("add", &add)
      .def("take", &take)
      .def("capsule", &capsule)
      .def("seconds", &Buffer::seconds)
      .def("close", &Buffer::close)
      .def("__len__", &Buffer::size);
  module.def("carve", &carve_region);
  module.def("copy_boxes", &copy_boxes);
  module.def("extend_bricks", &extend_bricks);
}

// What the files of tuckerstream.codec._kernels share. _kernels.pyi describes each function.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "factor.hpp"
#include "reader.hpp"

namespace tuckerstream {

namespace py = pybind11;

using Input = py::array_t<double, py::array::c_style | py::array::forcecast>;
using InPlace = py::array_t<double, py::array::c_style>;
using FactorParts = std::tuple<int64_t, Shape, Input>;  // transform, rungs, levels

template <class Work>
auto without_gil(const Work &work) {
  py::gil_scoped_release released;
  return work();
}

inline Shape shape_of(const py::array &array) {
  return Shape(array.shape(), array.shape() + array.ndim());
}

inline Span span_of(const py::buffer &payload) {
  const py::buffer_info info = payload.request();
  return {static_cast<const uint8_t *>(info.ptr), static_cast<size_t>(info.size)};
}

inline py::bytes to_python(const Bytes &bytes) {
  return {reinterpret_cast<const char *>(bytes.data()), bytes.size()};
}

inline InPlace to_python(std::vector<double> &&values, const Shape &shape) {
  auto *owned = new std::vector<double>(std::move(values));
  return InPlace(shape, owned->data(),
                 py::capsule(owned, [](void *held) { delete static_cast<decltype(owned)>(held); }));
}

inline Factor factor_of(const FactorParts &parts) {
  const auto &[transform, rungs, levels] = parts;
  if (levels.ndim() != 2 || levels.shape(0) != static_cast<int64_t>(rungs.size()))
    throw py::value_error("one rung per column");
  return {transform, levels.shape(1), rungs, {levels.data(), levels.data() + levels.size()}};
}

void define_kept(py::module_ &module);
void define_tiled(py::module_ &module);
void define_windows(py::module_ &module);
void define_readers(py::module_ &module);

}  // namespace tuckerstream

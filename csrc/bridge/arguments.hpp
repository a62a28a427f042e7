// C's arguments as Python objects, checked. The solver's arrays are wrapped where they lie.
#ifndef TUCKERSTREAM_ARGUMENTS_HPP
#define TUCKERSTREAM_ARGUMENTS_HPP

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <complex>
#include <cstring>
#include <string>

#include "bridge.h"

namespace py = pybind11;

namespace tuckerstream {

struct BadArgument : std::runtime_error {
  using std::runtime_error::runtime_error;
};

template <class T>
T *required(T *pointer, const char *what) {
  if (!pointer) throw BadArgument(std::string("the argument `") + what + "` is NULL.");
  return pointer;
}

inline py::object owned(PyObject *result) {
  if (!result) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(result);
}

// Bytes that are not UTF-8 get through, to be refused by a message that can show them.
inline py::object text(const char *string) {
  if (!string) return py::none();
  return owned(PyUnicode_DecodeUTF8(string, std::strlen(string), "surrogateescape"));
}

inline py::object file_name(const char *path) {
  return path ? owned(PyUnicode_DecodeFSDefault(path)) : py::none();
}

// Handles are serial numbers, so that a stale one is an error and not a crash.
inline uintptr_t serial(const void *handle) { return reinterpret_cast<uintptr_t>(handle); }

template <class Handle>
Handle *handle_of(const py::object &number) {
  return reinterpret_cast<Handle *>(number.cast<uintptr_t>());
}

inline void check_ndim(int ndim) {
  if (ndim < 0 || ndim > TKS_MAX_DIMS)
    throw BadArgument("ndim is " + std::to_string(ndim) + ", but must be from 0 to " +
                      std::to_string(TKS_MAX_DIMS) + ".");
}

template <class T>
py::tuple numbers(const T *values, int ndim, const char *what) {
  check_ndim(ndim);
  py::tuple tuple(ndim);
  for (int axis = 0; axis < ndim; ++axis) tuple[axis] = required(values, what)[axis];
  return tuple;
}

inline py::object optional_numbers(const double *values, int ndim) {
  return values ? py::object(numbers(values, ndim, "")) : py::none();
}

template <class T>
int copy_numbers(py::handle values, T *out) {
  if (py::len(values) > TKS_MAX_DIMS) throw BadArgument("the field has too many axes for C.");
  int count = 0;
  for (py::handle value : values) out[count++] = value.cast<T>();
  return count;
}

// A tks_type as NumPy knows it.
struct Element {
  char kind;
  int64_t size;
  py::dtype (*dtype)();  // which alone needs the GIL

  template <class T>
  static Element of(char kind) {
    return {kind, sizeof(T), py::dtype::of<T>};
  }
};

// All zeros if there is no such type.
inline Element element_of(int type) {
  switch (type) {
    case TKS_FLOAT32:
      return Element::of<float>('f');
    case TKS_FLOAT64:
      return Element::of<double>('f');
    case TKS_INT32:
      return Element::of<int32_t>('i');
    case TKS_INT64:
      return Element::of<int64_t>('i');
    case TKS_COMPLEX64:
      return Element::of<std::complex<float>>('c');
    case TKS_COMPLEX128:
      return Element::of<std::complex<double>>('c');
  }
  return {};
}

inline py::dtype dtype_of(int type) {
  if (const Element element = element_of(type); element.dtype) return element.dtype();
  throw BadArgument("the type " + std::to_string(type) +
                    " is not TKS_FLOAT32, TKS_FLOAT64, TKS_INT32, TKS_INT64, "
                    "TKS_COMPLEX64 or TKS_COMPLEX128.");
}

inline py::array view(void *data, int type, int ndim, const int64_t *shape,
                      const int64_t *strides) {
  const py::dtype dtype = dtype_of(type);
  check_ndim(ndim);
  int64_t bytes = dtype.itemsize();
  bool empty = false;
  for (int axis = 0; axis < ndim; ++axis) {
    const int64_t extent = required(shape, "shape")[axis];
    if (extent < 0 || __builtin_mul_overflow(bytes, extent ? extent : 1, &bytes))
      throw BadArgument("the extent " + std::to_string(extent) +
                        " is out of range. The shape is an array of int64_t.");
    empty |= extent == 0;
  }
  std::vector<py::ssize_t> extents(shape, shape + ndim);
  if (empty) return py::array(dtype, std::move(extents));
  required(data, "data");
  // Given a base object, pybind11 wraps the memory; without one it would copy.
  if (!strides) return py::array(dtype, std::move(extents), data, py::none());
  return py::array(dtype, std::move(extents), std::vector<py::ssize_t>(strides, strides + ndim),
                   data, py::none());
}

inline py::array read_only(const void *data, int type, int ndim, const int64_t *shape,
                           const int64_t *strides) {
  py::array array = view(const_cast<void *>(data), type, ndim, shape, strides);
  py::detail::array_proxy(array.ptr())->flags &= ~py::detail::npy_api::NPY_ARRAY_WRITEABLE_;
  return array;
}

}  // namespace tuckerstream

#endif

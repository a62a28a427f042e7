// Turns each C call into a call of tuckerstream.abi, and each exception into a status. The
// solver's arrays are wrapped where they lie.
#include "bridge.h"

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <complex>
#include <cstdlib>
#include <cstring>
#include <string>

#include "embed.hpp"

namespace py = pybind11;

namespace {

bridge_fail *fail;
py::handle calls;  // the module tuckerstream.abi.calls, which is never released

struct BadArgument : std::runtime_error {
    using std::runtime_error::runtime_error;
};

// Unlike pybind11's own, this keeps nothing that would have to outlive a host's interpreter.
class Gil {
public:
    Gil() : state_(PyGILState_Ensure()) {}
    ~Gil() { PyGILState_Release(state_); }
    Gil(const Gil &) = delete;
    Gil &operator=(const Gil &) = delete;

private:
    PyGILState_STATE state_;
};

int translate(const py::error_already_set &error) {
    const py::tuple failure =
        calls.attr("explain")(error.value(), error.trace() ? error.trace() : py::none());
    const int status = fail(failure[0].cast<int>(), "%s", failure[1].cast<std::string>().c_str());
    return failure[2].cast<bool>() ? status | BRIDGE_ECHO : status;
}

template <class Body> int guarded(Body body) {
    if (!Py_IsInitialized())
        return fail(TKS_ERR_ENVIRONMENT, "the host has shut its Python interpreter down.");
    const Gil gil;
    try {
        try {
            body();
            return TKS_OK;
        } catch (const py::error_already_set &error) {
            return translate(error);
        }
    } catch (const BadArgument &error) {
        return fail(TKS_ERR_REFUSED, "%s", error.what());
    } catch (const std::bad_alloc &) {
        return fail(TKS_ERR_MEMORY, "out of memory.");
    } catch (const std::exception &error) {
        return fail(TKS_ERR_INTERNAL, "internal error: %s", error.what());
    }
}

// ---- Arguments ----------------------------------------------------------------------------------

template <class T> T *required(T *pointer, const char *what) {
    if (!pointer) throw BadArgument(std::string("the argument `") + what + "` is NULL.");
    return pointer;
}

py::object owned(PyObject *result) {
    if (!result) throw py::error_already_set();
    return py::reinterpret_steal<py::object>(result);
}

// Bytes that are not UTF-8 get through, to be refused by a message that can show them.
py::object text(const char *string) {
    if (!string) return py::none();
    return owned(PyUnicode_DecodeUTF8(string, std::strlen(string), "surrogateescape"));
}

py::object file_name(const char *path) {
    return path ? owned(PyUnicode_DecodeFSDefault(path)) : py::none();
}

// Handles are serial numbers, so that a stale one is an error and not a crash.
uintptr_t serial(const void *handle) { return reinterpret_cast<uintptr_t>(handle); }

template <class Handle> Handle *handle_of(const py::object &number) {
    return reinterpret_cast<Handle *>(number.cast<uintptr_t>());
}

void check_ndim(int ndim) {
    if (ndim < 0 || ndim > TKS_MAX_DIMS)
        throw BadArgument("ndim is " + std::to_string(ndim) + ", but must be from 0 to " +
                          std::to_string(TKS_MAX_DIMS) + ".");
}

py::tuple numbers(const int64_t *values, int ndim, const char *what) {
    check_ndim(ndim);
    py::tuple tuple(ndim);
    for (int axis = 0; axis < ndim; ++axis) tuple[axis] = required(values, what)[axis];
    return tuple;
}

int copy_numbers(py::handle values, int64_t *out) {
    if (py::len(values) > TKS_MAX_DIMS) throw BadArgument("the field has too many axes for C.");
    int count = 0;
    for (py::handle value : values) out[count++] = value.cast<int64_t>();
    return count;
}

py::dtype dtype_of(int type) {
    switch (type) {
        case TKS_FLOAT32: return py::dtype::of<float>();
        case TKS_FLOAT64: return py::dtype::of<double>();
        case TKS_INT32: return py::dtype::of<int32_t>();
        case TKS_INT64: return py::dtype::of<int64_t>();
        case TKS_COMPLEX64: return py::dtype::of<std::complex<float>>();
        case TKS_COMPLEX128: return py::dtype::of<std::complex<double>>();
    }
    throw BadArgument("the type " + std::to_string(type) +
                      " is not TKS_FLOAT32, TKS_FLOAT64, TKS_INT32, TKS_INT64, "
                      "TKS_COMPLEX64 or TKS_COMPLEX128.");
}

py::array view(void *data, int type, int ndim, const int64_t *shape, const int64_t *strides) {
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

py::array read_only(const void *data, int type, int ndim, const int64_t *shape,
                    const int64_t *strides) {
    py::array array = view(const_cast<void *>(data), type, ndim, shape, strides);
    py::detail::array_proxy(array.ptr())->flags &= ~py::detail::npy_api::NPY_ARRAY_WRITEABLE_;
    return array;
}

// ---- Starting -----------------------------------------------------------------------------------

void import_calls() {
    const auto found = py::module_::import("tuckerstream._bridge").attr("VERSION");
    if (found.cast<std::string>() != TUCKERSTREAM_VERSION)
        throw std::runtime_error("it has version " + found.cast<std::string>() +
                                 ", but the library has " TUCKERSTREAM_VERSION);
    calls = py::module_::import("tuckerstream.abi.calls").release();
}

int start(const char *python, const char *site, bridge_fail *on_failure, bool *embedded) {
    fail = on_failure;
    *embedded = !Py_IsInitialized();
    try {
        if (*embedded) tuckerstream::start_interpreter(python);
    } catch (const std::exception &error) {
        return fail(TKS_ERR_ENVIRONMENT,
                    "the Python interpreter %s does not start (%s). Repair that installation, or "
                    "set TUCKERSTREAM_PYTHON to the interpreter of another.",
                    python, error.what());
    }
    const Gil gil;
    try {
        if (*embedded) tuckerstream::prepare_interpreter(site);
        import_calls();
        calls.attr("embedded") = *embedded;
        return TKS_OK;
    } catch (const std::exception &error) {
        const std::string cause = error.what();  // a traceback follows the first paragraph
        const char *name = *embedded ? python : "that the host runs";
        return fail(TKS_ERR_ENVIRONMENT,
                    "the Python interpreter %s cannot import tuckerstream (%s). Install the "
                    "package with that interpreter's pip%s.",
                    name, cause.substr(0, cause.find("\n\nAt:")).c_str(),
                    *embedded ? ", or set TUCKERSTREAM_PYTHON to one that has it" : "");
    }
}

int close_all() {
    return guarded([] { calls.attr("close_all")(); });
}

// ---- Writing ------------------------------------------------------------------------------------

int open_writer(tks_writer **w, const char *path, const char *options, const int *comm,
                bool fortran) {
    return guarded([&] {
        required(w, "w");
        *w = handle_of<tks_writer>(calls.attr("open_writer")(
            file_name(path), text(options ? options : ""), text(getenv("TUCKERSTREAM_OPTIONS")),
            comm ? py::object(py::int_(*comm)) : py::none(), fortran));
    });
}

int put(tks_writer *w, const char *name, const void *data, int type, int ndim, const int64_t *shape,
        const int64_t *strides) {
    return guarded([&] {
        try {
            calls.attr("put")(serial(w), text(required(name, "name")),
                              read_only(data, type, ndim, shape, strides));
        } catch (const BadArgument &error) {  // the other ranks must hear of it too
            const std::string field = name ? std::string("field \"") + name + "\": " : "";
            calls.attr("refuse")(serial(w), text((field + error.what()).c_str()));
        }
    });
}

int refuse(tks_writer *w, const char *message) {
    return guarded([&] { calls.attr("refuse")(serial(w), text(message)); });
}

int end_step(tks_writer *w, double time) {
    return guarded([&] { calls.attr("end_step")(serial(w), time); });
}

int flush(tks_writer *w) {
    return guarded([&] { calls.attr("flush")(serial(w)); });
}

int close_writer(tks_writer *w) {
    return guarded([&] { calls.attr("close_writer")(serial(w)); });
}

int set_attribute(tks_writer *w, const char *name, const char *key, const char *value) {
    return guarded([&] {
        calls.attr("set_attribute")(serial(w), text(name), text(required(key, "key")),
                                    text(required(value, "value")));
    });
}

int set_numeric_attribute(tks_writer *w, const char *name, const char *key, const void *values,
                          int type, int64_t count) {
    return guarded([&] {
        calls.attr("set_attribute")(serial(w), text(name), text(required(key, "key")),
                                    read_only(values, type, count == 1 ? 0 : 1, &count, nullptr));
    });
}

int describe(tks_writer *w, const char *name, const char *dims) {
    return guarded([&] {
        calls.attr("describe")(serial(w), text(required(name, "name")),
                               text(required(dims, "dims")));
    });
}

int describe_time(tks_writer *w, const char *name, const char *units) {
    return guarded([&] { calls.attr("describe_time")(serial(w), text(name), text(units)); });
}

int set_coordinate(tks_writer *w, const char *name, const void *data, int type, int ndim,
                   const int64_t *shape, const int64_t *strides, const char *dims) {
    return guarded([&] {
        calls.attr("set_coordinate")(serial(w), text(required(name, "name")),
                                     read_only(data, type, ndim, shape, strides), text(dims));
    });
}

int set_names(tks_writer *w, const char *dim, const char *names) {
    return guarded([&] {
        calls.attr("set_names")(serial(w), text(required(dim, "dim")),
                                text(required(names, "names")));
    });
}

int set_block(tks_writer *w, const char *name, int ndim, const int64_t *global_shape,
              const int64_t *start) {
    return guarded([&] {
        calls.attr("set_block")(serial(w), text(required(name, "name")),
                                numbers(global_shape, ndim, "global_shape"),
                                numbers(start, ndim, "start"));
    });
}

int get_stats(tks_writer *w, tks_stats *stats) {
    return guarded([&] {
        const py::object now = calls.attr("stats")(serial(w));
        *required(stats, "stats") = {
            now.attr("steps").cast<int64_t>(), now.attr("raw_bytes").cast<int64_t>(),
            now.attr("stored_bytes").cast<int64_t>(), now.attr("seconds").cast<double>()};
    });
}

int get_ranks(tks_writer *w, const char *name, int *count, int64_t *ranks) {
    return guarded([&] {
        required(count, "count");
        *count = copy_numbers(calls.attr("ranks")(serial(w), text(required(name, "name"))),
                              required(ranks, "ranks"));
    });
}

// ---- Reading ------------------------------------------------------------------------------------

py::object reader(tks_reader *r) { return calls.attr("reader")(serial(r)); }

// The reader keeps the bytes that it returns, until it closes.
const char *lasting(const py::bytes &kept) { return PyBytes_AS_STRING(kept.ptr()); }

int open_reader(tks_reader **r, const char *path, bool fortran) {
    return guarded([&] {
        required(r, "r");
        *r = handle_of<tks_reader>(
            calls.attr("open_reader")(file_name(required(path, "path")), fortran));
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
    return guarded([&] { calls.attr("close_reader")(serial(r)); });
}

// ---- The ADIOS2 operator ------------------------------------------------------------------------

int encode_block(const char *options, const void *data, int type, int ndim, const int64_t *shape,
                 void *out, int64_t capacity, int64_t *size) {
    return guarded([&] {
        const py::bytes payload =
            calls.attr("encode_block")(text(required(options, "options")),
                                       read_only(data, type, ndim, shape, nullptr), capacity);
        const int64_t length = PyBytes_GET_SIZE(payload.ptr());
        *required(size, "size") = length <= capacity ? length : 0;
        if (*size) std::memcpy(required(out, "out"), PyBytes_AS_STRING(payload.ptr()), length);
    });
}

}  // namespace

const bridge *tuckerstream_bridge() {
    // clang-format off
    static const bridge table = {
        start, close_all,
        open_writer, put, refuse, end_step, flush, close_writer,
        set_attribute, set_numeric_attribute, describe, describe_time, set_coordinate, set_names,
        set_block, get_stats, get_ranks,
        open_reader, field_count, field_name, field_info, step_info, read_box,
        get_dims, get_time_name, get_coordinates, get_names, get_attribute, get_numeric_attribute,
        close_reader, encode_block};
    // clang-format on
    return &table;
}

PYBIND11_MODULE(_bridge, module) {
    module.doc() = "The constants of tuckerstream.h.";
    module.attr("VERSION") = TUCKERSTREAM_VERSION;
#define EXPORT(name) module.attr(#name) = static_cast<int>(TKS_##name)
    EXPORT(ERR_REFUSED);
    EXPORT(ERR_STORAGE);
    EXPORT(ERR_DAMAGED);
    EXPORT(ERR_MEMORY);
    EXPORT(ERR_ENVIRONMENT);
    EXPORT(ERR_INTERNAL);
    EXPORT(FLOAT32);
    EXPORT(FLOAT64);
    EXPORT(INT32);
    EXPORT(INT64);
    EXPORT(COMPLEX64);
    EXPORT(COMPLEX128);
}

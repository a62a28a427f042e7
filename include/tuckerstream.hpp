// tuckerstream for C++11 and later. The methods wrap the calls of tuckerstream.h, which documents
// them. Here writers and readers close themselves, an array's type is deduced, and a failure throws
// tks::Error.
//
// Where C takes NULL, pass {} for a list of numbers, and "" for a string.
#ifndef TUCKERSTREAM_HPP
#define TUCKERSTREAM_HPP

#include <complex>
#include <memory>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <vector>

#include "tuckerstream.h"

namespace tks {

class Error : public std::runtime_error {
 public:
  Error(tks_status status, const std::string &message)
      : std::runtime_error(message), status_(status) {}
  tks_status status() const noexcept { return status_; }

 private:
  tks_status status_;
};

// One number for each axis, slowest first.
using Dims = std::vector<int64_t>;

namespace detail {

inline void check(int status) {
  if (status != TKS_OK) throw Error(static_cast<tks_status>(status), tks_last_error());
}

template <class T>
constexpr tks_type type_of() {
  static_assert(std::is_arithmetic<T>::value && std::is_signed<T>::value &&
                    (sizeof(T) == 4 || sizeof(T) == 8),
                "tuckerstream takes float, double, their std::complex, and signed integers of "
                "32 or 64 bits");
  return std::is_floating_point<T>::value ? (sizeof(T) == 4 ? TKS_FLOAT32 : TKS_FLOAT64)
                                          : (sizeof(T) == 4 ? TKS_INT32 : TKS_INT64);
}

template <>
constexpr tks_type type_of<std::complex<float>>() {
  return TKS_COMPLEX64;
}
template <>
constexpr tks_type type_of<std::complex<double>>() {
  return TKS_COMPLEX128;
}

inline int ndim(const Dims &shape) { return static_cast<int>(shape.size()); }

// NULL if `dims` was left out. The C calls cannot tell a vector's length, so it is checked here.
template <class T>
const T *per_axis(const char *what, const std::vector<T> &dims, const Dims &shape) {
  if (dims.empty()) return nullptr;
  if (dims.size() != shape.size())
    throw Error(TKS_ERR_REFUSED, std::string(what) + " has " + std::to_string(dims.size()) +
                                     " entries, but the shape has " + std::to_string(shape.size()) +
                                     "; give one per axis");
  return dims.data();
}

struct Close {
  void operator()(tks_writer *w) const noexcept { tks_close(w); }
  void operator()(tks_reader *r) const noexcept { tks_reader_close(r); }
};

}  // namespace detail

// Movable, not copyable. The destructor closes, but can report a failure only on stderr: call
// close() to get it as an exception.
class Writer {
 public:
  Writer(const std::string &path, const std::string &options) {
    tks_writer *w;
    detail::check(tks_open(&w, path.c_str(), options.c_str()));
    w_.reset(w);
  }

  // As tks_open_mpi: pass MPI_Comm_c2f(comm). The destructor, which closes, is then collective too.
  Writer(const std::string &path, const std::string &options, int fortran_comm) {
    tks_writer *w;
    detail::check(tks_open_mpi(&w, path.c_str(), options.c_str(), fortran_comm));
    w_.reset(w);
  }

  void set_block(const std::string &name, const Dims &global_shape, const Dims &start) {
    detail::check(tks_set_block(get(), name.c_str(), detail::ndim(global_shape),
                                global_shape.data(),
                                detail::per_axis("start", start, global_shape)));
  }

  void set_attribute(const std::string &name, const std::string &key, const std::string &value) {
    detail::check(tks_set_attribute(get(), name.c_str(), key.c_str(), value.c_str()));
  }

  template <class T, class = typename std::enable_if<std::is_arithmetic<T>::value>::type>
  void set_attribute(const std::string &name, const std::string &key, T value) {
    set_attribute(name, key, std::vector<T>{value});
  }

  template <class T>
  void set_attribute(const std::string &name, const std::string &key,
                     const std::vector<T> &values) {
    detail::check(tks_set_numeric_attribute(get(), name.c_str(), key.c_str(), values.data(),
                                            detail::type_of<T>(),
                                            static_cast<int64_t>(values.size())));
  }

  void describe(const std::string &name, const std::string &dims) {
    detail::check(tks_describe(get(), name.c_str(), dims.c_str()));
  }

  void describe_time(const std::string &name, const std::string &units = "") {
    detail::check(tks_describe_time(get(), name.c_str(), units.c_str()));
  }

  template <class T>
  void set_coordinate(const std::string &name, const T *data, const Dims &shape,
                      const Dims &byte_strides = {}, const std::string &dims = "") {
    detail::check(tks_set_coordinate(
        get(), name.c_str(), data, detail::type_of<T>(), detail::ndim(shape), shape.data(),
        detail::per_axis("byte_strides", byte_strides, shape), dims.c_str()));
  }

  template <class T>
  void set_coordinate(const std::string &name, const std::vector<T> &values) {
    set_coordinate(name, values.data(), {static_cast<int64_t>(values.size())});
  }

  void set_names(const std::string &dim, const std::string &names) {
    detail::check(tks_set_names(get(), dim.c_str(), names.c_str()));
  }

  template <class T>
  void put(const std::string &name, const T *data, const Dims &shape,
           const Dims &byte_strides = {}) {
    detail::check(tks_put(get(), name.c_str(), data, detail::type_of<T>(), detail::ndim(shape),
                          shape.data(), detail::per_axis("byte_strides", byte_strides, shape)));
  }

  template <class T>
  void put(const std::string &name, T scalar) {
    put(name, &scalar, {});
  }

  void set_mesh(const Dims &shape, const std::vector<double> &lower = {},
                const std::vector<double> &upper = {}, int ratio = 2) {
    detail::check(tks_set_mesh(get(), detail::ndim(shape), shape.data(),
                               detail::per_axis("lower", lower, shape),
                               detail::per_axis("upper", upper, shape), ratio));
  }

  template <class T>
  void put_patch(const std::string &name, const T *data, const Dims &shape,
                 const Dims &byte_strides, const Dims &start, int level = 0) {
    detail::check(tks_put_patch(get(), name.c_str(), data, detail::type_of<T>(),
                                detail::ndim(shape), shape.data(),
                                detail::per_axis("byte_strides", byte_strides, shape),
                                detail::per_axis("start", start, shape), level));
  }

  void end_step(double time) { detail::check(tks_end_step(get(), time)); }

  void flush() { detail::check(tks_flush(get())); }

  void close() {
    if (w_) detail::check(tks_close(w_.release()));
  }

  tks_stats stats() const {
    tks_stats stats;
    detail::check(tks_get_stats(get(), &stats));
    return stats;
  }

  Dims ranks(const std::string &name) const {
    int count;
    int64_t ranks[TKS_MAX_DIMS];
    detail::check(tks_get_ranks(get(), name.c_str(), &count, ranks));
    return Dims(ranks, ranks + count);
  }

  // The handle, for use with the C calls. It is NULL once the writer is closed.
  tks_writer *get() const noexcept { return w_.get(); }

 private:
  std::unique_ptr<tks_writer, detail::Close> w_;
};

// Movable, not copyable. The destructor closes.
class Reader {
 public:
  explicit Reader(const std::string &path) {
    tks_reader *r;
    detail::check(tks_reader_open(&r, path.c_str()));
    r_.reset(r);
  }

  std::vector<std::string> fields() const {
    int count;
    detail::check(tks_field_count(get(), &count));
    std::vector<std::string> names;
    for (int index = 0; index < count; ++index) {
      const char *name;
      detail::check(tks_field_name(get(), index, &name));
      names.emplace_back(name);
    }
    return names;
  }

  tks_field info(const std::string &name) const {
    tks_field info;
    detail::check(tks_field_info(get(), name.c_str(), &info));
    return info;
  }

  double time(const std::string &name, int64_t step) const {
    double time;
    detail::check(tks_step_info(get(), name.c_str(), step, &time, nullptr));
    return time;
  }

  Dims shape(const std::string &name, int64_t step) const {
    int64_t shape[TKS_MAX_DIMS];
    detail::check(tks_step_info(get(), name.c_str(), step, nullptr, shape));
    return Dims(shape, shape + info(name).ndim);
  }

  template <class T>
  void read(const std::string &name, int64_t step, T *data, const Dims &shape,
            const Dims &byte_strides = {}, const Dims &start = {}) const {
    detail::check(tks_read(get(), name.c_str(), step, data, detail::type_of<T>(),
                           detail::ndim(shape), shape.data(),
                           detail::per_axis("byte_strides", byte_strides, shape),
                           detail::per_axis("start", start, shape)));
  }

  tks_mesh mesh(const std::string &name) const {
    tks_mesh mesh;
    detail::check(tks_get_mesh(get(), name.c_str(), &mesh));
    return mesh;
  }

  std::vector<tks_patch> patches(const std::string &name, int64_t step) const {
    int64_t count;
    detail::check(tks_get_patches(get(), name.c_str(), step, nullptr, 0, &count));
    std::vector<tks_patch> found(static_cast<size_t>(count));
    detail::check(tks_get_patches(get(), name.c_str(), step, found.data(), count, nullptr));
    return found;
  }

  template <class T>
  void read_patch(const std::string &name, int64_t step, T *data, const Dims &shape,
                  const Dims &byte_strides, const Dims &start, int level = 0) const {
    detail::check(tks_read_patch(get(), name.c_str(), step, data, detail::type_of<T>(),
                                 detail::ndim(shape), shape.data(),
                                 detail::per_axis("byte_strides", byte_strides, shape),
                                 detail::per_axis("start", start, shape), level));
  }

  std::string dims(const std::string &name) const { return text(tks_get_dims, name.c_str()); }

  std::string time_name() const { return text(tks_get_time_name); }

  std::string coordinates() const { return text(tks_get_coordinates); }

  std::string names(const std::string &dim) const { return text(tks_get_names, dim.c_str()); }

  std::string attribute(const std::string &name, const std::string &key) const {
    return text(tks_get_attribute, name.c_str(), key.c_str());
  }

  std::vector<double> numeric_attribute(const std::string &name, const std::string &key) const {
    int64_t count;
    detail::check(tks_get_numeric_attribute(get(), name.c_str(), key.c_str(), nullptr, 0, &count));
    std::vector<double> values(static_cast<size_t>(count));
    detail::check(
        tks_get_numeric_attribute(get(), name.c_str(), key.c_str(), values.data(), count, nullptr));
    return values;
  }

  tks_reader *get() const noexcept { return r_.get(); }

 private:
  template <class Call, class... Keys>
  std::string text(Call call, Keys... keys) const {
    const char *found;
    detail::check(call(get(), keys..., &found));
    return found;
  }

  std::unique_ptr<tks_reader, detail::Close> r_;
};

}  // namespace tks

#endif

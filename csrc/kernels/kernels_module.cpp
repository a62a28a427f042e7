// tuckerstream.codec._kernels: the codec's kernels on NumPy arrays. _kernels.pyi describes each.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "segment.hpp"
#include "tucker.hpp"
#include "wavelet.hpp"

namespace py = pybind11;
using namespace py::literals;
using namespace tuckerstream;

namespace {

using Input = py::array_t<double, py::array::c_style | py::array::forcecast>;
using InPlace = py::array_t<double, py::array::c_style>;
using Integers = std::vector<int64_t>;
using FactorParts = std::tuple<int64_t, Integers, Input>;  // transform, rungs, levels

template <class Work>
auto without_gil(const Work &work) {
  py::gil_scoped_release released;
  return work();
}

Shape shape_of(const py::array &array) {
  return Shape(array.shape(), array.shape() + array.ndim());
}
Box box_of(InPlace &array) { return Box::whole(array.mutable_data(), shape_of(array)); }
const uint8_t *start_of(std::string_view payload) {
  return reinterpret_cast<const uint8_t *>(payload.data());
}
py::bytes to_python(const Bytes &bytes) {
  return {reinterpret_cast<const char *>(bytes.data()), bytes.size()};
}

InPlace to_python(std::vector<double> &&values, const Shape &shape) {
  auto *owned = new std::vector<double>(std::move(values));
  return InPlace(shape, owned->data(),
                 py::capsule(owned, [](void *held) { delete static_cast<decltype(owned)>(held); }));
}

Factor factor_of(const FactorParts &parts) {
  const auto &[transform, rungs, levels] = parts;
  if (levels.ndim() != 2 || levels.shape(0) != static_cast<int64_t>(rungs.size()))
    throw py::value_error("one rung per column");
  return {transform, levels.shape(1), rungs, {levels.data(), levels.data() + levels.size()}};
}

WaveletHeader header_of(int64_t exponent, const Integers &tree, const Integers &rungs,
                        const py::array &segment) {
  if (segment.ndim() < 2 || segment.shape(0) != static_cast<int64_t>(rungs.size()))
    throw py::value_error("one rung per step");
  return {exponent, tree, rungs};
}

TUCKERSTREAM_VECTORISED void quantise_all(const double *values, int64_t count, double per_step,
                                          double *levels) {
  for (int64_t i = 0; i < count; ++i) levels[i] = quantise(values[i] * per_step);
}

void define_shared(py::module_ &module) {
  py::register_local_exception<Corrupt>(module, "Corrupt", PyExc_ValueError);
  module.attr("FACTOR_RUNG") = kFactorRung;
  module.attr("WAVELET_RUNG") = kWaveletRung;
  module.attr("MAX_COSINE_LENGTH") = kMaxCosineLength;
  module.attr("MAX_LEVEL") = kMaxLevel;
  module.def("quantise", [](const Input &values, double step) {
    InPlace levels(shape_of(values));
    double *to = levels.mutable_data();
    without_gil([&] { quantise_all(values.data(), values.size(), 1 / step, to); });
    return levels;
  });
  module.def("round_values", [](const Input &values, int64_t exponent, bool float32) {
    py::array rounded(float32 ? py::dtype::of<float>() : py::dtype::of<double>(), shape_of(values));
    void *to = rounded.mutable_data();
    without_gil([&] { round_values(values.data(), values.size(), exponent, float32, to); });
    return rounded;
  });
}

void define_tucker(py::module_ &module) {
  module.def(
      "dyadic_transform",
      [](InPlace rows) {
        const Box box = box_of(rows);
        without_gil([&] { dyadic_transform(box); });
      },
      "rows"_a.noconvert());
  module.def("restore_factor", [](const FactorParts &parts, bool orthonormal) {
    Factor factor = factor_of(parts);
    without_gil([&] {
      restore_factor(factor);
      if (orthonormal) orthonormalise(factor);
    });
    return to_python(std::move(factor.values), {factor.rank(), factor.length});
  });
  module.def("factor_size", [](const FactorParts &parts) {
    Factor factor = factor_of(parts);
    return without_gil([&] { return coded_size(std::move(factor)); });
  });
  module.def("encode_tucker", [](int64_t exponent, int64_t code, const Integers &envelope,
                                 const std::vector<FactorParts> &factors, const Input &core) {
    TuckerSegment segment{exponent, code, envelope, {}, {core.data(), core.data() + core.size()}};
    for (const FactorParts &parts : factors) segment.factors.push_back(factor_of(parts));
    if (segment.ranks() != shape_of(core))
      throw py::value_error("the core does not fit the factors");
    return to_python(without_gil([&] { return encode_tucker(std::move(segment)); }));
  });
  module.def("decode_tucker", [](std::string_view payload, const Shape &shape) {
    TuckerSegment segment =
        without_gil([&] { return decode_tucker(start_of(payload), payload.size(), shape); });
    py::list factors;
    for (Factor &factor : segment.factors)
      factors.append(to_python(std::move(factor.values), {factor.rank(), factor.length}));
    return py::make_tuple(segment.exponent, to_python(std::move(segment.core), segment.ranks()),
                          factors);
  });
}

void define_wavelet(py::module_ &module) {
  module.def(
      "analyse_wavelet",
      [](InPlace values, double step) {
        const Box box = box_of(values);
        return without_gil([&] { return analyse_wavelet(box, step); });
      },
      "values"_a.noconvert(), "step"_a);
  module.def(
      "quantise_wavelet",
      [](const Integers &tree, const Integers &rungs, InPlace coefficients, InPlace levels) {
        const WaveletHeader header = header_of(0, tree, rungs, coefficients);
        const Box from = box_of(coefficients), to = box_of(levels);
        if (from.shape != to.shape) throw py::value_error("the arrays differ in shape");
        return without_gil([&] { return quantise_wavelet(header, from, to.data); });
      },
      "tree"_a, "rungs"_a, "coefficients"_a.noconvert(), "levels"_a.noconvert());
  module.def(
      "synthesise_wavelet",
      [](const Integers &tree, const Integers &rungs, InPlace levels) {
        const WaveletHeader header = header_of(0, tree, rungs, levels);
        const Box box = box_of(levels);
        without_gil([&] { synthesise_wavelet(header, box); });
      },
      "tree"_a, "rungs"_a, "levels"_a.noconvert());
  module.def("encode_wavelet",
             [](int64_t exponent, const Integers &tree, const Integers &rungs, InPlace levels) {
               const WaveletHeader header = header_of(exponent, tree, rungs, levels);
               const Box box = box_of(levels);
               return to_python(without_gil([&] { return encode_wavelet(header, box); }));
             });
  module.def(
      "decode_wavelet",
      [](std::string_view payload, InPlace zeros) {
        const Box box = box_of(zeros);
        return without_gil([&] { return decode_wavelet(start_of(payload), payload.size(), box); });
      },
      "payload"_a, "zeros"_a.noconvert());
}

}  // namespace

PYBIND11_MODULE(_kernels, module) {
  define_shared(module);
  define_tucker(module);
  define_wavelet(module);
}

// tuckerstream.codec._kernels: the codec's kernels on NumPy arrays. _kernels.pyi describes each.
#include "bindings.hpp"
#include "cells.hpp"
#include "segment.hpp"
#include "tucker.hpp"
#include "wavelet.hpp"

using namespace pybind11::literals;
using namespace tuckerstream;

namespace {

using Integers = std::vector<int64_t>;

void quantise_all(const double *values, int64_t count, double per_step, double *levels) {
  for (int64_t i = 0; i < count; ++i) levels[i] = quantise(values[i] * per_step);
}

// Of those that this processor can run, widest last.
std::vector<std::string> vector_forms() {
  static constexpr const char *kNames[] = {"portable", "avx2", "avx512"};
  return {kNames, kNames + widest_form() + 1};
}

void use_vector_form(const std::string &name) {
  const std::vector<std::string> names = vector_forms();
  const auto found = std::find(names.begin(), names.end(), name);
  if (found == names.end()) throw py::value_error("this processor cannot run " + name);
  form_in_use() = static_cast<Form>(found - names.begin());
}

void define_shared(py::module_ &module) {
  py::register_local_exception<Corrupt>(module, "Corrupt", PyExc_ValueError);
  module.attr("FACTOR_RUNG") = kFactorRung;
  module.attr("WAVELET_RUNG") = kWaveletRung;
  module.attr("MAX_COSINE_LENGTH") = kMaxCosineLength;
  module.attr("DEAD_ZONE") = kDeadZone;
  module.attr("MAX_LEVEL") = kMaxLevel;
  module.def("vector_forms", vector_forms);
  module.def("use_vector_form", use_vector_form);
  module.def("quantise", [](const Input &values, double step) {
    InPlace levels(shape_of(values));
    double *to = levels.mutable_data();
    without_gil([&] { vectorised<quantise_all>(values.data(), values.size(), 1 / step, to); });
    return levels;
  });
}

void define_tucker(py::module_ &module) {
  module.def(
      "dyadic_transform",
      [](InPlace rows) {
        double *data = rows.mutable_data();
        without_gil([&] { dyadic_transform(data, rows.shape(0), rows.shape(1)); });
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
  module.def("decode_tucker", [](const py::buffer &payload, const Shape &shape) {
    const Span span = span_of(payload);
    TuckerSegment segment = without_gil([&] { return decode_tucker(span.data, span.size, shape); });
    py::list factors;
    for (Factor &factor : segment.factors)
      factors.append(to_python(std::move(factor.values), {factor.rank(), factor.length}));
    return py::make_tuple(segment.exponent, to_python(std::move(segment.core), segment.ranks()),
                          factors);
  });
}

template <class Real>
using Typed = py::array_t<Real, py::array::c_style>;

// The array's memory, once it is known to be large enough for a segment of this shape.
template <class Real>
Real *room(Typed<Real> &array, const Shape &shape) {
  if (shape.size() < 2 || array.size() != volume(shape))
    throw py::value_error("the arrays differ in size");
  return array.mutable_data();
}

WaveletHeader header_of(int64_t exponent, const Integers &tree, const Integers &rungs,
                        const Shape &shape) {
  if (shape.at(0) != static_cast<int64_t>(rungs.size())) throw py::value_error("one rung per step");
  return {exponent, tree, rungs};
}

void define_survey(py::module_ &module) {
  py::class_<Survey>(module, "Survey", py::module_local())
      .def("bits", &Survey::bits)
      .def("errors", &Survey::errors)
      .def("rungs_for", &Survey::rungs_for, py::call_guard<py::gil_scoped_release>());
}

template <class Real>
void define_wavelet(py::module_ &module) {
  using Array = Typed<Real>;
  const py::arg exact = py::arg().noconvert(), any;
  module.def(
      "round_values",
      [](const Array &values, int64_t exponent, bool float32) {
        py::array rounded(float32 ? py::dtype::of<float>() : py::dtype::of<double>(),
                          shape_of(values));
        void *to = rounded.mutable_data();
        without_gil([&] { round_values(values.data(), values.size(), exponent, float32, to); });
        return rounded;
      },
      exact, any, any);
  module.def(
      "analyse_wavelet",
      [](Array values, Array scratch, double step, int time_halvings) {
        const Shape shape = shape_of(values);
        Real *data = room(values, shape), *spare = room(scratch, shape);
        return without_gil(
            [&] { return analyse_wavelet(shape, data, spare, step, time_halvings); });
      },
      exact, exact, any, any);
  module.def(
      "survey_wavelet",
      [](const Integers &tree, const Integers &rungs, const Array &coefficients) {
        const Shape shape = shape_of(coefficients);
        const WaveletHeader header = header_of(0, tree, rungs, shape);
        return without_gil([&] { return survey_wavelet(header, shape, coefficients.data()); });
      },
      any, any, exact);
  module.def(
      "preview_wavelet",
      [](const Integers &tree, const Integers &rungs, const Array &coefficients, Array values,
         Array scratch) {
        const Shape shape = shape_of(coefficients);
        const WaveletHeader header = header_of(0, tree, rungs, shape);
        Real *out = room(values, shape), *spare = room(scratch, shape);
        return without_gil(
            [&] { return preview_wavelet(header, shape, coefficients.data(), out, spare); });
      },
      any, any, exact, exact, exact);
  module.def(
      "encode_wavelet",
      [](int64_t exponent, const Integers &tree, const Integers &rungs, const Array &coefficients,
         Array scratch) {
        const Shape shape = shape_of(coefficients);
        const WaveletHeader header = header_of(exponent, tree, rungs, shape);
        Real *spare = room(scratch, shape);
        return to_python(
            without_gil([&] { return encode_wavelet(header, shape, coefficients.data(), spare); }));
      },
      any, any, any, exact, exact);
}

// Steps are passed as a list, so that a whole run takes the GIL only once.
template <class Real>
void define_cells(py::module_ &module) {
  const auto sources = [](const py::list &steps, const std::vector<double> &scales,
                          const py::array &run) {
    std::vector<Source> found;
    for (const py::handle item : steps) {
      const bool float32 = py::isinstance<Typed<float>>(item);
      if (!float32 && !py::isinstance<Typed<double>>(item))
        throw py::type_error("a step must be a C-ordered array of floats");
      const auto step = py::reinterpret_borrow<py::array>(item);
      if (step.size() * static_cast<int64_t>(steps.size()) != run.size())
        throw py::value_error("the steps do not fit the run");
      found.push_back({step.data(), float32, scales.at(found.size())});
    }
    return found;
  };
  const py::arg exact = py::arg().noconvert(), any;
  module.def(
      "stack_steps",
      [sources](const py::list &steps, const std::vector<double> &scales, Typed<Real> out) {
        const std::vector<Source> from = sources(steps, scales, out);
        Real *to = out.mutable_data();
        without_gil([&] { stack_steps(from, out.size() / out.shape(0), to); });
      },
      any, any, exact);
  module.def(
      "step_errors",
      [sources](const py::list &steps, const std::vector<double> &scales,
                const Typed<Real> &decoded, const std::optional<Typed<bool>> &valid) {
        const std::vector<Source> from = sources(steps, scales, decoded);
        if (valid && valid->size() != decoded.size())
          throw py::value_error("the mask does not fit the run");
        const auto *flags = valid ? reinterpret_cast<const uint8_t *>(valid->data()) : nullptr;
        return without_gil([&] {
          return step_errors(from, decoded.size() / decoded.shape(0), decoded.data(), flags);
        });
      },
      any, any, exact, any);
}

}  // namespace

PYBIND11_MODULE(_kernels, module) {
  define_shared(module);
  define_tucker(module);
  define_survey(module);
  define_tiled(module);
  define_readers(module);
  define_kept(module);
  define_wavelet<float>(module);
  define_wavelet<double>(module);
  define_cells<float>(module);
  define_cells<double>(module);
}

// tuckerstream.codec._kernels: the codec's kernels on NumPy arrays. _kernels.pyi describes each.
#include "bindings.hpp"
#include "segment.hpp"
#include "tucker.hpp"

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
}

template <class Real>
void define_rounding(py::module_ &module) {
  module.def(
      "round_values",
      [](const py::array_t<Real, py::array::c_style> &values, int64_t exponent, bool float32) {
        py::array rounded(float32 ? py::dtype::of<float>() : py::dtype::of<double>(),
                          shape_of(values));
        void *to = rounded.mutable_data();
        without_gil([&] { round_values(values.data(), values.size(), exponent, float32, to); });
        return rounded;
      },
      py::arg().noconvert(), py::arg(), py::arg());
}

}  // namespace

PYBIND11_MODULE(_kernels, module) {
  define_shared(module);
  define_rounding<float>(module);
  define_rounding<double>(module);
  define_tucker(module);
  define_tiled(module);
  define_windows(module);
  define_readers(module);
  define_kept(module);
}

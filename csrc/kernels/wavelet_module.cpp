// The part of tuckerstream.codec._kernels that writes the wavelet and the rounded codec.
#include "bindings.hpp"
#include "filler.hpp"
#include "rounded.hpp"
#include "wavelet/encoder.hpp"

namespace tuckerstream {
namespace {

template <class Real>
using Typed = py::array_t<Real, py::array::c_style>;
using Flags = std::optional<Typed<bool>>;

// The array's memory, once it is known to be large enough for a segment of this shape.
template <class Real>
Real *room(Typed<Real> &array, const Shape &shape) {
  if (shape.size() < 2 || array.size() != volume(shape))
    throw py::value_error("the arrays differ in size");
  return array.mutable_data();
}

const uint8_t *flags_of(const Flags &valid, int64_t cells) {
  if (valid && valid->size() != cells) throw py::value_error("the mask does not fit the steps");
  return valid ? reinterpret_cast<const uint8_t *>(valid->data()) : nullptr;
}

// Steps are passed as a list, so that a whole window takes the GIL only once.
std::vector<Source> sources_of(const py::list &steps, const std::vector<double> &scales,
                               int64_t cells) {
  std::vector<Source> found;
  for (const py::handle item : steps) {
    const bool float32 = py::isinstance<Typed<float>>(item);
    if (!float32 && !py::isinstance<Typed<double>>(item))
      throw py::type_error("a step must be a C-ordered array of floats");
    const auto step = py::reinterpret_borrow<py::array>(item);
    if (step.size() * static_cast<int64_t>(steps.size()) != cells)
      throw py::value_error("the steps do not fit the window");
    found.push_back({step.data(), float32, scales.at(found.size())});
  }
  return found;
}

py::tuple to_python(const std::pair<Bytes, int64_t> &encoded) {
  return py::make_tuple(tuckerstream::to_python(encoded.first), encoded.second);
}

const py::arg exact = py::arg().noconvert(), any;

template <class Real>
void define_cells(py::module_ &module) {
  module.def(
      "stack_steps",
      [](const py::list &steps, const std::vector<double> &scales, Typed<Real> out, int threads) {
        const std::vector<Source> from = sources_of(steps, scales, out.size());
        Real *to = out.mutable_data();
        without_gil([&] { stack_steps(from, out.size() / out.shape(0), to, threads); });
      },
      any, any, exact, any);
  module.def(
      "step_errors",
      [](const py::list &steps, const std::vector<double> &scales,
         const std::optional<Typed<Real>> &decoded, const Flags &valid) {
        const int64_t cells = steps[0].cast<py::array>().size(),
                      count = static_cast<int64_t>(steps.size());
        if (decoded && decoded->size() != count * cells)
          throw py::value_error("the arrays differ in size");
        const std::vector<Source> from = sources_of(steps, scales, count * cells);
        const uint8_t *flags = flags_of(valid, count * cells);
        const Real *values = decoded ? decoded->data() : nullptr;
        std::vector<double> errors;
        py::gil_scoped_release released;
        for (int64_t t = 0; t < count; ++t)
          errors.push_back(step_error(from[t], cells, values ? values + t * cells : nullptr,
                                      flags ? flags + t * cells : nullptr));
        return errors;
      },
      any, any, exact, any);
  module.def(
      "fill_smoothly",
      [](Typed<Real> steps, const Typed<bool> &valid) {
        const Shape shape = shape_of(steps);
        Real *values = room(steps, shape);
        const uint8_t *flags = flags_of(valid, steps.size());
        without_gil([&] { fill_smoothly(shape, flags, values); });
      },
      exact, any);
}

// An encoder with the arrays that must outlive it.
template <class Real>
struct OpenWavelet {
  Typed<Real> values, scratch;
  std::unique_ptr<WaveletEncoder<Real>> encoder;

  const Shape &checked(const Shape &rungs) const {
    if (values.shape(0) != static_cast<int64_t>(rungs.size()))
      throw py::value_error("one rung per step");
    return rungs;
  }
};

template <class Real>
void define_wavelet(py::module_ &module, const char *name) {
  using Open = OpenWavelet<Real>;
  py::class_<Open>(module, name, py::module_local())
      .def("survey",
           [](const Open &self, const Shape &rungs) {
             self.checked(rungs);
             return without_gil([&] { return self.encoder->survey(rungs); });
           })
      .def("encode",
           [](Open &self, int64_t exponent, const Shape &rungs, bool adaptive) {
             self.checked(rungs);
             return to_python(
                 without_gil([&] { return self.encoder->encode(exponent, rungs, adaptive); }));
           })
      .def("check", [](Open &self, const py::buffer &payload, const py::list &steps,
                       const std::vector<double> &scales, const Flags &valid,
                       const std::vector<double> &budgets, int64_t most) {
        const std::vector<Source> from = sources_of(steps, scales, self.values.size());
        const uint8_t *flags = flags_of(valid, self.values.size());
        if (budgets.size() != from.size()) throw py::value_error("one budget per step");
        const Span span = span_of(payload);
        const auto done =
            without_gil([&] { return self.encoder->check(span, from, flags, budgets, most); });
        return py::make_tuple(tuckerstream::to_python(done.patches), done.before, done.after);
      });
  module.def(
      "analyse_wavelet",
      [](Typed<Real> values, Typed<Real> scratch, const Shape &shape, int64_t lane_axis,
         double delta, int time_halvings, int threads) {
        const Arrays<Real> arrays{room(values, shape), room(scratch, shape)};
        if (lane_axis < 0 || lane_axis + 2 > static_cast<int64_t>(shape.size()))
          throw py::value_error("no such axis");
        return Open{values, scratch, without_gil([&] {
                      return std::make_unique<WaveletEncoder<Real>>(shape, lane_axis, arrays, delta,
                                                                    time_halvings, threads);
                    })};
      },
      exact, exact, any, any, any, any, any);
}

template <class Real>
void define_rounded(py::module_ &module) {
  module.def(
      "round_to_table",
      [](const Typed<Real> &values, int64_t delta_code, Typed<Real> numbers) {
        Real *out = room(numbers, shape_of(values));
        const ValueTable table = without_gil(
            [&] { return round_to_table(values.data(), values.size(), delta_code, out); });
        return table.bins.empty() ? std::nullopt : std::optional(table);
      },
      exact, any, exact);
  module.def(
      "look_up",
      [](const ValueTable &table, const Typed<Real> &numbers, Typed<Real> values) {
        Real *out = room(values, shape_of(numbers));
        without_gil([&] { look_up(table, numbers.data(), numbers.size(), out); });
      },
      any, exact, exact);
  module.def(
      "encode_rounded",
      [](int64_t exponent, const ValueTable &table, const Typed<Real> &numbers, Typed<Real> scratch,
         int threads) {
        const Shape shape = shape_of(numbers);
        Real *spare = room(scratch, shape);
        return to_python(without_gil([&] {
          return encode_rounded(exponent, table, shape, numbers.data(), spare, threads);
        }));
      },
      any, any, exact, exact, any);
}

}  // namespace

void define_windows(py::module_ &module) {
  module.attr("WAVELET_RUNG") = kWaveletRung;
  py::class_<Survey>(module, "Survey", py::module_local())
      .def("bits", &Survey::bits)
      .def("errors", &Survey::errors)
      .def("errors_at", &Survey::errors_at)
      .def("rungs_for", &Survey::rungs_for, py::call_guard<py::gil_scoped_release>());
  py::class_<ValueTable>(module, "ValueTable", py::module_local());
  define_cells<float>(module), define_cells<double>(module);
  define_wavelet<float>(module, "Packets"), define_wavelet<double>(module, "Packets64");
  define_rounded<float>(module), define_rounded<double>(module);
}

}  // namespace tuckerstream

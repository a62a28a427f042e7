// The part of tuckerstream.codec._kernels that keeps the bounds of layers, and sums.
#include "bindings.hpp"
#include "corrections_cells.hpp"

namespace tuckerstream {
namespace {

template <class Cell>
using Contiguous = py::array_t<Cell, py::array::c_style>;

// Of the valid cells, over a power of two near `peak`, so that none overflows.
template <class Cell>
double root_mean_square(const Cell *values, int64_t count, Cell marker, double peak, double valid) {
  const double unit = std::ldexp(1.0, std::clamp(std::ilogb(peak), -1000, 1000)), scale = 1 / unit;
  double sum = 0;
  for (int64_t first = 0; first < count; first += kSpan) {
    double squares[kSideBySide] = {};
    in_lanes(std::min(kSpan, count - first), [&](int64_t i, int64_t lane) {
      const Cell cell = values[first + i];
      const double value = (((cell == cell) & (cell != marker)) ? cell : 0) * scale;
      squares[lane] += value * value;
    });
    sum += sum_of_lanes(squares);
  }
  return std::min(std::sqrt(sum / valid) * unit, peak);
}

template <class Cell>
InPlace layer_sizes(const Contiguous<Cell> &layers, double missing) {
  const int64_t count = layers.shape(0), cells = layers.size() / count;
  const auto marker = static_cast<Cell>(missing);
  std::vector<double> sizes(4 * count);
  without_gil([&] {
    for (int64_t k = 0; k < count; ++k) {
      const Cell *values = layers.data() + k * cells;
      const Extremes<Cell> own = vectorised<extremes_of<Cell>>(values, cells, marker);
      const auto valid = static_cast<double>(own.valid);
      const double peak = own.valid ? std::max(-own.lowest, own.highest) : 0;
      double rms = 0;
      if (!std::isfinite(peak))
        rms = NAN;
      else if (peak > 0)
        rms = vectorised<root_mean_square<Cell>>(values, cells, marker, peak, valid);
      sizes[k] = valid, sizes[count + k] = rms;
      sizes[2 * count + k] = own.lowest, sizes[3 * count + k] = own.highest;
    }
  });
  return to_python(std::move(sizes), {4, count});
}

using Rules = std::tuple<double, bool, bool, bool>;  // relative, keep_range, keep_zeros, keep_sum

// `limits` has each layer's scale, its allowance for a cell, and that for its root mean square.
template <class Cell>
py::tuple correct_each_layer(const py::buffer &base, const std::vector<Contiguous<Cell>> &steps,
                             std::pair<int64_t, int64_t> axes, const Input &limits,
                             const Rules &rules, double marker) {
  Shape shape = shape_of(steps.at(0));
  std::vector<const void *> cells;
  for (const auto &step : steps) {
    if (shape_of(step) != shape) throw py::value_error("the steps differ in shape");
    cells.push_back(step.data());
  }
  if (axes.first < 0 || axes.second < 0 || axes.first + axes.second > steps[0].ndim())
    throw py::value_error("the layers do not fit the steps");
  shape.insert(shape.begin(), static_cast<int64_t>(steps.size()));
  const auto [relative, range, zeros, sum] = rules;
  std::vector<CellBound> bounds;
  std::vector<double> scales;
  for (int64_t k = 0; k + 3 <= limits.size(); k += 3) {
    const double *own = limits.data() + k;
    scales.push_back(own[0]),
        bounds.push_back({own[1], relative, range, zeros || !own[1], own[2], sum});
  }
  const Span payload = span_of(base);
  const Correcting done = without_gil([&] {
    return correct_layers(payload, shape, sizeof(Cell) == 4, {axes.first, axes.second}, marker,
                          cells, bounds, scales);
  });
  return py::make_tuple(to_python(done.payload),
                        *std::max_element(done.errors.begin(), done.errors.end()));
}

template <class Cell>
void define_for(py::module_ &module) {
  const py::arg exact = py::arg().noconvert(), any;
  module.def(
      "total",
      [](const Contiguous<Cell> &cells) {
        const Total total = without_gil(
            [&] { return vectorised<total_of<Cell>>(cells.data(), cells.size(), Cell(NAN)); });
        return std::tuple(total.sum, total.rest, total.sizes);
      },
      exact);
  module.def("layer_sizes", layer_sizes<Cell>, exact, any);
  module.def(
      "swap_axes",
      [](const Contiguous<Cell> &cells, const std::array<int64_t, 4> &shape) {
        if (volume({shape.begin(), shape.end()}) != cells.size())
          throw py::value_error("the shape does not fit the cells");
        Contiguous<Cell> swapped(cells.size());
        const Cells out{swapped.mutable_data(), sizeof(Cell) == 4};
        without_gil([&] { swap_axes(cells.data(), shape, out); });
        return swapped;
      },
      exact, any);
  module.def("correct_layers", correct_each_layer<Cell>, any, exact, any, any, any, any);
}

}  // namespace

void define_kept(py::module_ &module) {
  define_for<float>(module);
  define_for<double>(module);
  module.def("shift_steps", [](const py::buffer &base, const Shape &shape, bool float32,
                               const std::vector<std::pair<int64_t, int64_t>> &shifts) {
    return to_python(shift_steps(static_cast<int64_t>(span_of(base).size), shape, float32, shifts));
  });
  module.def("layers_of", [](const py::buffer &payload, const Shape &shape, bool float32) {
    auto [axes, scales] = layers_of(span_of(payload), shape, float32);
    const auto layers = static_cast<int64_t>(scales.size()) / shape.at(0);
    return py::make_tuple(axes.count, axes.passed,
                          to_python(std::move(scales), {shape[0], layers}));
  });
}

}  // namespace tuckerstream

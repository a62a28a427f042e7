// tuckerstream.tucker._sweep: the fused pass on NumPy arrays. _sweep.pyi describes it.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <cmath>
#include <optional>

#include "sweep.hpp"

namespace py = pybind11;
using namespace tuckerstream;

namespace {

using Matrix = py::array_t<double, py::array::c_style | py::array::forcecast>;

class Sweeper {
 public:
  explicit Sweeper(const std::vector<Matrix> &factors) {
    for (const Matrix &factor : factors) {
      if (factor.ndim() != 2 || !factor.size())
        throw py::value_error("a basis must be a matrix with columns");
      bases_.emplace_back(factor.data(), factor.shape(0), factor.shape(1));
      shape_.push_back(factor.shape(0));
      ranks_.push_back(factor.shape(1));
    }
  }

  py::tuple operator()(const py::array &step, double scale, double marker, int threads) const {
    const py::dtype type = step.dtype();
    const char foreign = PY_LITTLE_ENDIAN ? '>' : '<';
    const View view{static_cast<const char *>(step.data()),
                    {step.shape(), step.shape() + step.ndim()},
                    {step.strides(), step.strides() + step.ndim()},
                    type.itemsize() == 4,
                    type.byteorder() == foreign};
    if (type.kind() != 'f' || (type.itemsize() != 4 && type.itemsize() != 8))
      throw py::type_error("not float32 or float64");
    if (!step.ndim() || !step.size() || threads < 1 || (!bases_.empty() && view.shape != shape_))
      throw py::value_error("the step does not fit the bases");

    Matrix core(bases_.empty() ? std::vector<int64_t>{0} : ranks_);
    double *out = core.mutable_data();
    Sums sums, kept;
    {
      // Getting the GIL back can take milliseconds, which a small step cannot afford.
      std::optional<py::gil_scoped_release> released;
      if (step.size() > (1 << 18)) released.emplace();
      sums = sweep(view, scale, marker, bases_, threads, out);
      if (core.size())
        kept = sweep({reinterpret_cast<const char *>(out), {core.size()}, {8}, false, false}, 1,
                     NAN, {}, 1, nullptr);
    }
    return py::make_tuple(sums.squares, sums.marked, core, kept.squares);
  }

 private:
  std::vector<Basis> bases_;
  std::vector<int64_t> shape_, ranks_;
};

}  // namespace

PYBIND11_MODULE(_sweep, module) {
  py::class_<Sweeper>(module, "Sweeper", py::module_local())
      .def(py::init<const std::vector<Matrix> &>())
      .def("__call__", &Sweeper::operator());
}

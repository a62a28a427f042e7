// The part of tuckerstream.codec._kernels that keeps the bounds of layers, and sums.
#include "bindings.hpp"

namespace tuckerstream {

void define_kept(py::module_ &) {}

}  // namespace tuckerstream

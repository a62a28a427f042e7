#include "copies.hpp"

namespace tuckerstream::patches {

bool Place::holds(const Triple &shape, int64_t cells) const {
  if (std::min({first, plane_stride, row_stride}) < 0 ||
      std::min({shape[0], shape[1], shape[2]}) < 1)
    return false;
  using Wide = __int128;
  return Wide{first} + Wide{shape[0] - 1} * plane_stride + Wide{shape[1] - 1} * row_stride +
             shape[2] <=
         cells;
}

void copy_box(const char *from, Place source, char *to, Place target, const Triple &shape,
              int64_t itemsize) {
  auto [planes, rows, run] = shape;
  if (source.row_stride == run && target.row_stride == run) {
    run *= rows, rows = 1;
    if (source.plane_stride == run && target.plane_stride == run) run *= planes, planes = 1;
  }
  for (int64_t z = 0; z < planes; ++z)
    for (int64_t y = 0; y < rows; ++y)
      std::memcpy(
          to + (target.first + z * target.plane_stride + y * target.row_stride) * itemsize,
          from + (source.first + z * source.plane_stride + y * source.row_stride) * itemsize,
          run * itemsize);
}

// After the pass along an axis, each slab of the faster axes is given wholly or not at all, so its
// first cell speaks for it.
void extend(char *brick, char *given, const Triple &shape, int64_t itemsize) {
  const int64_t cells = shape[0] * shape[1] * shape[2];
  int64_t slab = 1;
  for (int axis = AXES - 1; axis >= 0; slab *= shape[axis--]) {
    const int64_t line = slab * shape[axis];
    for (int64_t first = 0; first < cells; first += line) {
      int64_t source = first;
      while (source < first + line && !given[source]) source += slab;
      if (source == first + line) continue;
      for (int64_t at = first; at < first + line; at += slab) {
        if (given[at])
          source = at;
        else
          std::memcpy(brick + at * itemsize, brick + source * itemsize, slab * itemsize);
      }
      given[first] = 1;
    }
  }
}

}  // namespace tuckerstream::patches

// Moving boxes of cells between patches and bricks, both of which lie end to end in flat arrays.
#ifndef TUCKERSTREAM_PATCHES_COPIES_HPP
#define TUCKERSTREAM_PATCHES_COPIES_HPP

#include "buffer.hpp"

namespace tuckerstream::patches {

// Where a box lies in a flat array, in cells. Its rows are contiguous.
struct Place {
  int64_t first, plane_stride, row_stride;

  bool holds(const Triple &shape, int64_t cells) const;  // whether the box is within so many
};

void copy_box(const char *from, Place source, char *to, Place target, const Triple &shape,
              int64_t itemsize);

// Continues a brick's `given` cells into its others, along one axis after another, which leaves a
// codec no edges to pay for. `given` has a byte for each cell, and is used up.
void extend(char *brick, char *given, const Triple &shape, int64_t itemsize);

}  // namespace tuckerstream::patches

#endif

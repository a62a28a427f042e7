// Dividing a region among the boxes that lie over it, in about n log n steps.
#ifndef TUCKERSTREAM_PATCHES_CARVE_HPP
#define TUCKERSTREAM_PATCHES_CARVE_HPP

#include "buffer.hpp"

namespace tuckerstream::patches {

struct Box {
  Triple low, high;
};

struct Share {
  int64_t owner;  // the index of a box, or -1 where there is none
  Box box;
};

// Boxes that tile `region`. Each goes to a box of the lowest tier that covers it, and is cut only
// at the faces of that tier and of lower ones.
std::vector<Share> carve(const Box &region, const std::vector<Box> &boxes, const int64_t *tiers);

}  // namespace tuckerstream::patches

#endif

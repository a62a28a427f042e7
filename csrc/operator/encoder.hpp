// The way from the operator to the package's own encoder, through libtuckerstream.
#pragma once

#include <string>
#include <vector>

#include "envelope.hpp"

namespace tuckerstream {

// Codes the blocks of one variable.
class Encoder {
 public:
  struct Segment {
    envelope::Shape shape;
    std::vector<char> payload;  // empty if the block is better stored as it is
  };

  // A payload of at most `limit` bytes. Throws std::runtime_error if the options are refused,
  // or if the library or its Python cannot be loaded.
  Segment encode(const std::string &options, const void *data, envelope::Kind kind,
                 envelope::Shape shape, size_t limit);

 private:
  bool reversed_ = false;
  uint64_t blocks_ = 0;
};

}  // namespace tuckerstream

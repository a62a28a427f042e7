// Reading a tiled segment. Only the groups of the tiles that are touched get decoded.
#pragma once

#include "header.hpp"

namespace tuckerstream {

class TiledReader : public Reader {
 public:
  // The payload must outlive the reader.
  static std::unique_ptr<TiledReader> open(Span payload, const Shape &shape);

  // A tile's core, with its modes in time first and then the step's axes, and how many modes it
  // has.
  virtual std::pair<std::vector<double>, int64_t> core(int64_t tile) = 0;

  TiledHeader header;
  std::vector<double> time;  // with its scales: a row for each step
};

}  // namespace tuckerstream

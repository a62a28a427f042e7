// Writes the cells of one payload to stdout.
//
//   decode WIDTH STEPS EXTENT... <payload      WIDTH is the bytes of a cell, 4 or 8
#include <iostream>
#include <iterator>
#include <string>

#include "segment.hpp"

int main(int count, char **arguments) {
  const std::vector<uint8_t> payload(std::istreambuf_iterator<char>(std::cin), {});
  const long width = std::stol(arguments[1]);
  tuckerstream::Shape shape;
  long bytes = width;
  for (int k = 2; k < count; ++k) bytes *= shape.emplace_back(std::stol(arguments[k]));
  std::vector<char> cells(bytes);
  tuckerstream::decode_segment(payload.data(), payload.size(), shape, width == 4, cells.data());
  std::cout.write(cells.data(), bytes);
}

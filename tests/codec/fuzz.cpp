// Decodes damaged copies of payloads. Each must decode or be refused; the sanitizers watch the
// rest.
//
//   fuzz [TRIALS FILE SHAPE TYPE]...      such as: 400 payload 4x30x20 f4
//
// What each vector form makes of an intact payload is left in FILE.FORM. Random selections of it
// must have those same bits, on any number of threads, and from the payload trimmed to them.
#include <algorithm>
#include <cstdio>
#include <fstream>
#include <iterator>
#include <random>
#include <sstream>

#include "segment.hpp"

using namespace tuckerstream;

namespace {

std::mt19937_64 generator(1);

size_t below(size_t limit) { return generator() % limit; }

void damage(Bytes &payload, Shape &shape) {
  // The header steers everything after it, so favour the start.
  const size_t place = below(1 + below(1 + below(payload.size())));
  switch (below(6)) {
    case 0:
      payload.resize(place);
      break;
    case 1:
      payload[place] ^= static_cast<uint8_t>(1 << below(8));
      break;
    case 2:
      payload.resize(payload.size() + below(3000));
      for (size_t i = place; i < payload.size(); ++i) payload[i] = static_cast<uint8_t>(below(256));
      break;
    case 3:
      payload.resize(payload.size() + below(3000));
      std::fill(payload.begin() + static_cast<long>(place), payload.end(), below(2) * 255);
      break;
    case 4:
      payload[0] = static_cast<uint8_t>(below(16));
      break;
    default:
      int64_t &length = shape[below(shape.size())];
      length = static_cast<int64_t>(below(2 * length + 1));
  }
}

bool decodes(const Bytes &payload, const Shape &shape, bool float32, Bytes &out) {
  const Bytes exact(payload);  // with no spare capacity that would hide a stray read
  out = Bytes(volume(shape) * (float32 ? 4 : 8));
  try {
    decode_segment(exact.data(), exact.size(), shape, float32, out.data());
    return true;
  } catch (const Corrupt &) {
    return false;
  }
}

// Some positions from a random range of each axis.
Selection some_of(const Shape &shape) {
  Selection selection;
  for (const int64_t length : shape) {
    Shape &positions = selection.emplace_back();
    const size_t first = below(length), end = first + 1 + below(length - first), gap = 1 + below(3);
    for (size_t at = first; at < end; at += 1 + below(gap)) positions.push_back(at);
  }
  return selection;
}

Bytes read(Reader &reader, const Selection &selection, bool float32) {
  Bytes out(cells_in(selection) * (float32 ? 4 : 8));
  const auto threads = static_cast<int64_t>(1 + below(2));
  reader.read(selection, {{out.data(), float32}, selection, threads});
  return out;
}

bool are_among(const Bytes &some, const Selection &selection, const Bytes &all,
               const Shape &shape) {
  const size_t width = all.size() / volume(shape);
  for (size_t cell = 0; cell < some.size() / width; ++cell) {
    size_t place = 0, stride = 1, rest = cell;
    for (size_t k = shape.size(); k-- > 0; rest /= selection[k].size(), stride *= shape[k])
      place += selection[k][rest % selection[k].size()] * stride;
    if (std::memcmp(&some[cell * width], &all[place * width], width)) return false;
  }
  return true;
}

// Reads two selections from one reader, and the second again from the payload trimmed to it.
// Returns whether each had the cells of `all`, unless that is null.
bool parts_agree(const Bytes &payload, const Shape &shape, bool float32, const Bytes *all) {
  const Bytes exact(payload);
  const auto agrees = [&](Reader &reader, const Selection &selection) {
    const Bytes some = read(reader, selection, float32);
    return !all || are_among(some, selection, *all, shape);
  };
  try {
    const auto reader = open_reader({exact.data(), exact.size()}, shape, float32);
    const Selection selection = some_of(shape);
    if (!agrees(*reader, some_of(shape)) || !agrees(*reader, selection)) return false;
    Region region;
    for (const Shape &positions : selection) region.push_back({positions[0], positions.back() + 1});
    const Bytes fewer = reader->trimmed(region);
    return fewer.empty() ||
           agrees(*open_reader({fewer.data(), fewer.size()}, shape, float32), selection);
  } catch (const Corrupt &) {
    return false;
  }
}

}  // namespace

int main(int count, char **arguments) {
  long refused = 0;
  for (int k = 2; k + 2 < count; k += 4) {
    std::ifstream file(arguments[k], std::ios::binary);
    const Bytes intact(std::istreambuf_iterator<char>(file), {});
    std::istringstream text(arguments[k + 1]);
    Shape shape;
    for (std::string length; std::getline(text, length, 'x');) shape.push_back(std::stol(length));
    const bool float32 = arguments[k + 2] == std::string("f4");
    const char *const names[] = {".portable", ".avx2", ".avx512"};
    const size_t forms = widest_form() + 1;
    Bytes out;
    for (size_t form = 0; form < forms; ++form) {
      form_in_use() = static_cast<Form>(form);
      if (!decodes(intact, shape, float32, out)) return 2;
      std::ofstream(arguments[k] + std::string(names[form]), std::ios::binary)
          .write(reinterpret_cast<const char *>(out.data()), static_cast<long>(out.size()));
    }
    const Bytes all = out;
    for (long trial = std::stol(arguments[k - 1]); trial > 0; --trial) {
      Bytes payload = intact;
      Shape box = shape;
      damage(payload, box);
      form_in_use() = static_cast<Form>(below(forms));
      const bool as_float32 = below(8) ? float32 : !float32;
      refused += below(3) ? !decodes(payload, box, as_float32, out)
                          : !parts_agree(payload, box, as_float32, nullptr);
      if (trial % 32 == 0 && !parts_agree(intact, shape, float32, &all))
        return std::fprintf(stderr, "a selection of %s has other bits\n", arguments[k]), 3;
    }
  }
  std::printf("%ld\n", refused);
}

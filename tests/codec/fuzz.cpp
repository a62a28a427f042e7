// Decodes damaged copies of payloads. Each must decode or be refused; the sanitizers watch the
// rest.
//
//   fuzz TRIALS [FILE SHAPE TYPE]...      such as: payload 4x30x20 f4
//
// What each vector form makes of an intact payload is left in FILE.FORM.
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

}  // namespace

int main(int count, char **arguments) {
  long refused = 0;
  for (int k = 2; k + 2 < count; k += 3) {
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
    for (long trial = std::stol(arguments[1]); trial > 0; --trial) {
      Bytes payload = intact;
      Shape box = shape;
      damage(payload, box);
      form_in_use() = static_cast<Form>(below(forms));
      refused += !decodes(payload, box, below(8) ? float32 : !float32, out);
    }
  }
  std::printf("%ld\n", refused);
}

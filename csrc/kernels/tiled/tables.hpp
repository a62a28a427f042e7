// The static probabilities of the tiled codec's symbols.
//
// A level is coded in a context, which is the logarithm of the magnitude that its neighbours
// suggest. Its token names its sign and a class of magnitudes; raw bits pick one of the class.
#pragma once

#include "../basics.hpp"

namespace tuckerstream {

constexpr int32_t kContexts = 64;  // three to an octave. Context 0 is padding, which costs nothing
constexpr int32_t kDirect = 8;   // smaller magnitudes are classes of their own; then two an octave
constexpr int32_t kEscape = 34;  // the class of magnitudes that go to the side stream
constexpr int32_t kClasses = kEscape + 1;
constexpr int32_t kTokenBits = 7;      // a token is 0, or twice its class, less 1 if it is positive
constexpr int32_t kSlotBits = 11;      // probabilities are in 2048ths, so that tables fit the cache
constexpr float kLeastSize = 0x1p-5f;  // added to every expected magnitude
constexpr float kLargestClassed = 65535;

// A magnitude above this multiple of the expected one, plus the floor, is too rare for a slot.
constexpr float kEscapeRatio = 12, kEscapeFloor = 3;

// Beyond the dead zone, a magnitude has this added and is rounded down: it leans a little to zero.
constexpr double kRoundUp = 0.47;

// A symbol packs, from the lowest bit: its token, its context, its raw bits, and their number.
// If signs lean, the chance of a positive one in 32nds takes the place of that number.
constexpr int32_t kRawShift = 13, kTopShift = 27, kLeanBits = 5;

// How much more often than by default each class occurs in each context, in quarter octaves.
using Leanings = std::vector<int64_t>;

class SymbolCounts {
 public:
  void add(const std::vector<int32_t> &symbols);
  Leanings leanings() const;

 private:
  std::vector<int64_t> counts_ = std::vector<int64_t>(kContexts << kTokenBits);
};

template <class Coder>
void code_leanings(Coder &coder, Leanings &leanings);

// For the encoder: by context and token, the first slot << 16 | the number of slots.
struct Tables {
  explicit Tables(const Leanings &leanings);
  std::vector<int32_t> ranges;
};

// For the decoder: by context and slot, token << 24 | place in its range << 12 | number of slots.
struct Slots {
  explicit Slots(const Tables &tables);
  std::vector<int32_t> entries;
};

}  // namespace tuckerstream

// A binary range coder, and adaptive codes for whole numbers. Integer arithmetic only.
//
// Encoder and Decoder have the same calls: each takes the value to write, which the decoder
// ignores, and returns the value coded. One template therefore describes both directions.
#pragma once

#include <algorithm>
#include <array>

#include "basics.hpp"

namespace tuckerstream {

class Encoder {
 public:
  static constexpr bool kWrites = true;

  explicit Encoder(Codec codec) : bytes_(64, codec) {}

  // `one` is the probability of a 1, from 1 to 65535 in 65536.
  bool bit(uint32_t one, bool value) {
    const uint32_t bound = (range_ >> 16) * one;
    low_ += value ? 0 : bound;
    range_ = value ? bound : range_ - bound;
    while (range_ < (1u << 24)) shift();
    return value;
  }

  // At most 16 equally likely bits.
  uint32_t raw(int count, uint32_t value) {
    range_ >>= count;
    low_ += uint64_t{value} * range_;
    while (range_ < (1u << 24)) shift();
    return value;
  }

  // Makes room for that many numbers, so that coding them allocates nothing.
  void expect(int64_t numbers) {
    const size_t needed = size_ + 64 * static_cast<size_t>(numbers) + 16;
    if (needed > bytes_.size()) bytes_.resize(std::max(needed, bytes_.size() * 3 / 2));
  }

  int64_t size() const { return static_cast<int64_t>(size_); }  // so far

  Bytes finish() {
    expect(1);
    for (int i = 0; i < 4; ++i) shift();
    bytes_.resize(size_);
    return std::move(bytes_);
  }

 private:
  void shift() {
    if (low_ >> 32)
      for (size_t i = size_; ++bytes_[--i] == 0;) {
      }
    bytes_[size_++] = static_cast<uint8_t>(low_ >> 24);
    low_ = (low_ & 0xFFFFFF) << 8;
    range_ <<= 8;
  }

  Bytes bytes_;
  size_t size_ = 1;
  uint64_t low_ = 0;
  uint32_t range_ = 0xFFFFFFFF;
};

class Decoder {
 public:
  static constexpr bool kWrites = false;

  Decoder(Codec codec, const uint8_t *payload, size_t size) : payload_(payload), size_(size) {
    require(size >= 5 && payload[0] == codec, "the payload is too short, or of another codec");
    for (int i = 0; i < 4; ++i) code_ = code_ << 8 | next();
  }

  bool bit(uint32_t one, bool) {
    const uint32_t bound = (range_ >> 16) * one;
    const bool value = code_ < bound;
    code_ -= value ? 0 : bound;
    range_ = value ? bound : range_ - bound;
    refill();
    return value;
  }

  uint32_t raw(int count, uint32_t) {
    range_ >>= count;
    const uint32_t value = std::min(code_ / range_, (1u << count) - 1);
    code_ -= value * range_;
    refill();
    return value;
  }

  void expect(int64_t) const { require(position_ <= size_, "the payload ends too soon"); }

  // The bytes that the stream has taken so far. Other data may follow its end.
  size_t position() const { return position_; }

  void finish() const {
    require(position_ == size_, "the payload's length does not fit its content");
  }

 private:
  uint32_t next() { return position_++ < size_ ? payload_[position_ - 1] : 0; }
  void refill() {
    // At most two bytes, and without a branch, which no predictor could guess.
    const int bytes = __builtin_clz(range_) >> 3;
    uint32_t pair = 0;
    if (position_ + 2 <= size_)
      pair = payload_[position_] << 8 | payload_[position_ + 1];
    else if (position_ < size_)
      pair = payload_[position_] << 8;
    code_ = code_ << 8 * bytes | pair >> (16 - 8 * bytes);
    range_ <<= 8 * bytes, position_ += bytes;
  }

  const uint8_t *payload_;
  size_t size_, position_ = 1;
  uint32_t code_ = 0, range_ = 0xFFFFFFFF;
};

inline int bit_length(uint64_t value) { return value ? 64 - __builtin_clzll(value) : 0; }

// The low `count` bits of a value, highest first, in groups of at most 16.
template <class Coder>
uint64_t code_bits(Coder &coder, int count, uint64_t value) {
  uint64_t result = 0;
  while (count > 0) {
    const int group = std::min(count, 16);
    count -= group;
    result = result << group | coder.raw(group, value >> count & ((1u << group) - 1));
  }
  return result;
}

// A bit whose probability is the running mean of those before it.
class AdaptiveBit {
 public:
  template <class Coder>
  bool code(Coder &coder, bool value) {
    value = coder.bit(static_cast<uint32_t>(one_), value);
    one_ += ((value ? 65472 : 64) - one_) / divisor_;
    divisor_ += divisor_ < 64;
    return value;
  }

 private:
  int32_t one_ = 32768, divisor_ = 2;
};

// A number below 2^63: its bit length through a tree of adaptive bits, then the bits below the top.
class AdaptiveNumber {
 public:
  template <class Coder>
  uint64_t code(Coder &coder, uint64_t value) {
    const int wanted = bit_length(value);
    int node = 1;
    for (int place = 5; place >= 0; --place)
      node = 2 * node + tree_[node].code(coder, wanted >> place & 1);
    const int length = node - 64;
    return length ? uint64_t{1} << (length - 1) | code_bits(coder, length - 1, value) : 0;
  }

  // A header value, which must lie between `least` and `most`, as its difference from `guess`.
  template <class Coder>
  int64_t code_near(Coder &coder, int64_t value, int64_t guess, int64_t least, int64_t most) {
    coder.expect(1);
    const int64_t change = value - guess;
    const uint64_t folded =
        code(coder, static_cast<uint64_t>(change < 0 ? -2 * change - 1 : 2 * change));
    const auto half = static_cast<int64_t>(folded >> 1);
    value = guess + (folded & 1 ? -half - 1 : half);
    require(least <= value && value <= most, "a number in the payload is out of range");
    return value;
  }

 private:
  std::array<AdaptiveBit, 64> tree_;
};

// Slowly changing values within ±limit, each as its difference from the one before.
template <class Coder>
void code_series(Coder &coder, AdaptiveNumber &model, std::vector<int64_t> &series, int64_t limit) {
  int64_t previous = 0;
  for (int64_t &value : series)
    previous = value = model.code_near(coder, value, previous, -limit, limit);
}

}  // namespace tuckerstream

#pragma once

#include <array>

#include "codec/bytes.h"
#include "codec/words.h"

namespace fleetws {

// What the small encoder takes. Shared with src/engine/engine.ts.
constexpr size_t kMaxSmallInput = 4 * 1024;

constexpr size_t kMinMatch = 4;
constexpr size_t kMaxMatch = 258;
constexpr size_t kEndOfBlock = 256;
constexpr uint8_t kLengthOrder[19] = {16, 17, 18, 0, 8,  7, 9,  6, 10, 5,
                                      11, 4,  12, 3, 13, 2, 14, 1, 15};

// Of a symbol in the fixed code of RFC 1951.
constexpr uint8_t FixedLength(size_t symbol) {
  return symbol < 144 ? 8 : symbol < 256 ? 9 : symbol < 280 ? 7 : 8;
}

// A length or a distance, as a symbol and the extra bits that follow it.
struct Coded {
  uint32_t symbol;
  uint32_t extra_count;
  uint32_t extra;
};

// Each doubling of `value` spans 2^precision symbols.
inline Coded Bucket(uint32_t value, unsigned precision) {
  const uint32_t shift = HighestBit(value | 1u << precision) - precision;
  return {(shift << precision) + (value >> shift), shift, value & ((1u << shift) - 1)};
}

inline Coded CodeLength(uint32_t length) {
  if (length == kMaxMatch) return {285, 0, 0};
  Coded coded = Bucket(length - 3, 2);
  coded.symbol += 257;
  return coded;
}

inline Coded CodeDistance(uint32_t distance) { return Bucket(distance - 1, 1); }

// Some literals, and the match that follows them. The last has no match.
struct Sequence {
  uint16_t literals;
  uint16_t length;
  uint16_t distance;
};

// One input as a matcher has split it, and how often each symbol occurs in that.
struct MatchList {
  void Add(size_t literal_count, size_t length, size_t distance) {
    sequences[size++] = {static_cast<uint16_t>(literal_count), static_cast<uint16_t>(length),
                         static_cast<uint16_t>(distance)};
    const Coded coded_length = CodeLength(static_cast<uint32_t>(length));
    const Coded coded_distance = CodeDistance(static_cast<uint32_t>(distance));
    literals[coded_length.symbol]++;
    distances[coded_distance.symbol]++;
    extra_bits += coded_length.extra_count + coded_distance.extra_count;
  }

  void Finish(size_t literal_count) {
    literals[kEndOfBlock]++;
    sequences[size++] = {static_cast<uint16_t>(literal_count), 0, 0};
  }

  std::array<Sequence, kMaxSmallInput / kMinMatch + 1> sequences;
  size_t size = 0;
  // Literals, which the matcher counts itself, the end of the block, and match lengths.
  std::array<uint16_t, 288> literals{};
  std::array<uint16_t, 30> distances{};
  size_t extra_bits = 0;
};

}  // namespace fleetws

#pragma once

#include <algorithm>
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

// Extra bits follow these symbols. Each doubling of a value spans 2^precision of them.
constexpr uint32_t ExtraCount(size_t symbol, unsigned precision) {
  return static_cast<uint32_t>(std::max<size_t>(symbol >> precision, 1) - 1);
}

constexpr uint32_t LengthExtraCount(size_t symbol) {
  return symbol <= kEndOfBlock || symbol >= 285 ? 0 : ExtraCount(symbol - 257, 2);
}

constexpr uint32_t DistanceExtraCount(size_t symbol) { return ExtraCount(symbol, 1); }

// Some literals, and the match that follows them. The last has no match.
struct Sequence {
  uint16_t literals;
  uint16_t length;
  uint16_t distance;
};

// One input as a matcher has split it.
struct MatchList {
  void Add(size_t literal_count, size_t length, size_t distance) {
    sequences[size++] = {static_cast<uint16_t>(literal_count), static_cast<uint16_t>(length),
                         static_cast<uint16_t>(distance)};
  }

  void Finish(size_t literal_count) { Add(literal_count, 0, 0); }

  std::array<Sequence, kMaxSmallInput / kMinMatch + 1> sequences;
  size_t size = 0;
};

}  // namespace fleetws

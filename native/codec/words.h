#pragma once

// Eight bytes at a time, in little-endian order and at any alignment.

#include <array>
#include <cstddef>
#include <cstdint>
#include <cstring>

namespace fleetws {

inline uint64_t LittleEndian(uint64_t word) {
#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
  return __builtin_bswap64(word);
#else
  return word;
#endif
}

inline uint64_t Load64(const uint8_t* at) {
  uint64_t word;
  std::memcpy(&word, at, sizeof word);
  return LittleEndian(word);
}

inline uint32_t Load32(const uint8_t* at) { return static_cast<uint32_t>(Load64(at)); }

inline void Store64(uint8_t* at, uint64_t word) {
  word = LittleEndian(word);
  std::memcpy(at, &word, sizeof word);
}

#if defined(__GNUC__) || defined(__clang__)
inline unsigned LowestBit(uint64_t word) { return __builtin_ctzll(word); }
inline unsigned HighestBit(uint32_t word) { return 31 - __builtin_clz(word); }
#else
inline unsigned LowestBit(uint64_t word) { return word & 1 ? 0 : 1 + LowestBit(word >> 1); }
inline unsigned HighestBit(uint32_t word) { return word == 1 ? 0 : 1 + HighestBit(word >> 1); }
#endif

// Brings memory into the cache.
inline void Prefetch(const void* data, size_t size) {
  constexpr size_t kCacheLine = 64;
  const auto* bytes = static_cast<const volatile uint8_t*>(data);
  for (size_t at = 0; at < size; at += kCacheLine) static_cast<void>(+bytes[at]);
}

inline constexpr auto kReversedBytes = [] {
  std::array<uint8_t, 256> table{};
  for (size_t i = 1; i < 256; i++) table[i] = static_cast<uint8_t>(table[i / 2] / 2 | i % 2 << 7);
  return table;
}();

// `count` is 16 at most.
inline uint32_t ReverseBits(uint32_t bits, unsigned count) {
  return (uint32_t{kReversedBytes[bits & 0xff]} << 8 | kReversedBytes[bits >> 8 & 0xff]) >>
         (16 - count);
}

}  // namespace fleetws

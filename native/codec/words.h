#pragma once

// Eight bytes at a time, in little-endian order and at any alignment.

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

inline uint32_t Reverse16(uint32_t bits) {
  bits = (bits & 0x5555) << 1 | (bits >> 1 & 0x5555);
  bits = (bits & 0x3333) << 2 | (bits >> 2 & 0x3333);
  bits = (bits & 0x0f0f) << 4 | (bits >> 4 & 0x0f0f);
  return (bits & 0x00ff) << 8 | bits >> 8;
}

}  // namespace fleetws

#pragma once

// The twin of src/engine/fallback/huffman.ts: the same counts give the same code.

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>

#include "codec/words.h"

namespace fleetws {

// A prefix code of RFC 1951 over an alphabet of kSize symbols.
template <size_t kSize>
struct HuffmanCode {
  std::array<uint8_t, kSize> lengths{};
  // With their bits reversed, since DEFLATE is packed from the low end. Set by AssignWords.
  std::array<uint16_t, kSize> words;

  // Chooses lengths of up to `limit` bits and returns how many bits the counted symbols then take.
  size_t Fit(const std::array<uint16_t, kSize>& counts, unsigned limit) {
    uint16_t symbols[kSize];
    const size_t used = SortByCount(counts, symbols);
    // Flattening the counts is a crude way to bound the depth, but it is rarely needed.
    for (unsigned flatten = 0; !AssignLengths(counts, symbols, used, flatten, limit);) flatten++;
    size_t bits = 0;
    for (size_t i = 0; i < used; i++) bits += size_t{counts[symbols[i]]} * lengths[symbols[i]];
    return bits;
  }

  void AssignWords() {
    uint16_t symbols[kSize];
    const size_t used = ListUsed(lengths, symbols);
    uint32_t next[17] = {};
    for (size_t i = 0; i < used; i++) next[lengths[symbols[i]] + 1]++;
    for (size_t length = 2; length <= 15; length++) {
      next[length] = (next[length - 1] + next[length]) << 1;
    }
    for (size_t i = 0; i < used; i++) {
      const unsigned length = lengths[symbols[i]];
      words[symbols[i]] = static_cast<uint16_t>(Reverse16(next[length]++) >> (16 - length));
    }
  }

 private:
  // Counts from here on share the last bucket of the counting sort.
  static constexpr unsigned kLastBucket = 63;

  template <typename T>
  static size_t ListUsed(const std::array<T, kSize>& values, uint16_t* symbols) {
    size_t used = 0;
    for (size_t first = 0; first < kSize; first += 32) {
      const size_t stop = std::min(first + 32, kSize);
      // Text leaves whole stretches of the alphabet unused, and this test is a few vector steps.
      T any = 0;
      for (size_t symbol = first; symbol < stop; symbol++) any |= values[symbol];
      for (size_t symbol = first; any != 0 && symbol < stop; symbol++) {
        symbols[used] = static_cast<uint16_t>(symbol);
        used += values[symbol] != 0;
      }
    }
    return used;
  }

  // Lists the symbols in use, rarest first. Decoders want two at least, so some may be made up.
  static size_t SortByCount(const std::array<uint16_t, kSize>& counts, uint16_t* sorted) {
    uint16_t symbols[kSize];
    size_t used = ListUsed(counts, symbols);
    for (uint16_t spare = 0; used < 2; spare++) {
      if (counts[spare] == 0) symbols[used++] = spare;
    }

    const auto bucket = [&](size_t i) {
      return std::min<unsigned>(counts[symbols[i]], kLastBucket);
    };
    uint16_t starts[kLastBucket + 2] = {};
    for (size_t i = 0; i < used; i++) starts[bucket(i) + 1]++;
    for (size_t i = 1; i <= kLastBucket; i++) starts[i] += starts[i - 1];
    const size_t last_bucket = starts[kLastBucket];
    for (size_t i = 0; i < used; i++) sorted[starts[bucket(i)]++] = symbols[i];
    for (size_t i = last_bucket + 1; i < used; i++) {
      for (size_t j = i; j > last_bucket && counts[sorted[j - 1]] > counts[sorted[j]]; j--) {
        std::swap(sorted[j - 1], sorted[j]);
      }
    }
    return used;
  }

  // Huffman's algorithm with two queues: sorted leaves, and inner nodes, which come out sorted.
  bool AssignLengths(const std::array<uint16_t, kSize>& counts, const uint16_t* symbols,
                     size_t used, unsigned flatten, unsigned limit) {
    // Leaves come first, then a stop, then the inner nodes.
    uint32_t weights[2 * kSize + 1];
    uint16_t parents[2 * kSize + 1];
    const size_t root = 2 * used - 1;
    for (size_t i = 0; i < used; i++) {
      weights[i] = (counts[symbols[i]] + (1u << flatten) - 1) >> flatten;
    }
    std::fill(weights + used, weights + root + 1, UINT32_MAX);

    size_t leaf = 0;
    size_t inner = used + 1;
    for (size_t node = used + 1; node <= root; node++) {
      uint32_t weight = 0;
      for (int child = 0; child < 2; child++) {
        const bool take_leaf = weights[leaf] <= weights[inner];
        const size_t taken = take_leaf ? leaf : inner;
        leaf += take_leaf;
        inner += !take_leaf;
        weight += weights[taken];
        parents[taken] = static_cast<uint16_t>(node);
      }
      weights[node] = weight;
    }

    uint8_t depths[2 * kSize + 1];
    depths[root] = 0;
    for (size_t node = root - 1; node > used; node--) depths[node] = depths[parents[node]] + 1;
    for (size_t i = 0; i < used; i++) lengths[symbols[i]] = depths[parents[i]] + 1;
    return lengths[symbols[0]] <= limit;
  }
};

}  // namespace fleetws

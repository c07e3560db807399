#pragma once

// The twin of src/engine/fallback/huffman.ts: the same counts give the same code.

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <utility>

#include "codec/bytes.h"
#include "codec/words.h"

namespace fleetws {

// With its bits reversed, since DEFLATE is packed from the low end.
struct CodeWord {
  uint16_t bits;
  uint8_t length;
  uint8_t length_with_extra;
};

inline CodeWord CodeWordOf(uint32_t word, uint8_t length, uint8_t extra_count) {
  return {static_cast<uint16_t>(ReverseBits(word, length)), length,
          static_cast<uint8_t>(length + extra_count)};
}

// A prefix code of RFC 1951 over an alphabet of kSize symbols.
template <size_t kSize>
class HuffmanCode {
 public:
  // Chooses lengths of up to `limit` bits.
  void Fit(const uint16_t* counts, unsigned limit) {
    ListUsed(counts);
    uint16_t symbols[kSize];
    SortByCount(counts, symbols);
    // Flattening the counts is a crude way to bound the depth, but it is rarely needed.
    for (unsigned flatten = 0; !AssignLengths(counts, symbols, flatten, limit);) flatten++;
  }

  // The symbols that have a word, in rising order.
  Span<const uint16_t> used() const { return {used_, used_count_}; }
  uint8_t length(size_t symbol) const { return lengths_[symbol]; }

  // Sets the entries of the symbols in use.
  void AssignWords(const uint8_t* extra_counts, CodeWord* code) const {
    uint32_t next[17] = {};
    for (const size_t symbol : used()) next[lengths_[symbol] + 1]++;
    for (size_t length = 2; length <= 15; length++) {
      next[length] = (next[length - 1] + next[length]) << 1;
    }
    for (const size_t symbol : used()) {
      code[symbol] = CodeWordOf(next[lengths_[symbol]]++, lengths_[symbol], extra_counts[symbol]);
    }
  }

 private:
  // Counts from here on share the last bucket of the counting sort.
  static constexpr unsigned kLastBucket = 63;

  void ListUsed(const uint16_t* counts) {
    size_t used = 0;
    for (size_t first = 0; first < kSize; first += 32) {
      const size_t stop = std::min(first + 32, kSize);
      // Text leaves whole stretches of the alphabet unused, and this test is a few vector steps.
      uint16_t any = 0;
      for (size_t symbol = first; symbol < stop; symbol++) any |= counts[symbol];
      for (size_t symbol = first; any != 0 && symbol < stop; symbol++) {
        used_[used] = static_cast<uint16_t>(symbol);
        used += counts[symbol] != 0;
      }
    }
    // Decoders want two symbols at least, so some may be made up.
    for (uint16_t spare = 0; used < 2; spare++) {
      if (counts[spare] == 0) used_[used++] = spare;
    }
    if (used_[0] > used_[1]) std::swap(used_[0], used_[1]);
    used_count_ = used;
  }

  // Lists the symbols in use, rarest first.
  void SortByCount(const uint16_t* counts, uint16_t* sorted) const {
    const auto bucket = [&](size_t symbol) {
      return std::min<unsigned>(counts[symbol], kLastBucket);
    };
    uint16_t starts[kLastBucket + 1] = {};
    for (const size_t symbol : used()) starts[bucket(symbol)]++;
    uint16_t total = 0;
    for (uint16_t& start : starts) {
      const uint16_t size = std::exchange(start, total);
      total += size;
    }
    const size_t last_bucket = starts[kLastBucket];
    for (const uint16_t symbol : used()) sorted[starts[bucket(symbol)]++] = symbol;
    for (size_t i = last_bucket + 1; i < used_count_; i++) {
      for (size_t j = i; j > last_bucket && counts[sorted[j - 1]] > counts[sorted[j]]; j--) {
        std::swap(sorted[j - 1], sorted[j]);
      }
    }
  }

  // Huffman's algorithm with two queues: sorted leaves, and inner nodes, which come out sorted.
  bool AssignLengths(const uint16_t* counts, const uint16_t* symbols, unsigned flatten,
                     unsigned limit) {
    const size_t used = used_count_;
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
    for (size_t i = 0; i < used; i++) lengths_[symbols[i]] = depths[parents[i]] + 1;
    return lengths_[symbols[0]] <= limit;
  }

  std::array<uint8_t, kSize> lengths_{};
  uint16_t used_[kSize];
  size_t used_count_ = 0;
};

}  // namespace fleetws

#include "codec/small_deflater.h"

#include <algorithm>
#include <cstring>

namespace fleetws {
namespace {

constexpr int kChainDepth = 4;
// zlib stays this far inside its window, which is what lets 9 bits stand in for 8.
constexpr size_t kWindowMargin = 262;

// It reads up to 16 bytes past `limit`. Most matches are shorter than that, and take no branch.
inline size_t CommonPrefix(const uint8_t* a, const uint8_t* b, size_t limit) {
  size_t size = 0;
  uint64_t low, high;
  for (;; size += 16) {
    low = Load64(a + size) ^ Load64(b + size);
    high = Load64(a + size + 8) ^ Load64(b + size + 8);
    if ((low | high) != 0) break;
    if (size + 16 >= limit) return limit;
  }
  const uint64_t low_is_equal = low == 0;
  return std::min<size_t>(size + 8 * low_is_equal + LowestBit(low | (high & -low_is_equal)) / 8,
                          limit);
}

size_t MaxDistance(int window_bits) { return (size_t{1} << window_bits) - kWindowMargin; }

}  // namespace

size_t SmallDeflater::Deflate(ConstBytes input, ConstBytes history, int window_bits,
                              uint8_t* output) {
  const size_t start = 1 + std::min(history.size, kMaxHistory);
  std::copy(history.end() - (start - 1), history.end(), &text_[1]);
  std::copy(input.begin(), input.end(), &text_[start]);
  MatchList matches;
  FindMatches(start, start + input.size, MaxDistance(window_bits), matches);
  return WriteBlock({&text_[start], input.size}, matches, output);
}

size_t SmallDeflater::Deflate(const IndexedText& source, int window_bits, uint8_t* output) {
  MatchList matches;
  indexed_.FindMatches(source, MaxDistance(window_bits), matches);
  std::copy(source.text.end() - source.input_size, source.text.end(), &text_[1]);
  return WriteBlock({&text_[1], source.input_size}, matches, output);
}

// Links each position before `stop` to the last one before it with the same hash.
void SmallDeflater::BuildChains(size_t stop) {
  heads_.fill(0);
  for (size_t at = 1; at < stop; at++) {
    uint16_t& head = heads_[(Load32(&text_[at]) * 0x9e3779b1u) >> (32 - kHashBits)];
    previous_[at] = head;
    head = static_cast<uint16_t>(at);
  }
}

// Fills `matches` for text_[start, stop).
void SmallDeflater::FindMatches(size_t start, size_t stop, size_t max_distance,
                                MatchList& matches) {
  // Positions from `tail` on have too few bytes left to be hashed.
  const size_t tail = stop > kMinMatch ? stop - kMinMatch + 1 : 0;
  BuildChains(tail);

  size_t literals_from = start;
  size_t at = start;
  while (at < tail) {
    size_t candidate = previous_[at];
    if (candidate == 0 || at - candidate > max_distance) {
      at++;
      continue;
    }
    const size_t limit = std::min(kMaxMatch, stop - at);
    const size_t oldest = at - std::min(at - 1, max_distance);
    size_t best = 0;  // a length above a position, so that ties go to the nearest
    for (int step = 0; step < kChainDepth; step++) {
      best = std::max(best, CommonPrefix(&text_[candidate], &text_[at], limit) << 16 | candidate);
      // Repeating the chain's last step costs less than mispredicting its end.
      const size_t next = previous_[candidate];
      candidate ^= (candidate ^ next) & -size_t{next >= oldest};
    }
    const size_t length = best >> 16;
    const size_t distance = at - (best & 0xffff);
    if (length < kMinMatch) {
      at++;
      continue;
    }

    matches.Add(at - literals_from, length, distance);
    literals_from = at += length;
  }
  matches.Finish(stop - literals_from);
}

}  // namespace fleetws

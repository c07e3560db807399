#include "codec/indexed_matcher.h"

#include <algorithm>
#include <utility>

namespace fleetws {
namespace {

constexpr size_t kWord = 8;
constexpr int kWays = 4;
// From this far, the shortest match takes more bits than its literals.
constexpr size_t kFarForShortest = 4096;
// Up to this size of input, a second search gains 4% for little. Above it, it gains half of that.
constexpr size_t kMaxSearchedTwice = 1024;
// From this size on, most of a cold index and window get read, which is much faster in order.
constexpr size_t kMinPrefetched = 128;

inline size_t ShortHash(uint64_t word) {
  return (static_cast<uint32_t>(word) * 0x9e3779b1u) >> (32 - MatchIndex::kShortBits);
}

inline size_t LongHash(uint64_t word) {
  const uint32_t low = static_cast<uint32_t>(word), high = static_cast<uint32_t>(word >> 32);
  return (low * 0x9e3779b1u + high * 0x85ebca6bu) >> (32 - MatchIndex::kLongBits);
}

// Reads nothing past `limit`.
inline size_t CommonPrefix(const uint8_t* a, const uint8_t* b, size_t limit) {
  size_t size = 0;
  for (; size + kWord <= limit; size += kWord) {
    const uint64_t difference = Load64(a + size) ^ Load64(b + size);
    if (difference != 0) return size + LowestBit(difference) / 8;
  }
  while (size < limit && a[size] == b[size]) size++;
  return size;
}

// The longest match at one position, and the nearest of those.
class Search {
 public:
  Search(const uint8_t* here, size_t reach, size_t limit)
      : here_(here), reach_(reach), limit_(limit) {}

  size_t length() const { return best_ >> 16; }
  size_t distance() const { return ~best_ & 0xffff; }

  // Compares seven bytes at most, without a branch.
  void TryBriefly(uint64_t row, size_t position) {
    for (int way = 0; way < kWays; way++) {
      const size_t distance = DistanceOf(row, way, position);
      const uint64_t difference = (Load64(here_ - distance) ^ Load64(here_)) | uint64_t{1} << 56;
      best_ = std::max(best_, Rank(LowestBit(difference) / 8, distance) * (distance != 0));
    }
  }

  void Try(uint64_t row, size_t position) {
    for (int way = 0; way < kWays; way++) Try(DistanceOf(row, way, position));
  }

  void Try(size_t distance) {
    if (distance == 0) return;
    best_ = std::max(best_, Rank(CommonPrefix(here_ - distance, here_, limit_), distance));
  }

 private:
  static size_t Rank(size_t length, size_t distance) { return length << 16 | (distance ^ 0xffff); }

  // 0 if it is out of reach.
  size_t DistanceOf(uint64_t row, int way, size_t position) const {
    const size_t distance = static_cast<uint16_t>(position - (row >> 16 * way));
    return distance <= reach_ ? distance : 0;
  }

  const uint8_t* const here_;
  const size_t reach_;
  const size_t limit_;
  size_t best_ = 0;
};

}  // namespace

// In a loop of its own, without branches, so that the cache misses of a cold index overlap.
void IndexedMatcher::Index(const IndexedText& source, size_t tail) {
  const size_t start = source.text.size - source.input_size;
  const uint8_t* const text = source.text.data;
  MatchIndex& index = source.index;
  for (size_t at = source.indexed, position = source.origin + at; at < tail; at++, position++) {
    const uint64_t word = Load64(text + at);
    uint64_t& short_row = index.by_four_bytes[ShortHash(word)];
    uint64_t& long_row = index.by_eight_bytes[LongHash(word)];
    rows_[at - std::min(at, start)] = {
        std::exchange(short_row, short_row << 16 | (position & 0xffff)),
        std::exchange(long_row, long_row << 16 | (position & 0xffff))};
  }
}

void IndexedMatcher::FindMatches(const IndexedText& source, size_t max_distance,
                                 MatchList& matches) {
  const uint8_t* const text = source.text.data;
  const size_t stop = source.text.size;
  const size_t start = stop - source.input_size;
  // Positions from here on have too few bytes left to be hashed.
  const size_t tail = stop - std::min(stop, kWord - 1);
  if (source.input_size >= kMinPrefetched) {
    Prefetch(&source.index, sizeof source.index);
    Prefetch(text, stop);
  }
  Index(source, tail);

  size_t at = start;
  size_t literals_from = start;
  while (at < tail) {
    const size_t position = source.origin + at;
    Search search(text + at, std::min(at, max_distance), std::min(kMaxMatch, stop - at));
    search.TryBriefly(rows_[at - start].by_four_bytes, position);
    if (search.length() >= kMinMatch) {
      if (search.length() == kWord - 1) search.Try(search.distance());
      search.Try(rows_[at - start].by_eight_bytes, position);
    }
    // A longer match must also hold the eight bytes that end just past this one, which are rarer.
    const size_t shift = search.length() - (kWord - 1);
    if (source.input_size <= kMaxSearchedTwice && search.length() >= kWord && at + shift < tail) {
      search.Try(rows_[at + shift - start].by_eight_bytes, position + shift);
    }

    size_t length = search.length();
    const size_t distance = search.distance();
    if (length < kMinMatch || (length == kMinMatch && distance > kFarForShortest)) {
      at++;
      continue;
    }
    while (at > std::max(literals_from, distance) && length < kMaxMatch &&
           text[at - 1] == text[at - 1 - distance]) {
      at--;
      length++;
    }
    matches.Add(at - literals_from, length, distance);
    literals_from = at += length;
  }
  matches.Finish(stop - literals_from);
}

}  // namespace fleetws

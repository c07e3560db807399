#include "codec/small_deflater.h"

#include <algorithm>
#include <cstring>

#include "codec/huffman.h"

namespace fleetws {
namespace {

constexpr int kChainDepth = 4;
// zlib stays this far inside its window, which is what lets 9 bits stand in for 8.
constexpr size_t kWindowMargin = 262;

inline size_t CommonPrefix(const uint8_t* a, const uint8_t* b, size_t limit) {
  for (size_t size = 0; size < limit; size += 8) {
    const uint64_t difference = Load64(a + size) ^ Load64(b + size);
    if (difference != 0) return std::min<size_t>(size + LowestBit(difference) / 8, limit);
  }
  return limit;
}

class BitWriter {
 public:
  explicit BitWriter(uint8_t* output) : at_(output) {}

  // At most 56 bits may be put between two calls of Spill.
  void Put(uint64_t bits, unsigned count) {
    pending_ |= bits << count_;
    count_ += count;
  }

  template <size_t kSize>
  void Put(const HuffmanCode<kSize>& code, size_t symbol) {
    Put(code.words[symbol], code.lengths[symbol]);
  }

  void Spill() {
    Store64(at_, pending_);
    at_ += count_ / 8;
    pending_ >>= count_ & ~7u;
    count_ &= 7;
  }

  // Returns the end of the output.
  uint8_t* PutStoredBlock(ConstBytes bytes) {
    Put(0, 3);
    Put(0, (8 - count_ % 8) % 8);
    Put(bytes.size | (~bytes.size & 0xffff) << 16, 32);
    Spill();
    return at_ = std::copy(bytes.begin(), bytes.end(), at_);
  }

 private:
  uint8_t* at_;
  uint64_t pending_ = 0;
  unsigned count_ = 0;
};

struct BlockCodes {
  HuffmanCode<288> literals;
  HuffmanCode<30> distances;
};

const BlockCodes& FixedCodes() {
  static const BlockCodes fixed = [] {
    BlockCodes codes;
    for (size_t i = 0; i < 288; i++) {
      codes.literals.lengths[i] = FixedLength(i);
    }
    codes.distances.lengths.fill(5);
    codes.literals.AssignWords();
    codes.distances.AssignWords();
    return codes;
  }();
  return fixed;
}

size_t FixedBits(const MatchList& matches) {
  uint32_t bits = 0;
  for (size_t i = 0; i < 288; i++) bits += matches.literals[i] * FixedCodes().literals.lengths[i];
  for (const uint16_t count : matches.distances) bits += count * 5;
  return bits;
}

// How a dynamic block describes its two codes (RFC 1951, section 3.2.7).
class DynamicHeader {
 public:
  explicit DynamicHeader(const BlockCodes& codes) {
    while (literal_count_ > 257 && !codes.literals.lengths[literal_count_ - 1]) literal_count_--;
    while (!codes.distances.lengths[distance_count_ - 1]) distance_count_--;
    uint8_t lengths[286 + 30];
    std::copy_n(codes.literals.lengths.begin(), literal_count_, lengths);
    std::copy_n(codes.distances.lengths.begin(), distance_count_, lengths + literal_count_);

    const size_t total = literal_count_ + distance_count_;
    for (size_t at = 0; at < total;) {
      const uint8_t length = lengths[at];
      const bool repeats = length != 0 && at > 0 && lengths[at - 1] == length;
      const size_t longest = std::min<size_t>(length == 0 ? 138 : repeats ? 6 : 1, total - at);
      uint32_t run = 1;
      while (run < longest && lengths[at + run] == length) run++;
      if (run < 3) run = 1;
      Add(run == 1   ? Coded{length, 0, 0}
          : repeats  ? Coded{16, 2, run - 3}
          : run < 11 ? Coded{17, 3, run - 3}
                     : Coded{18, 7, run - 11});
      at += run;
    }
    bits_ += code_.Fit(counts_, 7);
    while (order_count_ > 4 && !code_.lengths[kLengthOrder[order_count_ - 1]]) order_count_--;
    bits_ += 14 + 3 * order_count_;
  }

  size_t bits() const { return bits_; }

  void Write(BitWriter& out) {
    code_.AssignWords();
    out.Put(literal_count_ - 257, 5);
    out.Put(distance_count_ - 1, 5);
    out.Put(order_count_ - 4, 4);
    for (size_t i = 0; i < order_count_; i++) {
      out.Put(code_.lengths[kLengthOrder[i]], 3);
      out.Spill();
    }
    for (size_t i = 0; i < item_count_; i++) {
      out.Put(code_, items_[i].symbol);
      out.Put(items_[i].extra, items_[i].extra_count);
      out.Spill();
    }
  }

 private:
  void Add(Coded item) {
    items_[item_count_++] = item;
    counts_[item.symbol]++;
    bits_ += item.extra_count;
  }

  size_t literal_count_ = 286;
  size_t distance_count_ = 30;
  size_t order_count_ = 19;
  size_t item_count_ = 0;
  size_t bits_ = 0;
  Coded items_[286 + 30];
  std::array<uint16_t, 19> counts_{};
  HuffmanCode<19> code_;
};

BitWriter WriteSymbols(BitWriter out, const BlockCodes& codes, const uint8_t* text,
                       Span<const Sequence> sequences) {
  for (const Sequence& sequence : sequences) {
    for (const uint8_t* stop = text + sequence.literals; text < stop; text++) {
      out.Put(codes.literals, *text);
      out.Spill();
    }
    if (sequence.length == 0) break;
    const Coded length = CodeLength(sequence.length);
    const Coded distance = CodeDistance(sequence.distance);
    out.Put(codes.literals, length.symbol);
    out.Put(length.extra, length.extra_count);
    out.Put(codes.distances, distance.symbol);
    out.Put(distance.extra, distance.extra_count);
    out.Spill();
    text += sequence.length;
  }
  out.Put(codes.literals, kEndOfBlock);
  out.Spill();
  return out;
}

size_t WriteBlock(ConstBytes input, const MatchList& matches, uint8_t* output) {
  const Span<const Sequence> sequences{matches.sequences.data(), matches.size};
  BlockCodes codes;
  const size_t symbol_bits =
      codes.literals.Fit(matches.literals, 15) + codes.distances.Fit(matches.distances, 15);
  DynamicHeader header(codes);
  const size_t dynamic_bits = header.bits() + symbol_bits;
  const size_t fixed_bits = FixedBits(matches);

  BitWriter out(output);
  if (std::min(dynamic_bits, fixed_bits) + matches.extra_bits > (input.size + 4) * 8) {
    out.PutStoredBlock(input);
  } else if (fixed_bits <= dynamic_bits) {
    out.Put(0b010, 3);
    out = WriteSymbols(out, FixedCodes(), input.data, sequences);
  } else {
    out.Put(0b100, 3);
    header.Write(out);
    codes.literals.AssignWords();
    codes.distances.AssignWords();
    out = WriteSymbols(out, codes, input.data, sequences);
  }
  return static_cast<size_t>(out.PutStoredBlock({}) - output);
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
  return WriteBlock(input, matches, output);
}

size_t SmallDeflater::Deflate(const IndexedText& source, int window_bits, uint8_t* output) {
  MatchList matches;
  indexed_.FindMatches(source, MaxDistance(window_bits), matches);
  return WriteBlock({source.text.end() - source.input_size, source.input_size}, matches, output);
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
    if (previous_[at] == 0) {
      matches.literals[text_[at++]]++;
      continue;
    }
    // All steps are taken even past the chain's end, which costs less than mispredicting that end.
    const size_t limit = std::min(kMaxMatch, stop - at);
    size_t best = 0;  // a length above a position, so that ties go to the nearest
    size_t candidate = at;
    for (int step = 0; step < kChainDepth; step++) {
      candidate = previous_[candidate];
      const size_t usable = (candidate != 0) & (at - candidate <= max_distance);
      const size_t common = CommonPrefix(&text_[candidate], &text_[at], limit);
      best = std::max(best, (common << 16 | candidate) * usable);
    }
    const size_t length = best >> 16;
    const size_t distance = at - (best & 0xffff);
    if (length < kMinMatch) {
      matches.literals[text_[at++]]++;
      continue;
    }

    matches.Add(at - literals_from, length, distance);
    literals_from = at += length;
  }
  while (at < stop) matches.literals[text_[at++]]++;
  matches.Finish(stop - literals_from);
}

}  // namespace fleetws

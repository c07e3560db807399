#include "codec/small_inflater.h"

#include <algorithm>
#include <array>

#include "codec/match_list.h"

namespace fleetws {
namespace {

constexpr unsigned kMaxLength = 15;
constexpr uint32_t kInvalid = 0xfff;
constexpr size_t kMaxDistance = 32 * 1024;
// From this much input on, most of a cold history gets read, which is much faster in order.
constexpr size_t kMinPrefetched = 128;

// Past its input it reads zeros, and remembers that it did.
class BitReader {
 public:
  explicit BitReader(ConstBytes input) : input_(input) {}

  // Makes 57 bits available.
  void Refill() {
    const size_t at = position_ / 8;
    uint64_t word = 0;
    if (at + 8 <= input_.size) {
      word = Load64(input_.data + at);
    } else {
      for (size_t i = at; i < input_.size; i++) word |= uint64_t{input_[i]} << 8 * (i - at);
    }
    bits_ = word >> position_ % 8;
  }

  uint32_t Peek() const { return static_cast<uint32_t>(bits_); }

  void Skip(unsigned count) {
    bits_ >>= count;
    position_ += count;
  }

  uint32_t Take(unsigned count) {
    const uint32_t value = Peek() & ((1u << count) - 1);
    Skip(count);
    return value;
  }

  bool overran() const { return position_ > 8 * input_.size; }

  // Whether the current byte is the last.
  bool in_last_byte() const { return (position_ + 7) / 8 == input_.size; }

  void SeekTo(const BitReader& copy) { position_ = copy.position_; }

 private:
  const ConstBytes input_;
  size_t position_ = 0;
  uint64_t bits_ = 0;
};

// Decodes a prefix code of up to kSize symbols, by one look-up for words of up to kTableBits.
template <size_t kSize, unsigned kTableBits>
class Decoder {
 public:
  // Forgets the code. Add its symbols in rising order, then build it.
  void Reset() { counts_.fill(0); }

  void Add(size_t symbol, unsigned length) {
    symbols_[length][counts_[length]++] = static_cast<uint16_t>(symbol);
  }

  // False unless the code is complete.
  bool Build() {
    uint32_t space = 0;
    unsigned longest = 0;
    for (unsigned length = 1; length <= kMaxLength; length++) {
      space += uint32_t{counts_[length]} << (kMaxLength - length);
      if (counts_[length] != 0) longest = length;
    }
    if (space != 1u << kMaxLength) return false;
    const unsigned bits = std::min(longest, kTableBits);

    // The table for words of one more bit is two copies of the last, plus those words.
    table_[0] = 0;
    uint32_t word = 0;
    for (unsigned length = 1; length <= bits; length++, word <<= 1) {
      const size_t half = size_t{1} << (length - 1);
      std::copy_n(table_.data(), half, table_.data() + half);
      for (size_t i = 0; i < counts_[length]; i++) {
        table_[ReverseBits(word++, length)] =
            static_cast<uint16_t>(symbols_[length][i] << 4 | length);
      }
    }
    mask_ = (1u << bits) - 1;
    return true;
  }

  uint32_t Decode(BitReader& in) const {
    uint32_t entry = table_[in.Peek() & mask_];
    if (entry == 0) entry = FindLong(in.Peek());
    in.Skip(entry & 15);
    return entry >> 4;
  }

 private:
  uint32_t FindLong(uint32_t bits) const {
    uint32_t offset = 0;
    for (unsigned length = 1; length <= kMaxLength; length++, bits >>= 1) {
      offset = offset << 1 | (bits & 1);
      if (offset < counts_[length]) return uint32_t{symbols_[length][offset]} << 4 | length;
      offset -= counts_[length];
    }
    return kInvalid << 4;
  }

  std::array<uint16_t, kMaxLength + 1> counts_;
  uint16_t symbols_[kMaxLength + 1][kSize];
  std::array<uint16_t, 1 << kTableBits>
      table_;  // a symbol above its length, or 0 for a longer word
  uint32_t mask_;
};

struct Codes {
  Decoder<288, 10> literals;
  Decoder<32, 8> distances;
};

const Codes& FixedCodes() {
  static const Codes fixed = [] {
    Codes codes{};
    for (size_t symbol = 0; symbol < 288; symbol++) codes.literals.Add(symbol, FixedLength(symbol));
    for (size_t symbol = 0; symbol < 32; symbol++) codes.distances.Add(symbol, 5);
    codes.literals.Build();
    codes.distances.Build();
    return codes;
  }();
  return fixed;
}

// RFC 1951, section 3.2.7.
bool ReadCodes(BitReader& in, Codes& codes) {
  const size_t literal_count = in.Take(5) + 257;
  const size_t total = literal_count + in.Take(5) + 1;
  const size_t order_count = in.Take(4) + 4;
  if (literal_count > 286 || total - literal_count > 30) return false;

  uint8_t lengths[19] = {};
  in.Refill();
  for (size_t i = 0; i < order_count; i++)
    lengths[kLengthOrder[i]] = static_cast<uint8_t>(in.Take(3));
  Decoder<19, 7> header;
  header.Reset();
  for (size_t symbol = 0; symbol < 19; symbol++) header.Add(symbol, lengths[symbol]);
  if (!header.Build()) return false;

  codes.literals.Reset();
  codes.distances.Reset();
  uint32_t length = 0;
  for (size_t at = 0; at < total;) {
    in.Refill();
    const uint32_t symbol = header.Decode(in);
    size_t run = 1;
    if (symbol < 16) {
      length = symbol;
    } else if (symbol == 16) {
      if (at == 0) return false;
      run = 3 + in.Take(2);
    } else {
      run = symbol == 17 ? 3 + in.Take(3) : 11 + in.Take(7);
      length = 0;
    }
    if (run > total - at) return false;
    for (size_t i = at; length != 0 && i < at + run; i++) {
      i < literal_count ? codes.literals.Add(i, length)
                        : codes.distances.Add(i - literal_count, length);
    }
    at += run;
  }
  return codes.literals.Build() && codes.distances.Build();
}

// The inverse of Bucket.
inline size_t ReadValue(BitReader& in, uint32_t symbol, unsigned precision) {
  const unsigned shift = ExtraCount(symbol, precision);
  return ((symbol - (shift << precision)) << shift) + in.Take(shift);
}

// Returns the new size of the output, or nothing.
std::optional<size_t> ReadBlock(BitReader& reader, const Codes& codes, ConstBytes history,
                                Bytes output, size_t size) {
  // A copy stays in registers, where writes of bytes cannot alias it.
  BitReader in = reader;
  while (!in.overran() && size + kMaxMatch + 32 < output.size) {
    in.Refill();
    uint32_t symbol = codes.literals.Decode(in);
    if (symbol < kEndOfBlock) {
      output[size++] = static_cast<uint8_t>(symbol);
      symbol = codes.literals.Decode(in);
      if (symbol < kEndOfBlock) {
        output[size++] = static_cast<uint8_t>(symbol);
        continue;
      }
      in.Refill();
    }
    if (symbol == kEndOfBlock) {
      reader.SeekTo(in);
      return size;
    }
    if (symbol > 285) break;
    size_t length = symbol == 285 ? kMaxMatch : 3 + ReadValue(in, symbol - 257, 2);
    symbol = codes.distances.Decode(in);
    if (symbol >= 30) break;
    const size_t distance = 1 + ReadValue(in, symbol, 1);

    uint8_t* to = output.data + size;
    size += length;
    if (const size_t written = size - length; distance > written) {
      const size_t back = distance - written;
      if (back > std::min(history.size, kMaxDistance)) break;
      const uint8_t* from = history.end() - back;
      if (back >= length + 16) {
        for (size_t i = 0; i < length; i += 16) std::memcpy(to + i, from + i, 16);
        continue;
      }
      const size_t part = std::min(back, length);
      to = std::copy_n(from, part, to);
      length -= part;
    }
    if (distance >= 16) {
      for (size_t i = 0; i < length; i += 16) std::memcpy(to + i, to + i - distance, 16);
    } else {
      for (size_t i = 0; i < length; i++) to[i] = *(to + i - distance);
    }
  }
  return {};
}

}  // namespace

std::optional<size_t> InflateSmall(ConstBytes input, ConstBytes history, Bytes output) {
  if (input.size >= kMinPrefetched) Prefetch(history.data, history.size);
  BitReader in(input);
  Codes codes;
  for (std::optional<size_t> size = 0; size;) {
    in.Refill();
    const uint32_t header = in.Take(3);
    if (in.overran()) break;
    if (header == 0b000) {
      // Stored blocks with content are left to zlib, which has no tables to build for them.
      return in.in_last_byte() && *size < output.size ? size : std::nullopt;
    } else if (header == 0b010) {
      size = ReadBlock(in, FixedCodes(), history, output, *size);
    } else if (header == 0b100 && ReadCodes(in, codes)) {
      size = ReadBlock(in, codes, history, output, *size);
    } else {
      break;
    }
  }
  return {};
}

}  // namespace fleetws

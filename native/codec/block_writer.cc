// Branches that depend on the data are what a small message costs, so the loops here have few.

#include "codec/block_writer.h"

#include <algorithm>
#include <optional>

#include "codec/huffman.h"

namespace fleetws {
namespace {

// Literals and lengths come first, and the 30 distances follow from here.
constexpr size_t kDistances = 288;
constexpr size_t kSymbols = kDistances + 30;
// With fewer symbols than this, a dynamic block hardly ever earns back its header.
constexpr size_t kMinDynamic = 48;

constexpr auto kExtraCounts = [] {
  std::array<uint8_t, kSymbols> counts{};
  for (size_t i = 0; i < kSymbols; i++) {
    counts[i] = static_cast<uint8_t>(i < kDistances ? LengthExtraCount(i)
                                                    : DistanceExtraCount(i - kDistances));
  }
  return counts;
}();

// The same for the symbols that describe a dynamic block's codes.
constexpr uint8_t kRunExtraCounts[19] = {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2, 3, 7};

// A symbol, below the value of its extra bits.
using Token = uint32_t;

constexpr Token TokenOf(size_t symbol, size_t extra) {
  return static_cast<Token>(symbol | extra << 16);
}
constexpr uint16_t SymbolOf(Token token) { return static_cast<uint16_t>(token); }

// The symbols from `first` on stand for values from 0, and each doubling spans 2^precision of them.
inline Token Bucket(size_t first, uint32_t value, unsigned precision) {
  const uint32_t shift = HighestBit(value | 1u << precision) - precision;
  return TokenOf(first + (shift << precision) + (value >> shift), value & ((1u << shift) - 1));
}

class BitWriter {
 public:
  explicit BitWriter(uint8_t* output) : at_(output) {}

  // At most 56 bits may be put between two calls of Spill.
  void Put(uint64_t bits, unsigned count) {
    pending_ |= bits << count_;
    count_ += count;
  }

  void PutToken(const CodeWord* code, Token token) {
    const CodeWord& word = code[SymbolOf(token)];
    Put(word.bits | token >> 16 << word.length, word.length_with_extra);
  }

  void Spill() {
    Store64(at_, pending_);
    at_ += count_ / 8;
    pending_ >>= count_ & ~7u;
    count_ &= 7;
  }

  void PutAll(const CodeWord* code, Span<const Token> tokens) {
    // A copy stays in registers, where writes of bytes cannot alias it.
    BitWriter out = *this;
    if (tokens.size % 2 == 1) out.PutToken(code, tokens[0]);
    out.Spill();
    for (size_t i = tokens.size % 2; i < tokens.size; i += 2) {
      out.PutToken(code, tokens[i]);
      out.PutToken(code, tokens[i + 1]);
      out.Spill();
    }
    *this = out;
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

// A block's content, in the order in which it is written.
class Symbols {
 public:
  Symbols(const uint8_t* text, const MatchList& matches) {
    Token* to = tokens_;
    for (const Sequence* sequence = matches.sequences.data();; sequence++) {
      size_t copied = 0;
      do {
        uint8_t literals[kStride];
        std::memcpy(literals, text + copied, kStride);
        std::copy_n(literals, kStride, to + copied);
      } while ((copied += kStride) < sequence->literals);
      to += sequence->literals;
      if (sequence->length == 0) break;
      *to++ = sequence->length == kMaxMatch ? 285 : Bucket(257, sequence->length - 3, 2);
      *to++ = Bucket(kDistances, sequence->distance - 1, 1);
      text += sequence->literals + sequence->length;
    }
    *to++ = kEndOfBlock;
    size_ = static_cast<size_t>(to - tokens_);
  }

  Span<const Token> tokens() const { return {tokens_, size_}; }

 private:
  // Literals are copied this many at a time, however few there are.
  static constexpr size_t kStride = 16;

  Token tokens_[kMaxSmallInput + kStride];
  size_t size_;
};

const CodeWord* FixedCode() {
  static const auto fixed = [] {
    std::array<CodeWord, kSymbols> code;
    for (uint32_t i = 0; i < kSymbols; i++) {
      // RFC 1951, section 3.2.6
      const uint32_t word = i < 144          ? i + 48
                            : i < 256        ? i + 256
                            : i < 280        ? i - 256
                            : i < kDistances ? i - 88
                                             : i - kDistances;
      code[i] = CodeWordOf(word, i < kDistances ? FixedLength(i) : 5, kExtraCounts[i]);
    }
    return code;
  }();
  return fixed.data();
}

// The two codes of a dynamic block, and how it describes them (RFC 1951, section 3.2.7).
class DynamicCodes {
 public:
  explicit DynamicCodes(Span<const Token> tokens) {
    uint16_t counts[kSymbols] = {};
    for (const Token token : tokens) counts[SymbolOf(token)]++;
    Fit(literals_, counts, 0);
    Fit(distances_, counts, kDistances);

    uint16_t item_counts[19] = {};
    for (size_t i = 0; i < item_count_; i++) item_counts[SymbolOf(items_[i])]++;
    lengths_.Fit(item_counts, 7);
    for (const size_t symbol : lengths_.used()) {
      bits_ += item_counts[symbol] * (lengths_.length(symbol) + kRunExtraCounts[symbol]);
    }
    while (order_count_ > 4 && !lengths_.length(kLengthOrder[order_count_ - 1])) order_count_--;
    bits_ += 14 + 3 * order_count_;
  }

  // What Write puts, and what the fixed code would take for the same tokens.
  size_t bits() const { return bits_; }
  size_t fixed_bits() const { return fixed_bits_; }

  void Write(BitWriter& out, Span<const Token> tokens) const {
    out.Put(literals_.used().end()[-1] - 256, 5);
    out.Put(distances_.used().end()[-1], 5);
    out.Put(order_count_ - 4, 4);
    for (size_t i = 0; i < order_count_; i++) {
      out.Put(lengths_.length(kLengthOrder[i]), 3);
      out.Spill();
    }
    CodeWord code[kSymbols];
    lengths_.AssignWords(kRunExtraCounts, code);
    out.PutAll(code, {items_, item_count_});
    literals_.AssignWords(&kExtraCounts[0], code);
    distances_.AssignWords(&kExtraCounts[kDistances], code + kDistances);
    out.PutAll(code, tokens);
  }

 private:
  template <size_t kSize>
  void Fit(HuffmanCode<kSize>& code, const uint16_t* counts, size_t first) {
    code.Fit(counts + first, 15);
    const CodeWord* const fixed = FixedCode();
    for (const size_t symbol : code.used()) {
      const size_t at = first + symbol;
      bits_ += counts[at] * (code.length(symbol) + kExtraCounts[at]);
      fixed_bits_ += counts[at] * fixed[at].length_with_extra;
    }
    Describe(code);
  }

  // Lists the lengths up to the last symbol in use. Only runs of zeros are abbreviated.
  template <size_t kSize>
  void Describe(const HuffmanCode<kSize>& code) {
    Token* to = items_ + item_count_;
    size_t next = 0;
    for (const size_t symbol : code.used()) {
      size_t zeros = symbol - next;
      for (; zeros > 138; zeros -= 138) *to++ = TokenOf(18, 127);
      to[0] = zeros < 3 ? 0 : zeros < 11 ? TokenOf(17, zeros - 3) : TokenOf(18, zeros - 11);
      to[1] = 0;
      to += zeros < 3 ? zeros : 1;
      *to++ = code.length(symbol);
      next = symbol + 1;
    }
    item_count_ = static_cast<size_t>(to - items_);
  }

  HuffmanCode<kDistances> literals_;
  HuffmanCode<30> distances_;
  HuffmanCode<19> lengths_;
  Token items_[kSymbols + 1];
  size_t item_count_ = 0;
  size_t order_count_ = 19;
  size_t bits_ = 0;
  size_t fixed_bits_ = 0;
};

}  // namespace

size_t WriteBlock(ConstBytes input, const MatchList& matches, uint8_t* output) {
  const Symbols symbols(input.data, matches);
  const Span<const Token> tokens = symbols.tokens();
  const CodeWord* const fixed = FixedCode();
  std::optional<DynamicCodes> dynamic;
  size_t fixed_bits = 0;
  if (tokens.size >= kMinDynamic) {
    fixed_bits = dynamic.emplace(tokens).fixed_bits();
  } else {
    for (const Token token : tokens) fixed_bits += fixed[SymbolOf(token)].length_with_extra;
  }
  const size_t bits = dynamic ? std::min(dynamic->bits(), fixed_bits) : fixed_bits;

  BitWriter out(output);
  if (bits > (input.size + 4) * 8) {
    out.PutStoredBlock(input);
  } else if (bits == fixed_bits) {
    out.Put(0b010, 3);
    out.PutAll(fixed, tokens);
  } else {
    out.Put(0b100, 3);
    dynamic->Write(out, tokens);
  }
  return static_cast<size_t>(out.PutStoredBlock({}) - output);
}

}  // namespace fleetws

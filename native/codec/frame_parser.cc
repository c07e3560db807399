#include "codec/frame_parser.h"

#include <algorithm>

namespace fleetws {
namespace {

constexpr uint8_t kContinuation = 0x0;
constexpr uint8_t kText = 0x1;
constexpr uint8_t kBinary = 0x2;
constexpr uint8_t kClose = 0x8;
constexpr uint8_t kPong = 0xa;
constexpr uint8_t kOpcodeBits = 0x0f;
constexpr uint64_t kMaxSafeInteger = (uint64_t{1} << 53) - 1;

constexpr Piece kNoFault{};

constexpr Piece Failure(Fault fault, uint32_t value = 0) {
  return {Piece::kFault, static_cast<uint32_t>(fault), value, 0};
}

constexpr Piece ReservedFailure(uint32_t bits) {
  return Failure(bits & ~Piece::kCompressed ? Fault::kRsv23 : Fault::kRsv1);
}

}  // namespace

size_t FrameParser::Parse(const Kernels& kernels, uint8_t* bytes, size_t start, size_t stop,
                          Piece* pieces) {
  size_t count = 0;
  size_t at = start;
  const auto fail = [&](Piece fault) {
    state_ = State::kDone;
    pieces[count++] = fault;
    return count;
  };

  while (state_ != State::kDone) {
    if (state_ == State::kHead) {
      const uint8_t* head = TakeField(bytes, at, stop, 2);
      if (!head) break;
      if (const Piece fault = ReadHead(head[0], head[1]); fault.kind) return fail(fault);
    }
    if (state_ == State::kLength) {
      const uint8_t* length = TakeField(bytes, at, stop, length_size_);
      if (!length) break;
      if (const Piece fault = ReadLength(length); fault.kind) return fail(fault);
    }
    if (state_ == State::kKey) {
      const uint8_t* key = TakeField(bytes, at, stop, 4);
      if (!key) {
        pieces[count++] = Describe(at, 0);  // announces the length
        break;
      }
      key_ = key[0] | key[1] << 8 | key[2] << 16 | uint32_t{key[3]} << 24;
      state_ = State::kPayload;
    }

    const size_t size = static_cast<size_t>(std::min<uint64_t>(remaining_, stop - at));
    if (key_ != 0) {
      kernels.mask(bytes + at, size, key_);
      key_ = AdvanceKey(key_, size);
    }
    if (!CheckText(kernels, bytes + at, size)) {
      // The length is announced first, so that which fault wins never depends on how input is cut.
      pieces[count++] = Describe(at, 0);
      return fail(Failure(Fault::kUtf8));
    }
    remaining_ -= size;
    Piece& piece = pieces[count++] = Describe(at, size);
    at += size;
    if (remaining_ > 0) break;
    piece.kind |= Piece::kFrameEnd;
    state_ = (frame_kind_ & kOpcodeBits) == kClose ? State::kDone : State::kHead;
  }
  return count;
}

// Returns the next `size` bytes of the header, or null once it has kept the few that there are.
inline const uint8_t* FrameParser::TakeField(const uint8_t* bytes, size_t& at, size_t stop,
                                             size_t size) {
  if (field_size_ == 0 && stop - at >= size) {
    at += size;
    return bytes + at - size;
  }
  while (field_size_ < size && at < stop) field_[field_size_++ % sizeof field_] = bytes[at++];
  if (field_size_ < size) return nullptr;
  field_size_ = 0;
  return field_;
}

inline Piece FrameParser::ReadHead(uint8_t first, uint8_t second) {
  const uint8_t opcode = first & kOpcodeBits;
  const bool final = first & Piece::kFinal;
  const uint8_t reserved = first & kReservedBits;
  const bool masked = second & 0x80;
  const uint8_t length = second & 0x7f;

  if (reserved & ~rules_) return ReservedFailure(reserved & ~rules_);

  if (opcode == kText || opcode == kBinary) {
    if (message_kind_ != 0) return Failure(Fault::kOpcode, opcode);
    frame_kind_ = first;
    if (!final) message_kind_ = first;
  } else if (opcode == kContinuation) {
    if (reserved) return ReservedFailure(reserved);
    if (message_kind_ == 0) return Failure(Fault::kOpcode, opcode);
    frame_kind_ = message_kind_ | first;
    if (final) message_kind_ = 0;
  } else if (opcode >= kClose && opcode <= kPong) {
    if (!final) return Failure(Fault::kFragmentedControl);
    if (reserved) return ReservedFailure(reserved);
    if (length > 125 || (opcode == kClose && length == 1)) {
      return Failure(Fault::kControlLength, length);
    }
    frame_kind_ = first;
  } else {
    return Failure(Fault::kOpcode, opcode);
  }

  if (masked != static_cast<bool>(rules_ & kExpectMask)) {
    return Failure(masked ? Fault::kMaskPresent : Fault::kMaskMissing);
  }
  if (length < 126) {
    remaining_ = length;
    state_ = AfterLength();
  } else {
    length_size_ = length == 126 ? 2 : 8;
    state_ = State::kLength;
  }
  return kNoFault;
}

inline Piece FrameParser::ReadLength(const uint8_t* field) {
  uint64_t length = 0;
  for (size_t i = 0; i < length_size_; i++) length = length << 8 | field[i];
  if (length > kMaxSafeInteger) return Failure(Fault::kLengthOverflow);
  remaining_ = length;
  state_ = AfterLength();
  return kNoFault;
}

inline bool FrameParser::CheckText(const Kernels& kernels, const uint8_t* data, size_t size) {
  const bool plain_text = (frame_kind_ & (kOpcodeBits | Piece::kCompressed)) == kText;
  if (!plain_text || !(rules_ & kCheckUtf8)) return true;
  const bool message_ends = size == remaining_ && (frame_kind_ & Piece::kFinal);
  return text_.Feed(kernels, data, size) && (!message_ends || text_.AtBoundary());
}

inline Piece FrameParser::Describe(size_t offset, size_t length) const {
  return {frame_kind_ | static_cast<uint32_t>(remaining_ >> 32) << 9, static_cast<uint32_t>(offset),
          static_cast<uint32_t>(length), static_cast<uint32_t>(remaining_)};
}

}  // namespace fleetws

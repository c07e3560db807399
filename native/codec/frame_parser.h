#pragma once

// The contract, and every number here, is shared with src/engine/pieces.ts.

#include "codec/bytes.h"
#include "codec/kernels.h"
#include "codec/utf8_validator.h"

namespace fleetws {

// A stretch of one frame's payload, or the fault that ended parsing.
struct Piece {
  static constexpr uint32_t kFault = 0x0b;  // a reserved opcode
  static constexpr uint32_t kCompressed = 0x40;
  static constexpr uint32_t kFinal = 0x80;
  static constexpr uint32_t kFrameEnd = 0x100;

  // The message's opcode and reserved bits, and the flags above. Bits 9 and up are the high half of
  // `remaining`.
  uint32_t kind;
  uint32_t offset;     // of a fault: its Fault
  uint32_t length;     // of a fault: the offending value
  uint32_t remaining;  // payload bytes of this frame that are still to come
};

// No input of `size` bytes yields more pieces than this.
constexpr size_t MaxPieces(size_t size) { return size / 2 + 3; }

enum class Fault : uint32_t {
  kNone,
  kRsv23,
  kRsv1,
  kOpcode,
  kFragmentedControl,
  kControlLength,
  kMaskMissing,
  kMaskPresent,
  kLengthOverflow,
  kUtf8,
};

// Splits a byte stream into frames, unmasks them in place and checks uncompressed text. It buffers
// nothing but a header, so it has no limits of its own. After a fault or a close frame it ignores
// all input.
class FrameParser {
 public:
  static constexpr uint32_t kExpectMask = 1;
  static constexpr uint32_t kCheckUtf8 = 2;
  // Those of a frame's reserved bits that a message may have.
  static constexpr uint32_t kReservedBits = 0x70;

  explicit FrameParser(uint32_t rules) : rules_(static_cast<uint8_t>(rules)) {}

  // Parses bytes[start, stop) and returns how many pieces it wrote. `pieces` must have room for
  // MaxPieces(stop - start).
  size_t Parse(const Kernels& kernels, uint8_t* bytes, size_t start, size_t stop, Piece* pieces);

 private:
  enum class State : uint8_t { kHead, kLength, kKey, kPayload, kDone };

  const uint8_t* TakeField(const uint8_t* bytes, size_t& at, size_t stop, size_t size);
  Piece ReadHead(uint8_t first, uint8_t second);
  Piece ReadLength(const uint8_t* field);
  bool CheckText(const Kernels& kernels, const uint8_t* data, size_t size);
  Piece Describe(size_t offset, size_t length) const;
  State AfterLength() const { return rules_ & kExpectMask ? State::kKey : State::kPayload; }

  uint64_t remaining_ = 0;
  uint32_t key_ = 0;
  uint8_t field_[8] = {};  // a header field that was split between inputs
  uint8_t field_size_ = 0;
  uint8_t length_size_ = 0;
  uint8_t frame_kind_ = 0;
  uint8_t message_kind_ = 0;  // of the unfinished fragmented message, or 0
  uint8_t rules_;
  State state_ = State::kHead;
  Utf8Validator text_;
};

}  // namespace fleetws

#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <random>
#include <stdexcept>
#include <string>
#include <string_view>

namespace load {

enum Opcode : uint8_t { kContinuation = 0, kText = 1, kBinary = 2, kClose = 8, kPing = 9, kPong };

constexpr uint8_t kFinBit = 0x80;
constexpr uint8_t kCompressedBit = 0x40;
constexpr uint8_t kMaskBit = 0x80;

// A whole message as one masked client frame.
inline std::string encodeFrame(Opcode opcode, std::string_view payload, bool compressed = false) {
  static std::mt19937 masks;
  const size_t size = payload.size();
  const int lengthBytes = size < 126 ? 0 : size < 65536 ? 2 : 8;
  std::string frame;
  frame.reserve(size + 14);
  frame += kFinBit | (compressed ? kCompressedBit : 0) | opcode;
  frame += kMaskBit | (lengthBytes == 0 ? size : lengthBytes == 2 ? 126 : 127);
  for (int i = lengthBytes - 1; i >= 0; i--) frame += static_cast<char>(size >> (8 * i));
  std::array<char, 4> mask;
  for (char& byte : mask) frame += byte = masks();
  for (size_t i = 0; i < size; i++) frame += payload[i] ^ mask[i % 4];
  return frame;
}

// A piece of a message, valid until the next read.
struct Chunk {
  Opcode opcode;
  bool compressed;
  size_t offset;  // of `data` in its message
  std::string_view data;
  bool last;

  // The message so far. It is copied to `partial` only if it comes in several chunks.
  std::string_view gather(std::string& partial) const {
    if (offset == 0) partial.clear();
    return offset == 0 && last ? data : partial.append(data);
  }
};

// Splits a server's byte stream into chunks. Data is never copied, so that checking a large
// message costs one comparison; control frames are delivered whole.
class FrameReader {
 public:
  template <typename Deliver>
  void read(std::string_view input, Deliver deliver) {
    while (!input.empty()) {
      if (!inPayload_ && !readHeader(input)) return;
      const std::string_view data = input.substr(0, remaining_);
      input.remove_prefix(data.size());
      remaining_ -= data.size();
      inPayload_ = remaining_ > 0;
      if (opcode() < kClose) {
        const bool last = !inPayload_ && (header_[0] & kFinBit);
        deliver(Chunk{messageOpcode_, compressed_, offset_, data, last});
        offset_ = last ? 0 : offset_ + data.size();
        inMessage_ = !last;
      } else {
        control_ += data;
        if (inPayload_) continue;
        deliver(Chunk{opcode(), false, 0, control_, true});
        control_.clear();
      }
    }
  }

 private:
  Opcode opcode() const { return static_cast<Opcode>(header_[0] & 0x0f); }

  size_t headerSize() const {
    if (headerFill_ < 2) return 2;
    return header_[1] == 126 ? 4 : header_[1] == 127 ? 10 : 2;
  }

  // Consumes header bytes, and says whether the header is complete.
  bool readHeader(std::string_view& input) {
    while (headerFill_ < headerSize()) {
      if (input.empty()) return false;
      header_[headerFill_++] = input.front();
      input.remove_prefix(1);
    }
    if (header_[1] & kMaskBit) throw std::runtime_error("the server masked a frame");
    remaining_ = headerFill_ == 2 ? header_[1] : 0;
    for (size_t i = 2; i < headerFill_; i++) remaining_ = remaining_ << 8 | header_[i];
    headerFill_ = 0;
    if (opcode() >= kClose) return true;
    if ((opcode() == kContinuation) != inMessage_) {
      throw std::runtime_error("the server's fragments are out of sequence");
    }
    if (!inMessage_) {
      messageOpcode_ = opcode();
      compressed_ = header_[0] & kCompressedBit;
    }
    return true;
  }

  std::array<uint8_t, 10> header_{};
  size_t headerFill_ = 0;
  uint64_t remaining_ = 0;
  size_t offset_ = 0;
  bool inPayload_ = false;
  bool inMessage_ = false;
  bool compressed_ = false;
  Opcode messageOpcode_ = kBinary;
  std::string control_;
};

}  // namespace load

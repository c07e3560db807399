#pragma once

#include <algorithm>
#include <string>
#include <string_view>
#include <vector>

#include "content.h"
#include "deflate.h"
#include "frames.h"
#include "options.h"

namespace load {

// A cycle of distinct messages, framed and masked in advance. A reply that is altered, lost,
// repeated or out of order differs from the one expected at its position.
class Script {
 public:
  // What one connection expects next.
  struct Cursor {
    size_t position = 0;
    std::string partial;                 // of a message that spans reads
    std::unique_ptr<Inflater> inflater;  // with context takeover
  };

  explicit Script(const Options& options)
      : opcode_(options.text("content") == "binary" ? kBinary : kText),
        compressed_(options.flag("compress")),
        takeover_(options.flag("takeover")),
        wrapped_(options.has("before")),
        burst_(options.count("burst")) {
    const size_t size = options.count("size");
    const size_t length = std::clamp<size_t>(kCycleBytes / size, 3, 1021);
    std::mt19937 random;
    std::vector<std::string> messages;
    for (size_t i = 0; i < length; i++) {
      Exchange exchange = makeExchange(options.text("content"), size, i, random);
      if (wrapped_) {
        exchange.message = options.text("before") + exchange.message + options.text("after");
      }
      messages.push_back(std::move(exchange.message));
      replies_.push_back(std::move(exchange.reply));
    }
    knownCompressed_.resize(length);
    // Frames run past the end of the cycle, so that every burst is contiguous.
    for (size_t i = 0; i < length + burst_ - 1; i++) {
      const std::string& message = messages[i % length];
      frames_ += encodeFrame(opcode_, compressed_ ? deflateMessage(message) : message, compressed_);
      frameOffsets_.push_back(frames_.size());
    }
    if (takeover_) chainFrames(messages);
  }

  size_t burst() const { return burst_; }

  // The frames of one burst of messages.
  std::string_view framesAt(size_t position) const {
    const size_t first = position % replies_.size();
    const size_t offset = frameOffsets_[first];
    return std::string_view(frames_).substr(offset, frameOffsets_[first + burst_] - offset);
  }

  // The frame of one message for a connection that keeps context and has sent `sent` before it.
  std::string_view chainedFrameAt(size_t position, size_t sent) const {
    const bool hasHistory = sent * replies_[0].size() >= kWindow;
    return hasHistory ? chained_[position % chained_.size()] : framesAt(position);
  }

  // Throws unless the chunk is what the cursor expects. Says whether it ended a message.
  bool check(Cursor& cursor, const Chunk& chunk) {
    if (chunk.opcode != opcode_) throw std::runtime_error("a reply has the wrong type");
    if (chunk.compressed != compressed_) {
      throw std::runtime_error(compressed_ ? "a reply is not compressed" : "a reply has RSV1 set");
    }
    const size_t index = cursor.position % replies_.size();
    const bool matches = compressed_ ? matchesCompressed(index, cursor, chunk)
                         : wrapped_  ? matchesWrapped(index, cursor, chunk)
                                     : matchesPlain(index, chunk);
    if (!matches) throw std::runtime_error("a reply has the wrong content, or is out of order");
    cursor.position += chunk.last;
    return chunk.last;
  }

 private:
  static constexpr size_t kCycleBytes = 512 * 1024;
  static constexpr size_t kWindow = 32 * 1024;

  // Compresses each message against those before it in the cycle, as a browser would.
  void chainFrames(const std::vector<std::string>& messages) {
    std::string history;
    for (const std::string& message : messages) history += message;
    for (const std::string& message : messages) {
      history.erase(0, history.size() - kWindow);
      chained_.push_back(encodeFrame(opcode_, deflateMessage(message, history), true));
      history += message;
    }
  }

  bool matchesPlain(size_t index, const Chunk& chunk) const {
    const std::string_view rest = std::string_view(replies_[index]).substr(chunk.offset);
    return chunk.data == (chunk.last ? rest : rest.substr(0, chunk.data.size()));
  }

  // The server chooses what surrounds the content, such as its position in a history.
  bool matchesWrapped(size_t index, Cursor& cursor, const Chunk& chunk) const {
    const std::string_view bytes = chunk.gather(cursor.partial);
    return !chunk.last || bytes.find(replies_[index]) != bytes.npos;
  }

  // Bytes that already inflated to this message need not be inflated again. Without that, the
  // generator could not keep up with a server that compresses a broadcast once.
  bool matchesCompressed(size_t index, Cursor& cursor, const Chunk& chunk) {
    const std::string_view bytes = chunk.gather(cursor.partial);
    if (!chunk.last) return true;
    if (takeover_) {
      if (!cursor.inflater) cursor.inflater = std::make_unique<Inflater>();
      return cursor.inflater->inflatesTo(bytes, replies_[index]);
    }
    if (!bytes.empty() && bytes == knownCompressed_[index]) return true;
    if (!Inflater().inflatesTo(bytes, replies_[index])) return false;
    knownCompressed_[index] = bytes;
    return true;
  }

  Opcode opcode_;
  bool compressed_;
  bool takeover_;
  bool wrapped_;  // whether each message is sent between the texts `before` and `after`
  size_t burst_;
  std::vector<std::string> replies_;
  std::vector<std::string> knownCompressed_;
  std::vector<std::string> chained_;
  std::string frames_;
  std::vector<size_t> frameOffsets_{0};
};

}  // namespace load

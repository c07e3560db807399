#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <vector>

#include "codec/frame_parser.h"

#ifdef FLEETWS_SOCKET_IO
#include "io/channel_lock.h"
#include "io/descriptor.h"
#include "tls/tls_session.h"
#endif

namespace fleetws {

// All that the addon keeps for one connection: its parser, and while the addon reads and writes the
// connection, its socket and TLS session. A listening socket has a channel too.
//
// While a channel is watched, it belongs to whoever holds its lock. Only a thread that holds no
// channel may wait for one. The event loop alone changes `kind`, `wants`, `since`, and which socket
// and session there are, so it may read those without the lock.
struct Channel {
  enum class Kind : uint8_t {
    kFree,
    kFrames,
    kListener,
    kHandshake,  // accepted, and not yet upgraded
  };

  FrameParser parser{0};
  Kind kind = Kind::kFree;
#ifdef FLEETWS_SOCKET_IO
  // A horizon is a time on the table's clock: that at which a batch was given to I/O threads. The
  // event loop itself works with this one.
  static constexpr uint64_t kNoHorizon = UINT64_MAX;

  uint8_t wants = 0;            // what its poller watches it for
  bool bulky = false;           // whether the last read would have overflowed a slot
  bool edge_triggered = false;  // while it wants only to read
  bool input_ended = false;     // for the addon: nothing more may be read
  ChannelLock lock;
  uint32_t registration = 0;  // rises with each change of what is watched, and is in its events
  uint64_t since = 0;         // when it got its socket, or was upgraded
  Socket socket;
  std::unique_ptr<TlsSession> tls;

  bool is_watched() const { return socket.get() >= 0; }

  // A batch has no business with a younger connection, though that may have taken over an id.
  bool IsWithin(uint64_t horizon) const {
    if (!is_watched()) return false;
    if (horizon == kNoHorizon) return true;
    return since <= horizon && kind == Kind::kFrames && socket.allows_threads() &&
           (!tls || tls->allows_threads());
  }
#else
  bool is_watched() const { return false; }
#endif
};

// The channels of an event loop. JavaScript names connections only by id, so a descriptor number
// that the kernel has reused is never touched. A channel never moves.
class ChannelTable {
 public:
  uint32_t Open(Channel::Kind kind, uint32_t rules = 0) {
    if (free_.empty()) {
      if (size_ % kChunkSize == 0) Grow();
      free_.push_back(size_++);
    }
    const uint32_t id = free_.back();
    free_.pop_back();
    At(id).kind = kind;
    At(id).parser = FrameParser(rules);
    return id;
  }

  // The channel must be open, and not watched.
  void Close(uint32_t id) {
    At(id).kind = Channel::Kind::kFree;
    free_.push_back(id);
  }

  // Null for an id that is not in use.
  Channel* Find(uint32_t id) {
    return id < size_ && At(id).kind != Channel::Kind::kFree ? &At(id) : nullptr;
  }

  // For an id below a size that the table has had. Only this may be called by I/O threads.
  Channel& At(uint32_t id) const {
    const Shelf& shelf = *shelves_[id / kChunkSize / kShelfSize];
    return (*shelf[id / kChunkSize % kShelfSize])[id % kChunkSize];
  }

  uint32_t size() const { return size_; }
  uint64_t now() const { return clock_; }
  uint64_t Tick() { return ++clock_; }

 private:
  // Three levels reach every id, and none of them has to be reallocated.
  static constexpr size_t kChunkSize = 512;
  static constexpr size_t kShelfSize = 2048;
  using Chunk = std::array<Channel, kChunkSize>;
  using Shelf = std::array<std::unique_ptr<Chunk>, kShelfSize>;

  void Grow() {
    std::unique_ptr<Shelf>& shelf = shelves_[size_ / kChunkSize / kShelfSize];
    if (!shelf) shelf = std::make_unique<Shelf>();
    (*shelf)[size_ / kChunkSize % kShelfSize] = std::make_unique<Chunk>();
  }

  std::array<std::unique_ptr<Shelf>, UINT32_MAX / kChunkSize / kShelfSize + 1> shelves_;
  std::vector<uint32_t> free_;
  uint32_t size_ = 0;
  uint64_t clock_ = 0;
};

}  // namespace fleetws

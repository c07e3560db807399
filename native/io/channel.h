#pragma once

#include <sys/socket.h>
#include <unistd.h>

#include <cstdint>
#include <memory>
#include <vector>

#include "tls/tls_session.h"

namespace fleetws {

// A connection that the addon reads and writes. Whatever lies between its descriptor and its
// parser belongs here, so that JavaScript and the event loop need not know of it.
struct Channel {
  enum class Kind : uint8_t {
    kFrames,
    kListener,
    kHandshake,  // accepted, and not yet upgraded
  };

  std::unique_ptr<TlsSession> tls;
  int socket = -1;
  Kind kind = Kind::kFrames;
  uint8_t wants = 0;    // what its poller watches it for
  bool owned = false;   // otherwise a libuv handle has lent the descriptor
  bool bulky = false;   // whether the last read would have overflowed a slot
  bool direct = false;  // whether the event loop watches it, instead of its poller
  bool marked = false;  // whether the loop has found it readable since it was last served
  uint8_t lone_arrivals = 0;
};

// The channels of a thread. Each has the id of its connection's parser. JavaScript names
// connections only by id, so a descriptor number that the kernel has reused is never touched.
class ChannelTable {
 public:
  ChannelTable() = default;
  ChannelTable(const ChannelTable&) = delete;
  ChannelTable& operator=(const ChannelTable&) = delete;

  // Owned descriptors are closed with the thread, as handles would be.
  ~ChannelTable() {
    // A thread can be stopped in the middle of giving one to a handle. If the handle had it, Node
    // has closed it by now, and its number may be another thread's.
    if (Channel* leaving = Find(disowning_))
      leaving->owned &= CookieOf(leaving->socket) == disowning_cookie_;
    for (uint32_t id = 0; id < channels_.size(); id++) Close(id);
  }

  // Null for an id that is not in use. The pointer is good until the next Slot.
  Channel* Find(uint32_t id) {
    return id < channels_.size() && channels_[id].socket >= 0 ? &channels_[id] : nullptr;
  }

  // The channel, whether it is in use or not. Giving it a socket opens it.
  Channel& Slot(uint32_t id) {
    if (id >= channels_.size()) channels_.resize(size_t{id} + 1);
    return channels_[id];
  }

  void Close(uint32_t id) {
    Channel* channel = Find(id);
    if (!channel) return;
    if (channel->owned) close(channel->socket);
    if (id == disowning_) disowning_ = kNone;
    *channel = {};
  }

  // JavaScript is about to give the descriptor to a handle, and will then clear `owned`.
  void BeginDisown(uint32_t id) {
    disowning_ = id;
    disowning_cookie_ = CookieOf(channels_[id].socket);
  }

  // A number that the kernel gives to no other socket, or 0. Linux has them since 4.12.
  static uint64_t CookieOf([[maybe_unused]] int socket) {
    uint64_t cookie = 0;
#ifdef SO_COOKIE
    socklen_t size = sizeof cookie;
    if (getsockopt(socket, SOL_SOCKET, SO_COOKIE, &cookie, &size) != 0) return 0;
#endif
    return cookie;
  }

 private:
  static constexpr uint32_t kNone = UINT32_MAX;

  std::vector<Channel> channels_;
  uint32_t disowning_ = kNone;
  uint64_t disowning_cookie_ = 0;
};

}  // namespace fleetws

#pragma once

// The numbers here are shared with src/engine/socket-io.ts.

#include <sys/epoll.h>

#include <array>

#include "codec/bytes.h"
#include "io/channel.h"
#include "io/descriptor.h"

namespace fleetws {

// What epoll has reported of one channel. Whoever serves it must empty it.
struct Event : epoll_event {
  uint32_t channel() const { return static_cast<uint32_t>(data.u64); }
  uint32_t registration() const { return static_cast<uint32_t>(data.u64 >> 32); }

  bool is_empty() const { return events == 0; }
  void Empty() { events = 0; }

  // An I/O thread leaves it to the event loop. The mark is a flag that epoll never reports.
  bool is_declined() const { return events & EPOLLONESHOT; }
  void Decline() { events |= EPOLLONESHOT; }
};

// Watches many sockets through one epoll descriptor, and lists those that are ready.
//
// A TCP connection that is watched only for input is edge-triggered, which spares the kernel a
// second look at it after each read. Whatever may leave input behind must therefore call Rearm.
class Poller {
 public:
  static constexpr uint32_t kWantRead = 1;
  static constexpr uint32_t kWantWrite = 2;
  static constexpr uint32_t kWantHangUp = 4;

  // After these, a read that returns bytes may have left the end of input, or what is behind urgent
  // data, and no further edge will come for that.
  static constexpr uint32_t kReadsShort = EPOLLRDHUP | EPOLLHUP | EPOLLERR | EPOLLPRI;

  explicit Poller(ChannelTable& channels);

  // Returns 0 or a negated errno. All else needs it to have succeeded.
  int Open();

  // Readable while there is a socket to serve.
  int fd() const { return epoll_.get(); }

  // For the event loop, with the channel's lock. These return false, with errno set, if the kernel
  // refuses. `Add` gives a channel its socket, and watches that for reading. `Remove` takes its
  // socket and its TLS session away. Each makes the channel's earlier events stale.
  bool Add(uint32_t id, Socket socket);
  bool Modify(uint32_t id, uint32_t wants);
  void Remove(uint32_t id);

  // For any thread, with the channel's lock: has epoll report the socket again, if it is ready.
  void Rearm(uint32_t id) const;

  // A round begins with Ready and ends with Tidy, and there is one at a time. Its events are those
  // that the last round has left, or else new ones. No channel is among them twice.
  Span<Event> Ready();
  // The events that were declined. Their places in the list change.
  Span<Event> Declined();
  void Tidy();

 private:
  bool Control(int operation, uint32_t id, int socket) const;
  void DropEmpty();

  ChannelTable& channels_;
  Descriptor epoll_;
  // An eventfd that keeps epoll_ readable while there are events that it will not report again.
  Descriptor unserved_;
  bool shows_unserved_ = false;
  std::array<Event, 1024> ready_;
  size_t count_ = 0;
};

}  // namespace fleetws

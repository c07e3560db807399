#include "io/poller.h"

#include <sys/eventfd.h>

#include <algorithm>
#include <cerrno>
#include <functional>
#include <utility>

namespace fleetws {

static_assert(sizeof(Event) == sizeof(epoll_event));

Poller::Poller(ChannelTable& channels)
    : channels_(channels),
      epoll_(epoll_create1(EPOLL_CLOEXEC)),
      unserved_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) {}

int Poller::Open() {
  epoll_event event{EPOLLIN, {}};
  const bool is_open = epoll_.get() >= 0 && unserved_.get() >= 0 &&
                       epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, unserved_.get(), &event) == 0;
  return is_open ? 0 : -errno;
}

bool Poller::Add(uint32_t id, Socket socket) {
  Channel& channel = channels_.At(id);
  // A read from a Unix socket stops short at a message that carries descriptors.
  channel.edge_triggered = channel.kind == Channel::Kind::kHandshake ||
                           (channel.kind == Channel::Kind::kFrames && !socket.IsUnix());
  channel.bulky = channel.input_ended = false;
  channel.since = channels_.Tick();
  channel.wants = kWantRead;
  channel.registration++;
  if (!Control(EPOLL_CTL_ADD, id, socket.registered())) return false;
  channel.socket = std::move(socket);
  return true;
}

bool Poller::Modify(uint32_t id, uint32_t wants) {
  Channel& channel = channels_.At(id);
  channel.wants = static_cast<uint8_t>(wants);
  channel.registration++;
  return Control(EPOLL_CTL_MOD, id, channel.socket.registered());
}

void Poller::Remove(uint32_t id) {
  Channel& channel = channels_.At(id);
  channel.registration++;
  Control(EPOLL_CTL_DEL, id, channel.socket.registered());
  channel.tls.reset();
  channel.socket = {};
}

void Poller::Rearm(uint32_t id) const {
  const Channel& channel = channels_.At(id);
  if (channel.wants == kWantRead && channel.edge_triggered)
    Control(EPOLL_CTL_MOD, id, channel.socket.registered());
}

bool Poller::Control(int operation, uint32_t id, int socket) const {
  const Channel& channel = channels_.At(id);
  epoll_event event{};
  event.data.u64 = uint64_t{channel.registration} << 32 | id;
  if (channel.wants & kWantRead) event.events |= EPOLLIN;
  if (channel.wants & kWantHangUp) event.events |= EPOLLRDHUP;
  if (channel.wants & kWantWrite) event.events |= EPOLLOUT;
  if (channel.wants == kWantRead && channel.edge_triggered) event.events |= EPOLLET | kReadsShort;
  return epoll_ctl(epoll_.get(), operation, socket, &event) == 0;
}

Span<Event> Poller::Ready() {
  // With nothing left over, unserved_ is not readable, and so is never among the events.
  if (count_ == 0) {
    const int found = epoll_wait(epoll_.get(), ready_.data(), static_cast<int>(ready_.size()), 0);
    count_ = static_cast<size_t>(std::max(found, 0));
  }
  return {ready_.data(), count_};
}

Span<Event> Poller::Declined() {
  DropEmpty();
  Event* const first = ready_.data();
  const Event* end = std::stable_partition(first, first + count_, std::mem_fn(&Event::is_declined));
  return {first, static_cast<size_t>(end - first)};
}

void Poller::Tidy() {
  DropEmpty();
  if (shows_unserved_ == (count_ > 0)) return;
  shows_unserved_ = !shows_unserved_;
  eventfd_t ignored;
  shows_unserved_ ? eventfd_write(unserved_.get(), 1) : eventfd_read(unserved_.get(), &ignored);
}

void Poller::DropEmpty() {
  Event* const first = ready_.data();
  const Event* end = std::remove_if(first, first + count_, std::mem_fn(&Event::is_empty));
  count_ = static_cast<size_t>(end - first);
}

}  // namespace fleetws

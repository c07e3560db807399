#include "io/poller.h"

#include <fcntl.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <utility>

namespace fleetws {
namespace {

// The most that one socket gets per round, so that a busy peer cannot crowd out the others.
constexpr size_t kMaxRead = 256 * 1024;
// With less room than this, a read would mostly just split a message.
constexpr size_t kMinRead = 64 * 1024;

epoll_event EventFor(int socket, uint32_t id, uint32_t events) {
  epoll_event event{};
  event.events = events;
  event.data.u64 = static_cast<uint64_t>(socket) << 32 | id;
  return event;
}

int SocketOf(const epoll_event& event) { return static_cast<int>(event.data.u64 >> 32); }
uint32_t ChannelOf(const epoll_event& event) { return static_cast<uint32_t>(event.data.u64); }

}  // namespace

Poller::Poller(Ring& ring, ChannelTable& channels)
    : ring_(ring), channels_(channels), epoll_(epoll_create1(EPOLL_CLOEXEC)) {}

bool Poller::Add(uint32_t id, int socket) {
  if (!Control(EPOLL_CTL_ADD, socket, id, kWantRead)) return false;
  channels_.Open(id, socket).wants = kWantRead;
  return true;
}

bool Poller::Modify(uint32_t id, uint32_t wants) {
  Channel& channel = *channels_.Find(id);
  channel.wants = static_cast<uint8_t>(wants);
  return Control(EPOLL_CTL_MOD, channel.socket, id, wants);
}

void Poller::Remove(uint32_t id) {
  Control(EPOLL_CTL_DEL, channels_.Find(id)->socket, id, 0);
  Unmark(id);
  channels_.Close(id);
}

void Poller::Suspend(uint32_t id) {
  Channel& channel = *channels_.Find(id);
  Control(EPOLL_CTL_DEL, channel.socket, id, 0);
  channel.direct = true;
}

bool Poller::Resume(uint32_t id) {
  Channel& channel = *channels_.Find(id);
  if (!Control(EPOLL_CTL_ADD, channel.socket, id, channel.wants)) return false;
  channel.direct = false;
  Unmark(id);
  return true;
}

void Poller::MarkReadable(uint32_t id) {
  if (!std::exchange(channels_.Find(id)->marked, true)) marked_.push_back(id);
}

void Poller::Unmark(uint32_t id) {
  if (!std::exchange(channels_.Find(id)->marked, false)) return;
  marked_.erase(std::find(marked_.begin(), marked_.end(), id));
}

bool Poller::AdoptCopy(uint32_t id) {
  Channel& channel = *channels_.Find(id);
  if (ChannelTable::CookieOf(channel.socket) == 0) return false;
  // Above the standard streams, which libuv refuses to close.
  const int copy = fcntl(channel.socket, F_DUPFD_CLOEXEC, 3);
  if (copy < 0) return false;
  if (!Control(EPOLL_CTL_ADD, copy, id, channel.wants)) {
    close(copy);
    return false;
  }
  Control(EPOLL_CTL_DEL, channel.socket, id, 0);
  channel.socket = copy;
  channel.owned = true;
  return true;
}

bool Poller::Control(int operation, int socket, uint32_t id, uint32_t wants) {
  // An unserved report must not outlive the registration it came from: by the next round, the
  // descriptor's number may belong to another connection.
  for (size_t i = next_; i < count_; i++) {
    if (SocketOf(ready_[i]) == socket) ready_[i].events = 0;
  }
  epoll_event event = EventFor(socket, id, 0);
  if (wants & kWantRead) event.events |= EPOLLIN;
  if (wants & kWantHangUp) event.events |= EPOLLRDHUP;
  if (wants & kWantWrite) event.events |= EPOLLOUT;
  return epoll_ctl(epoll_.get(), operation, socket, &event) == 0;
}

// Marked sockets get half of the room at most, so that neither kind can starve the other.
void Poller::FindReady(bool ask_epoll) {
  for (next_ = count_ = 0; !marked_.empty() && count_ < ready_.size() / 2; marked_.pop_front()) {
    Channel& channel = *channels_.Find(marked_.front());
    channel.marked = false;
    ready_[count_++] = EventFor(channel.socket, marked_.front(), EPOLLIN);
  }
  if (!ask_epoll) return;
  const int room = static_cast<int>(ready_.size() - count_);
  count_ += static_cast<size_t>(std::max(epoll_wait(epoll_.get(), &ready_[count_], room, 0), 0));
}

void Poller::Poll(Round& round, bool ask_epoll) {
  if (next_ == count_) FindReady(ask_epoll);
  while (next_ < count_ && round.reports_used < round.reports.size) {
    const size_t room = round.bytes.size - round.bytes_used;
    if (room < kMinRead) break;
    const size_t small_reads = CountSmallReads(round, room / kSlotSize);
    if (ring_.Batches(small_reads)) {
      ServeTogether(round, small_reads);
      continue;
    }
    const epoll_event& event = ready_[next_++];
    int32_t result = -EAGAIN;
    if (event.events & EPOLLIN) {
      const Bytes target{round.bytes.data + round.bytes_used, std::min(room, kMaxRead)};
      result = TransferNow(Direction::kReceive, SocketOf(event), target);
    }
    Serve(round, event, static_cast<size_t>(std::max(result, 0)), result);
  }
}

// How many of the next sockets, up to `limit`, are readable and likely to have little.
size_t Poller::CountSmallReads(const Round& round, size_t limit) const {
  const size_t most =
      std::min({limit, count_ - next_, round.reports.size - round.reports_used, Ring::kCapacity});
  if (!ring_.Batches(most)) return 0;
  size_t count = 0;
  for (; count < most; count++) {
    const epoll_event& event = ready_[next_ + count];
    const Channel* channel = channels_.Find(ChannelOf(event));
    if (!(event.events & EPOLLIN) || !channel || channel->bulky) break;
  }
  return count;
}

// Reads the next `count` sockets in one batch. The round must have room for a slot from each.
void Poller::ServeTogether(Round& round, size_t count) {
  Transfer transfers[Ring::kCapacity];
  int32_t results[Ring::kCapacity];
  for (size_t i = 0; i < count; i++) {
    transfers[i] = {SocketOf(ready_[next_ + i]), {slots_[i].data(), kSlotSize}, &results[i]};
  }
  ring_.Run(Direction::kReceive, {transfers, count});

  for (size_t i = 0; i < count; i++) {
    const epoll_event& event = ready_[next_++];
    uint8_t* target = round.bytes.data + round.bytes_used;
    size_t size = static_cast<size_t>(std::max(results[i], 0));
    std::memcpy(target, slots_[i].data(), size);

    const size_t spare = round.bytes.size - round.bytes_used - (count - i) * kSlotSize;
    if (size == kSlotSize && spare > 0) {
      const Bytes rest{target + size, std::min(spare, kMaxRead - size)};
      results[i] = TransferNow(Direction::kReceive, SocketOf(event), rest);
      size += static_cast<size_t>(std::max(results[i], 0));
    }
    Serve(round, event, size, results[i]);
  }
}

// Parses the `size` bytes that were just read for `event`, and reports on its socket.
void Poller::Serve(Round& round, const epoll_event& event, size_t size, int32_t last_result) {
  Report report{ChannelOf(event), 0, static_cast<uint32_t>(size), 0};
  FrameParser* parser = round.parsers.Find(report.channel);
  Channel* channel = channels_.Find(report.channel);
  if (!parser || !channel) return;

  if (size > 0) {
    channel->bulky = size >= kSlotSize;
    report.piece_count = static_cast<uint32_t>(
        parser->Parse(round.kernels, round.bytes.data, round.bytes_used, round.bytes_used + size,
                      round.pieces.data + round.pieces_used));
    round.bytes_used += size;
    round.pieces_used += report.piece_count;
  }

  if (event.events & EPOLLOUT) report.flags |= Report::kWritable;
  if (!(event.events & EPOLLIN)) {
    if (event.events & (EPOLLRDHUP | EPOLLHUP | EPOLLERR)) report.flags |= Report::kHungUp;
  } else if (last_result <= 0 && last_result != -EAGAIN) {
    report.flags |= Report::kEnded | static_cast<uint32_t>(-last_result) << 8;
  }
  if (report.flags != 0 || size > 0) round.reports[round.reports_used++] = report;
}

}  // namespace fleetws

#include "io/poller.h"

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <utility>

#include "codec/upgrade_parser.h"

namespace fleetws {
namespace {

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

// A piece for each field of a plain upgrade request, or else one for all the bytes. The first piece
// starts where they do, and so does that of an absent field.
size_t DescribeHandshake(const uint8_t* bytes, size_t start, size_t size, Piece* pieces) {
  const std::string_view text(reinterpret_cast<const char*>(bytes + start), size);
  const auto piece = [&](std::string_view part) {
    const size_t offset =
        start + (part.data() ? static_cast<size_t>(part.data() - text.data()) : 0);
    return Piece{0, static_cast<uint32_t>(offset), static_cast<uint32_t>(part.size()), 0};
  };
  pieces[0] = piece(text);
  const std::optional<UpgradeRequest> request = ParseUpgradeRequest(text);
  if (!request) return 1;
  std::transform(request->fields.begin(), request->fields.end(), pieces, piece);
  return request->fields.size();
}

uint32_t FlagsOf(TlsSession& tls, int socket) {
  const uint32_t tickets = tls.has_tickets() ? Report::kTickets : 0;
  switch (tls.state()) {
    case TlsSession::State::kOpen:
      return tickets;
    case TlsSession::State::kClosedByPeer:
      return tickets | Report::kEnded;
    case TlsSession::State::kNeedsNode:
      return tickets | Report::kNeedsNode;
    default:
      if (tls.has_unsent()) tls.SendUnsent(socket);  // the alert
      return Report::kEnded | EPROTO << 8;
  }
}

}  // namespace

Poller::Poller(Ring& ring, ChannelTable& channels)
    : ring_(ring), channels_(channels), epoll_(epoll_create1(EPOLL_CLOEXEC)) {}

bool Poller::Add(uint32_t id, int socket, Channel::Kind kind) {
  if (!Control(EPOLL_CTL_ADD, socket, id, kWantRead)) return false;
  Channel& channel = channels_.Slot(id);
  channel.socket = socket;
  channel.kind = kind;
  channel.owned = kind == Channel::Kind::kHandshake;
  channel.wants = kWantRead;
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
  const size_t taken = std::min(marked_.size(), ready_.size() / 2);
  for (next_ = count_ = 0; count_ < taken; count_++) {
    Channel& channel = *channels_.Find(marked_[count_]);
    channel.marked = false;
    ready_[count_] = EventFor(channel.socket, marked_[count_], EPOLLIN);
  }
  marked_.erase(marked_.begin(), marked_.begin() + static_cast<std::ptrdiff_t>(taken));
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
    if (IsListener(event)) {
      round.reports[round.reports_used++] = {ChannelOf(event), Report::kAcceptable, 0, 0};
      continue;
    }
    Reading reading{round.bytes.data + round.bytes_used};
    if (event.events & EPOLLIN) ReadMore(event, reading, room);
    Serve(round, event, reading);
  }
}

// Reads a socket once, and adds to `reading` without making it larger than `limit`.
void Poller::ReadMore(const epoll_event& event, Reading& reading, size_t limit) {
  TlsSession* tls = TlsOf(event);
  const size_t reserve = reading.size + (tls && tls->mid_record() ? TlsSession::kMaxPlaintext : 0);
  if (limit <= reserve || (tls && tls->state() != TlsSession::State::kOpen)) return;
  const Bytes room{reading.bytes + reading.size, limit - reading.size};
  uint8_t* target = tls ? ciphertext_.data() : room.data;
  reading.result = TransferNow(Direction::kReceive, SocketOf(event),
                               {target, std::min(limit - reserve, kMaxRead)});
  const size_t size = static_cast<size_t>(std::max(reading.result, 0));
  reading.size += tls ? tls->Decrypt({target, size}, room) : size;
}

bool Poller::IsListener(const epoll_event& event) const {
  const Channel* channel = channels_.Find(ChannelOf(event));
  return event.events != 0 && channel && channel->kind == Channel::Kind::kListener;
}

TlsSession* Poller::TlsOf(const epoll_event& event) const {
  const Channel* channel = channels_.Find(ChannelOf(event));
  return channel ? channel->tls.get() : nullptr;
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
    if (!(event.events & EPOLLIN) || !channel || channel->bulky || IsListener(event)) break;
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
    Reading reading{round.bytes.data + round.bytes_used, 0, results[i]};
    const ConstBytes slot{slots_[i].data(), static_cast<size_t>(std::max(results[i], 0))};
    if (TlsSession* tls = TlsOf(event)) {
      reading.size = tls->Decrypt(slot, {reading.bytes, kSlotSize});
    } else {
      std::memcpy(reading.bytes, slot.data, reading.size = slot.size);
    }
    const size_t reserved_for_others = (count - i - 1) * kSlotSize;
    if (slot.size == kSlotSize) {
      ReadMore(event, reading, round.bytes.size - round.bytes_used - reserved_for_others);
    }
    Serve(round, event, reading);
  }
}

// Parses what was just read for `event`, and reports on its socket.
void Poller::Serve(Round& round, const epoll_event& event, const Reading& reading) {
  const size_t size = reading.size;
  Report report{ChannelOf(event), 0, static_cast<uint32_t>(size), 0};
  FrameParser* parser = round.parsers.Find(report.channel);
  Channel* channel = channels_.Find(report.channel);
  if (!parser || !channel) return;

  if (size > 0) {
    channel->bulky = size >= kSlotSize;
    Piece* pieces = round.pieces.data + round.pieces_used;
    const size_t start = round.bytes_used;
    const size_t count =
        channel->kind == Channel::Kind::kHandshake
            ? DescribeHandshake(round.bytes.data, start, size, pieces)
            : parser->Parse(round.kernels, round.bytes.data, start, start + size, pieces);
    if (channel->kind == Channel::Kind::kHandshake && count > 1) report.flags |= Report::kRequest;
    report.piece_count = static_cast<uint32_t>(count);
    round.bytes_used += size;
    round.pieces_used += report.piece_count;
  }
  if (channel->tls) {
    // The rest of a record could overflow a slot, however little of it is missing.
    channel->bulky |= channel->tls->mid_record();
    report.flags |= FlagsOf(*channel->tls, channel->socket);
  }

  if (event.events & EPOLLOUT) report.flags |= Report::kWritable;
  if (!(event.events & EPOLLIN)) {
    if (event.events & (EPOLLRDHUP | EPOLLHUP | EPOLLERR)) report.flags |= Report::kHungUp;
  } else if (reading.result <= 0 && reading.result != -EAGAIN) {
    report.flags |= Report::kEnded | static_cast<uint32_t>(-reading.result) << 8;
  }
  if (report.flags != 0 || size > 0) round.reports[round.reports_used++] = report;
}

}  // namespace fleetws

#include "io/batch_reader.h"

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <mutex>

#include "codec/upgrade_parser.h"

namespace fleetws {
namespace {

// With less room than this, a read would mostly just split a message.
constexpr size_t kMinRead = 64 * 1024;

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

// Whether an event has been overtaken: by a change of what is watched, or by a report of the end of
// input that JavaScript has yet to act on.
bool IsStale(const Event& event, const Channel& channel) {
  return event.registration() != channel.registration ||
         (channel.input_ended && channel.wants & (Poller::kWantRead | Poller::kWantHangUp));
}

}  // namespace

bool BatchReader::ReadAll(const Round& round, Span<Event> events) {
  const Inbox& inbox = round.inbox;
  while (events.size > 0) {
    const bool has_room =
        inbox.reports_used < inbox.reports.size && inbox.bytes.size - inbox.bytes_used >= kMinRead;
    if (!has_room) return false;
    size_t count = LockSmallReads(round, events);
    if (count > 0) {
      ServeTogether(round, {events.data, count});
    } else {
      ServeAlone(round, events[count++]);
    }
    events = {events.data + count, events.size - count};
  }
  return true;
}

void BatchReader::ServeAlone(const Round& round, Event& event) {
  Inbox& inbox = round.inbox;
  Channel& channel = channels_.At(event.channel());
  const std::lock_guard lock(channel.lock);
  if (IsStale(event, channel)) return event.Empty();
  if (!channel.IsWithin(round.horizon)) return event.Decline();
  if (channel.kind == Channel::Kind::kListener) {
    inbox.reports[inbox.reports_used++] = {event.channel(), Report::kAcceptable, 0, 0};
    return event.Empty();
  }
  Reading reading{inbox.bytes.data + inbox.bytes_used};
  if (event.events & EPOLLIN) ReadMore(channel, reading, inbox.bytes.size - inbox.bytes_used);
  Serve(round, event, reading);
}

// Reads a socket once, and adds to `reading` without making it larger than `limit`.
void BatchReader::ReadMore(Channel& channel, Reading& reading, size_t limit) {
  TlsSession* tls = channel.tls.get();
  const size_t reserve = reading.size + (tls && tls->mid_record() ? TlsSession::kMaxPlaintext : 0);
  reading.is_full = true;
  if (limit <= reserve || (tls && tls->state() != TlsSession::State::kOpen)) return;
  const Bytes room{reading.bytes + reading.size, limit - reading.size};
  const Bytes target{tls ? ciphertext_.data() : room.data, std::min(limit - reserve, kMaxRead)};
  reading.result = TransferNow(Direction::kReceive, channel.socket.get(), target);
  const size_t size = static_cast<size_t>(std::max(reading.result, 0));
  reading.is_full = size == target.size;
  reading.size += tls ? tls->Decrypt({target.data, size}, room) : size;
}

// Locks the first few sockets that are readable and likely to have little, as far as the inbox has
// room for a slot from each, and returns how many.
size_t BatchReader::LockSmallReads(const Round& round, Span<Event> events) {
  const Inbox& inbox = round.inbox;
  const size_t most = std::min({events.size, (inbox.bytes.size - inbox.bytes_used) / kSlotSize,
                                inbox.reports.size - inbox.reports_used, Ring::kCapacity});
  if (!ring_.Batches(most)) return 0;
  for (size_t count = 0; count < most; count++) {
    const Event& event = events[count];
    Channel& channel = channels_.At(event.channel());
    if (!(event.events & EPOLLIN) || !channel.lock.try_lock()) return count;
    if (IsStale(event, channel) || !channel.IsWithin(round.horizon) || channel.bulky ||
        channel.kind == Channel::Kind::kListener) {
      channel.lock.unlock();
      return count;
    }
  }
  return most;
}

// Reads those in one batch, and unlocks them.
void BatchReader::ServeTogether(const Round& round, Span<Event> events) {
  const Inbox& inbox = round.inbox;
  Transfer transfers[Ring::kCapacity];
  int32_t results[Ring::kCapacity];
  for (size_t i = 0; i < events.size; i++) {
    const int socket = channels_.At(events[i].channel()).socket.get();
    transfers[i] = {socket, {slots_[i].data(), kSlotSize}, &results[i]};
  }
  ring_.Run(Direction::kReceive, {transfers, events.size});

  for (size_t i = 0; i < events.size; i++) {
    Channel& channel = channels_.At(events[i].channel());
    const std::lock_guard lock(channel.lock, std::adopt_lock);
    Reading reading{inbox.bytes.data + inbox.bytes_used, 0, results[i]};
    const ConstBytes slot{slots_[i].data(), static_cast<size_t>(std::max(results[i], 0))};
    if (channel.tls) {
      reading.size = channel.tls->Decrypt(slot, {reading.bytes, kSlotSize});
    } else {
      std::memcpy(reading.bytes, slot.data, reading.size = slot.size);
    }
    const size_t reserved_for_others = (events.size - i - 1) * kSlotSize;
    if (slot.size == kSlotSize) {
      ReadMore(channel, reading, inbox.bytes.size - inbox.bytes_used - reserved_for_others);
    }
    Serve(round, events[i], reading);
  }
}

// Parses what was just read for `event`, and reports on its socket.
void BatchReader::Serve(const Round& round, Event& event, const Reading& reading) {
  Inbox& inbox = round.inbox;
  const size_t size = reading.size;
  Report report{event.channel(), 0, static_cast<uint32_t>(size), 0};
  Channel& channel = channels_.At(event.channel());

  if (size > 0) {
    channel.bulky = size >= kSlotSize;
    Piece* pieces = inbox.pieces.data + inbox.pieces_used;
    const size_t start = inbox.bytes_used;
    const size_t count =
        channel.kind == Channel::Kind::kHandshake
            ? DescribeHandshake(inbox.bytes.data, start, size, pieces)
            : channel.parser.Parse(round.kernels, inbox.bytes.data, start, start + size, pieces);
    if (channel.kind == Channel::Kind::kHandshake && count > 1) report.flags |= Report::kRequest;
    report.piece_count = static_cast<uint32_t>(count);
    inbox.bytes_used += size;
    inbox.pieces_used += report.piece_count;
  }
  if (channel.tls) {
    // The rest of a record could overflow a slot, however little of it is missing.
    channel.bulky |= channel.tls->mid_record();
    report.flags |= FlagsOf(*channel.tls, channel.socket.get());
  }

  if (event.events & EPOLLOUT) report.flags |= Report::kWritable;
  if (!(event.events & EPOLLIN)) {
    if (event.events & (EPOLLRDHUP | EPOLLHUP | EPOLLERR)) report.flags |= Report::kHungUp;
  } else if (reading.result <= 0 && reading.result != -EAGAIN) {
    report.flags |= Report::kEnded | static_cast<uint32_t>(-reading.result) << 8;
  } else if (reading.is_full || reading.result == -EAGAIN || event.events & Poller::kReadsShort) {
    // -EAGAIN also stands for a shortage in the kernel.
    round.poller.Rearm(report.channel);
  }
  channel.input_ended |= (report.flags & (Report::kEnded | Report::kNeedsNode)) != 0;
  event.Empty();
  if (report.flags != 0 || size > 0) inbox.reports[inbox.reports_used++] = report;
}

}  // namespace fleetws

#pragma once

// The numbers here are shared with src/engine/socket-io.ts.

#include <sys/epoll.h>

#include <array>
#include <vector>

#include "codec/bytes.h"
#include "codec/parser_table.h"
#include "io/channel.h"
#include "io/descriptor.h"
#include "io/ring.h"

namespace fleetws {

// What one round found on one socket.
struct Report {
  static constexpr uint32_t kWritable = 1;
  static constexpr uint32_t kEnded = 2;   // all input is read; bits 8 and up hold the errno, if any
  static constexpr uint32_t kHungUp = 4;  // the peer of a paused socket has closed
  static constexpr uint32_t kNeedsNode = 8;
  static constexpr uint32_t kTickets = 16;
  static constexpr uint32_t kRequest = 32;
  static constexpr uint32_t kAcceptable = 64;

  uint32_t channel;
  uint32_t flags;
  uint32_t bytes_read;
  uint32_t piece_count;  // its pieces follow those of the report before
};

// Watches many sockets through one epoll descriptor, and reads and parses those that are ready.
class Poller {
 public:
  static constexpr uint32_t kWantRead = 1;
  static constexpr uint32_t kWantWrite = 2;
  static constexpr uint32_t kWantHangUp = 4;

  Poller(Ring& ring, ChannelTable& channels);

  // Readable while any watched socket is ready; negative if epoll could not be had.
  int fd() const { return epoll_.get(); }

  // These return false, with errno set, if the kernel refuses. `Add` opens the channel and watches
  // it for reading, and `Remove` closes it. The others need it to be open.
  bool Add(uint32_t id, int socket, Channel::Kind kind);
  bool Modify(uint32_t id, uint32_t wants);
  void Remove(uint32_t id);

  // While a channel is suspended, someone else watches it and marks it when it is readable.
  void Suspend(uint32_t id);
  bool Resume(uint32_t id);
  void MarkReadable(uint32_t id);
  bool HasMarked() const { return !marked_.empty(); }

  // Where one round puts its results, and how far it has got.
  struct Round {
    ParserTable& parsers;
    const Kernels& kernels;
    Bytes bytes;
    Span<Piece> pieces;
    Span<Report> reports;
    size_t bytes_used = 0;
    size_t pieces_used = 0;
    size_t reports_used = 0;
  };

  // Serves each ready socket at most once. Sockets for which there was no room go first next time.
  void Poll(Round& round, bool ask_epoll);

 private:
  // What the ring reads per socket. An odd number of cache lines spreads the slots over the cache.
  static constexpr size_t kSlotSize = 33 * 64;
  // The most that one read takes, so that a busy peer cannot crowd out the others.
  static constexpr size_t kMaxRead = 256 * 1024;

  // What one socket has yielded in a round, after TLS.
  struct Reading {
    uint8_t* bytes;
    size_t size = 0;
    int32_t result = -EAGAIN;  // of the last transfer
  };

  bool Control(int operation, int socket, uint32_t id, uint32_t wants);
  void Unmark(uint32_t id);
  void FindReady(bool ask_epoll);
  size_t CountSmallReads(const Round& round, size_t limit) const;
  void ServeTogether(Round& round, size_t count);
  void Serve(Round& round, const epoll_event& event, const Reading& reading);
  void ReadMore(const epoll_event& event, Reading& reading, size_t limit);
  bool IsListener(const epoll_event& event) const;
  TlsSession* TlsOf(const epoll_event& event) const;

  Ring& ring_;
  ChannelTable& channels_;
  Descriptor epoll_;
  std::array<std::array<uint8_t, kSlotSize>, Ring::kCapacity> slots_;
  std::array<uint8_t, kMaxRead> ciphertext_;
  // ready_[next_, count_) is what epoll has reported and Poll has not yet served.
  std::array<epoll_event, 1024> ready_;
  size_t next_ = 0;
  size_t count_ = 0;
  std::vector<uint32_t> marked_;
};

}  // namespace fleetws

#pragma once

// The layouts here are shared with src/engine/socket-io.ts.

#include <array>

#include "codec/bytes.h"
#include "io/channel.h"
#include "io/poller.h"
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
  static constexpr uint32_t kStale = 128;  // its channel has gone to another connection since

  uint32_t channel;
  uint32_t flags;
  uint32_t bytes_read;
  uint32_t piece_count;  // its pieces follow those of the report before
};

// The arrays in which one thread puts what it finds in a round, and how far it has got.
struct Inbox {
  // There must be pieces enough for the worst input.
  bool IsSound() const {
    return bytes.size <= INT32_MAX && pieces.size >= bytes.size / 2 + reports.size * MaxPieces(1);
  }

  void Clear() { bytes_used = pieces_used = reports_used = 0; }

  Bytes bytes;
  Span<Piece> pieces;
  Span<Report> reports;
  size_t bytes_used = 0;
  size_t pieces_used = 0;
  size_t reports_used = 0;
};

// Reads and parses sockets that are ready, each once.
class BatchReader {
 public:
  BatchReader(Ring& ring, const ChannelTable& channels) : ring_(ring), channels_(channels) {}

  struct Round {
    const Poller& poller;
    const Kernels& kernels;
    uint64_t horizon;
    Inbox& inbox;
  };

  // Serves `events` from the front, and declines those whose channels are not within the horizon.
  // False if there was no room for all.
  bool ReadAll(const Round& round, Span<Event> events);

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
    bool is_full = false;      // whether that may have stopped only for want of room
  };

  size_t LockSmallReads(const Round& round, Span<Event> events);
  void ServeTogether(const Round& round, Span<Event> events);
  void ServeAlone(const Round& round, Event& event);
  void Serve(const Round& round, Event& event, const Reading& reading);
  void ReadMore(Channel& channel, Reading& reading, size_t limit);

  Ring& ring_;
  const ChannelTable& channels_;
  std::array<std::array<uint8_t, kSlotSize>, Ring::kCapacity> slots_;
  std::array<uint8_t, kMaxRead> ciphertext_;
};

}  // namespace fleetws

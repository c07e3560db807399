#pragma once

// The layouts here are shared with src/engine/socket-io.ts.

#include <sys/uio.h>

#include <memory>
#include <vector>

#include "codec/bytes.h"
#include "io/channel.h"
#include "io/ring.h"

namespace fleetws {

// A run of staged bytes. The runs for one socket form a list.
struct Run {
  uint32_t start;
  uint32_t stop;
  uint32_t next;    // a later index, or 0 at the end of the list
  uint32_t shared;  // for JavaScript only
};

// While a batch is with I/O threads, `result` belongs to whoever holds the channel's lock.
struct Job {
  static constexpr int32_t kPending = INT32_MIN;

  uint32_t channel;
  uint32_t first_run;
  uint32_t is_last;  // whether to end the outgoing direction if all is taken; not with TLS
  int32_t result;    // kPending, and then the bytes that the kernel took, or a negated errno
};

// An outbox's memory.
struct Staging {
  static constexpr size_t kMaxRuns = 128 * 1024;

  uint8_t bytes[1024 * 1024];
  Run runs[kMaxRuns];
  Job jobs[kMaxRuns];
};

// Gives each socket its staged bytes in one non-blocking send.
class BatchSender {
 public:
  BatchSender(Ring& ring, const ChannelTable& channels) : ring_(ring), channels_(channels) {}

  // Does those of `jobs` that are pending, whose channels must be in the table. One whose runs are
  // wrong gets -EINVAL, and one whose channel is not within `horizon` gets -EAGAIN.
  void SendAll(Staging& staging, Span<Job> jobs, uint64_t horizon);

  // One non-blocking gathering send. Returns the number of bytes taken, or a negated errno. The
  // caller holds the channel's lock.
  int64_t SendVectors(Channel& channel, Span<iovec> vectors);

 private:
  // Memory that is handed out in order, and taken back all at once. It is touched only as needed.
  class Arena {
   public:
    Bytes Rest() { return {bytes_.get() + used_, kSize - used_}; }
    void Use(size_t size) { used_ += size; }
    void Clear() { used_ = 0; }

   private:
    static constexpr size_t kSize = sizeof(Staging::bytes);
    const std::unique_ptr<uint8_t[]> bytes_{new uint8_t[kSize]};
    size_t used_ = 0;
  };

  void Queue(Staging& staging, Job& job, size_t size, Channel& channel);
  void Dispatch();
  int64_t SendEncrypted(TlsSession& tls, int socket, Span<iovec> vectors);

  Ring& ring_;
  const ChannelTable& channels_;
  std::vector<Transfer> queued_;
  // The channel of each, which is held until its result is final.
  std::vector<Channel*> held_;
  // Lists of several runs are joined: the kernel is slower with many small vectors, and TLS would
  // make a record of each.
  Arena joined_;
  Arena ciphertext_;
};

}  // namespace fleetws

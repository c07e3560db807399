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

struct Job {
  uint32_t channel;
  uint32_t first_run;
  int32_t result;  // out: the number of bytes that the kernel took, or a negated errno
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
  BatchSender(Ring& ring, ChannelTable& channels) : ring_(ring), channels_(channels) {}

  // A job whose channel or runs are wrong gets -EINVAL.
  void SendAll(Staging& staging, size_t job_count);

 private:
  void Queue(Bytes staged, Span<const Run> runs, Job& job);
  void Dispatch();

  Ring& ring_;
  ChannelTable& channels_;
  std::vector<Transfer> queued_;
  // Lists of several runs are joined here: the kernel is slower with many small vectors.
  std::unique_ptr<uint8_t[]> joined_;
  size_t joined_size_ = 0;
};

// One non-blocking gathering send. Returns the number of bytes taken, or a negated errno.
int64_t SendVectors(int socket, Span<iovec> vectors);

}  // namespace fleetws

#include "io/batch_sender.h"

#include <sys/socket.h>

#include <cerrno>
#include <cstring>

namespace fleetws {
namespace {

// The size of the list that starts at `first`, or 0 if it is malformed. A list that repeats a
// shared frame can exceed all that is staged: it is cut before that, as if the kernel had taken no
// more.
size_t Measure(ConstBytes staged, Span<const Run> runs, uint32_t first) {
  size_t total = 0;
  for (uint32_t at = first; at < runs.size; at = runs[at].next) {
    const Run& run = runs[at];
    if (!staged.Holds(run.start, run.stop)) break;
    if (run.stop - run.start > staged.size - total) return total;
    total += run.stop - run.start;
    if (run.next == 0) return total;
    if (run.next <= at) break;
  }
  return 0;
}

}  // namespace

void BatchSender::SendAll(Staging& staging, size_t job_count) {
  const Bytes staged{staging.bytes, sizeof staging.bytes};
  const Span<const Run> runs{staging.runs, Staging::kMaxRuns};
  if (!joined_) joined_.reset(new uint8_t[staged.size]);
  for (Job& job : Span<Job>{staging.jobs, job_count}) {
    Queue(staged, runs, job);
    if (queued_.size() == Ring::kCapacity) Dispatch();
  }
  Dispatch();
}

void BatchSender::Queue(Bytes staged, Span<const Run> runs, Job& job) {
  const size_t size = Measure(staged, runs, job.first_run);
  const Channel* channel = channels_.Find(job.channel);
  if (size == 0 || !channel) {
    job.result = -EINVAL;
    return;
  }
  const Run* run = &runs[job.first_run];
  if (run->next == 0) {
    queued_.push_back({channel->socket, {staged.data + run->start, size}, &job.result});
    return;
  }
  if (staged.size - joined_size_ < size) Dispatch();
  queued_.push_back({channel->socket, {joined_.get() + joined_size_, size}, &job.result});
  for (const size_t stop = joined_size_ + size; joined_size_ < stop; run = &runs[run->next]) {
    std::memcpy(joined_.get() + joined_size_, staged.data + run->start, run->stop - run->start);
    joined_size_ += run->stop - run->start;
  }
}

void BatchSender::Dispatch() {
  ring_.Run(Direction::kSend, {queued_.data(), queued_.size()});
  queued_.clear();
  joined_size_ = 0;
}

int64_t SendVectors(int socket, Span<iovec> vectors) {
  msghdr message{};
  message.msg_iov = vectors.data;
  message.msg_iovlen = vectors.size;
  const ssize_t sent = sendmsg(socket, &message, MSG_DONTWAIT | MSG_NOSIGNAL);
  return sent < 0 ? FailureOf(errno) : sent;
}

}  // namespace fleetws

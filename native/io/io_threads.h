#pragma once

#include <uv.h>

#include <array>
#include <memory>
#include <mutex>
#include <vector>

#include "io/batch_reader.h"
#include "io/batch_sender.h"
#include "io/descriptor.h"
#include "io/poller.h"

namespace fleetws {

// Threads that send and read for one poller. They keep no state of any connection, and touch only
// channels and bytes. There is at most one batch of each direction, which they share in slices.
// Every method is for the event loop.
class IoThreads {
 public:
  // A thread is not woken for fewer than `min_slice` sockets.
  IoThreads(Poller& poller, const ChannelTable& channels, size_t limit, size_t min_slice);
  IoThreads(const IoThreads&) = delete;
  IoThreads& operator=(const IoThreads&) = delete;
  ~IoThreads();

  // An eventfd that becomes readable when a batch is done, or -1.
  int fd() const { return signal_.get(); }
  void ClearSignal();

  size_t limit() const { return limit_; }
  size_t count() const { return threads_.size(); }
  // A negated errno, once the system has refused a thread. No more are tried then.
  int failure() const { return failure_; }

  // Starts the threads that a batch of this size can use, and says whether there are any.
  bool StartFor(size_t size, bool uses_ring);
  // Lets them finish what is to be sent, and ends them for good.
  void Stop();

  // These give out a batch. There must be a thread, and the last batch of the direction must have
  // been collected. The memory is the threads' until then.
  void BeginSend(Staging& staging, size_t job_count);
  // One round of the poller, up to its Tidy, with an inbox for each thread up to the limit. It
  // starts no sooner than `pause` nanoseconds after the one before it did, or if it `is_first`,
  // from now.
  void BeginRead(Span<Inbox> inboxes, const Kernels& kernels, uint64_t pause, bool is_first);

  bool is_sending() const { return send_.is_out; }
  bool is_reading() const { return read_.is_out; }
  bool HasSent();
  bool HasRead();

  // Sends what no thread has begun, and waits for the rest.
  void HelpToSend(BatchSender& sender);
  void AwaitRead();

  // Only for a batch that is done. The second returns the batch's horizon.
  void CollectSend() { send_.is_out = false; }
  uint64_t CollectRead();

  // Keeps the threads from a job, unless one has done it. Either way, its result is then final.
  // False if there is no such job.
  bool TakeBack(size_t job);

 private:
  // What is not yet taken is [next, count). All but `is_out` is under the mutex.
  struct Batch {
    bool is_done() const { return next == count && busy == 0; }

    size_t next = 0;
    size_t count = 0;
    size_t busy = 0;
    uint64_t horizon = 0;
    bool is_out = false;
  };

  struct Thread;
  using Lock = std::unique_lock<std::mutex>;

  void Run(Thread& thread);
  void SendSlice(Lock& lock, BatchSender& sender);
  void AskPoller(Lock& lock);
  void ReadSlice(Lock& lock, BatchReader& reader, Inbox& inbox);
  size_t SliceOf(size_t count) const;
  template <typename T>
  Span<T> Take(Batch& batch, T* items);
  void Return(Lock& lock, Batch& batch);
  bool HasWork() const;
  uint64_t TimeUntilRound() const;

  Poller& poller_;
  const ChannelTable& channels_;
  const size_t limit_;
  const size_t min_slice_;
  const Descriptor signal_;
  std::vector<std::unique_ptr<Thread>> threads_;
  int failure_ = 0;

  std::mutex mutex_;
  // The C++ library's condition variable would need a newer system than the prebuilds do.
  uv_cond_t has_work_;
  uv_cond_t is_done_;
  bool stops_ = false;
  bool reads_first_ = false;
  Batch send_;
  Staging* staging_ = nullptr;
  Batch read_;
  Event* events_ = nullptr;  // null until a thread has asked the poller, which counts as one item
  uint64_t asked_at_ = 0;
  uint64_t pause_ = 0;
  Span<Inbox> inboxes_;
  Kernels kernels_{};
};

}  // namespace fleetws

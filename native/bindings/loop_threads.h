#pragma once

#include <functional>
#include <vector>

#include "bindings/addon.h"
#include "bindings/loop_watcher.h"
#include "io/io_threads.h"

namespace fleetws {

// Ties IoThreads to the event loop, which hears when a batch is done, and stops them as it ends.
class LoopThreads : public IoThreads {
 public:
  LoopThreads(napi_env env, Addon& addon, Poller& poller, size_t limit, size_t min_batch,
              std::function<void()> on_signal);
  ~LoopThreads();

  // Returns 0 or a negated errno.
  int Open();

  // Whether a batch of this size is for threads. It starts them if need be.
  bool Want(size_t size) { return size >= min_batch_ && StartFor(size, addon_.ring.status() == 0); }

  // The same for a round. A server that was held up for a moment finds one large round, and is soon
  // through with it. So a round must follow another large one, or be several times as large.
  bool WantRound(Span<const Event> events);

  // Each thread needs two, so that it can fill one while JavaScript goes through the other.
  void AddInbox(const Inbox& inbox) { inboxes_.push_back(inbox); }
  bool has_inboxes() const { return inboxes_.size() == 2 * limit(); }
  Span<const Inbox> inboxes() const { return {inboxes_.data(), inboxes_.size()}; }

  // False if no thread can be started.
  bool BeginRound(uint64_t pause, bool is_first);
  // Only when it is done.
  void CollectRound();

 private:
  static void StopWithLoop(void* self) { static_cast<LoopThreads*>(self)->Stop(); }

  const napi_env env_;
  Addon& addon_;
  const size_t min_batch_;
  LoopWatcher watcher_;
  std::vector<Inbox> inboxes_;
  bool uses_second_half_ = false;
  size_t last_round_ = 0;
};

}  // namespace fleetws

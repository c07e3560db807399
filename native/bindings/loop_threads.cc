#include "bindings/loop_threads.h"

#include <algorithm>
#include <cerrno>
#include <utility>

namespace fleetws {
namespace {

constexpr size_t kLoneRoundFactor = 8;

}  // namespace

LoopThreads::LoopThreads(napi_env env, Addon& addon, Poller& poller, size_t limit, size_t min_batch,
                         std::function<void()> on_signal)
    : IoThreads(poller, addon.channels, limit, min_batch),
      env_(env),
      addon_(addon),
      min_batch_(min_batch),
      watcher_(std::move(on_signal)) {
  // This runs before the channels and JavaScript's memory are freed.
  napi_add_env_cleanup_hook(env_, StopWithLoop, this);
}

LoopThreads::~LoopThreads() {
  napi_remove_env_cleanup_hook(env_, StopWithLoop, this);
  Stop();
}

int LoopThreads::Open() { return fd() < 0 ? -EMFILE : watcher_.Open(env_, fd()); }

bool LoopThreads::WantRound(Span<const Event> events) {
  const auto has_frames = [this](const Event& event) {
    return addon_.channels.At(event.channel()).kind == Channel::Kind::kFrames;
  };
  const size_t size =
      events.size < min_batch_ ? 0 : std::count_if(events.begin(), events.end(), has_frames);
  const bool follows_large = std::exchange(last_round_, size) >= min_batch_;
  return (follows_large || size > kLoneRoundFactor * (min_batch_ - 1)) && Want(size);
}

bool LoopThreads::BeginRound(uint64_t pause, bool is_first) {
  if (!Want(min_batch_)) return false;
  for (Inbox& inbox : inboxes_) inbox.Clear();
  uses_second_half_ = !uses_second_half_;
  BeginRead({inboxes_.data() + (uses_second_half_ ? limit() : 0), limit()}, addon_.kernels, pause,
            is_first);
  return true;
}

void LoopThreads::CollectRound() {
  const uint64_t horizon = CollectRead();
  if (addon_.channels.now() == horizon) return;
  for (const Inbox& inbox : inboxes_) {
    for (Report& report : Span<Report>{inbox.reports.data, inbox.reports_used}) {
      if (addon_.channels.At(report.channel).since > horizon) report.flags = Report::kStale;
    }
  }
}

}  // namespace fleetws

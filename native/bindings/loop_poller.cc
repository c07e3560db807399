// Plain Node-API, because node-addon-api aborts on calls that fail in a terminating worker.

#include "bindings/loop_poller.h"

#include <cerrno>
#include <utility>

namespace fleetws {
namespace {

// Moving a socket takes five system calls, which this many lone arrivals are likely to earn back.
constexpr uint8_t kLoneArrivals = 4;
constexpr size_t kMostAlone = 2;
// From here on, the second system call is shared so widely that a callback for each costs more.
constexpr size_t kCrowd = 32;

class HandleScope {
 public:
  explicit HandleScope(napi_env env) : env_(env) { napi_open_handle_scope(env, &scope_); }
  HandleScope(const HandleScope&) = delete;
  HandleScope& operator=(const HandleScope&) = delete;
  ~HandleScope() { napi_close_handle_scope(env_, scope_); }

 private:
  const napi_env env_;
  napi_handle_scope scope_ = nullptr;
};

}  // namespace

LoopPoller::LoopPoller(napi_env env, Addon& addon, const Tables& tables, bool watches_directly)
    : env_(env),
      addon_(addon),
      tables_(tables),
      watches_directly_(watches_directly),
      poller_(addon.ring, addon.channels) {}

LoopPoller::~LoopPoller() {
  if (context_) napi_async_destroy(env_, context_);
  for (const napi_ref reference : {resource_, object_, on_reports_, on_turn_end_}) {
    if (reference) napi_delete_reference(env_, reference);
  }
}

int LoopPoller::Open(std::unique_ptr<LoopPoller> self, napi_value object) {
  if (self->poller_.fd() < 0) return -errno;
  const auto finalize = [](napi_env, void* data, void*) { delete static_cast<LoopPoller*>(data); };
  if (!self->Remember(object, "onReports", &self->on_reports_) ||
      !self->Remember(object, "onTurnEnd", &self->on_turn_end_) ||
      napi_wrap(self->env_, object, self.get(), finalize, nullptr, &self->object_) != napi_ok) {
    return -EINVAL;
  }
  LoopPoller* owned = self.release();
  return owned->watcher_.Open(owned->env_, owned->poller_.fd());
}

bool LoopPoller::Add(uint32_t id, int socket, Channel::Kind kind) {
  if (!poller_.Add(id, socket, kind)) return false;
  napi_reference_ref(env_, object_, nullptr);
  return true;
}

bool LoopPoller::Modify(uint32_t id, uint32_t wants) {
  return WatchThroughEpoll(id) && poller_.Modify(id, wants);
}

void LoopPoller::Remove(uint32_t id) {
  watcher_.UnwatchSocket(id);
  poller_.Remove(id);
  napi_reference_unref(env_, object_, nullptr);
}

int LoopPoller::BeginDisown(uint32_t id) {
  // libuv opens no handle on a descriptor that it is watching.
  watcher_.UnwatchSocket(id);
  addon_.channels.BeginDisown(id);
  return addon_.channels.Find(id)->socket;
}

uint32_t LoopPoller::Poll(bool ask_epoll) {
  Poller::Round round{addon_.parsers, addon_.kernels, tables_.bytes, tables_.pieces,
                      tables_.reports};
  poller_.Poll(round, ask_epoll);
  if (watches_directly_) ChooseWatches({tables_.reports.data, round.reports_used});
  return static_cast<uint32_t>(round.reports_used);
}

void LoopPoller::OnSocketReadable(uint32_t id) {
  poller_.MarkReadable(id);
  watcher_.RequestAfterWait();
}

void LoopPoller::OnSocketFailed(uint32_t id) {
  // epoll reports it from here on, however many reads it takes to get to the error.
  if (!WatchThroughEpoll(id)) OnSocketReadable(id);
}

void LoopPoller::BeforeWait() {
  const HandleScope scope(env_);
  for (const uint32_t id : std::exchange(to_watch_directly_, {})) {
    const Channel* channel = addon_.channels.Find(id);
    // It may have been closed since, and its id given to a connection that has yet to arrive.
    if (!channel || channel->lone_arrivals != kLoneArrivals || channel->direct) continue;
    if (channel->wants != Poller::kWantRead || !LiveOwner()) continue;
    if (watcher_.WatchSocket(id, channel->socket)) poller_.Suspend(id);
  }
}

void LoopPoller::AfterWait() {
  if (poller_.HasMarked()) Serve(false);
}

void LoopPoller::Serve(bool ask_epoll) {
  const HandleScope scope(env_);
  const napi_value owner = LiveOwner();
  if (!owner || !(context_ || OpenContext())) return;
  const uint32_t count = Poll(ask_epoll);
  if (count == 0) return;
  Turn& turn = tables_.turn[0];
  turn.awake = 1;
  Call(owner, on_reports_, count);
  turn.awake = 0;
  if (std::exchange(turn.wants_end, 0)) Call(owner, on_turn_end_, 0);
}

void LoopPoller::ChooseWatches(Span<const Report> reports) {
  for (const Report& report : reports) {
    Channel& channel = *addon_.channels.Find(report.channel);
    if (channel.kind != Channel::Kind::kFrames) continue;
    if (reports.size >= kCrowd) {
      WatchThroughEpoll(report.channel);
    } else if (reports.size <= kMostAlone && !channel.direct &&
               ++channel.lone_arrivals == kLoneArrivals) {
      to_watch_directly_.push_back(report.channel);
      watcher_.RequestBeforeWait();
    }
  }
}

bool LoopPoller::WatchThroughEpoll(uint32_t id) {
  Channel& channel = *addon_.channels.Find(id);
  channel.lone_arrivals = 0;
  if (!channel.direct) return true;
  if (!poller_.Resume(id)) return false;
  watcher_.UnwatchSocket(id);
  return true;
}

// Null if it has been collected, or if the thread is ending.
napi_value LoopPoller::LiveOwner() {
  napi_value owner = nullptr;
  // The coercion changes nothing, but fails in a thread that may no longer run JavaScript.
  const bool live = napi_get_reference_value(env_, object_, &owner) == napi_ok && owner &&
                    napi_coerce_to_object(env_, owner, &owner) == napi_ok;
  return live ? owner : nullptr;
}

// Runs the ticks and microtasks that the callback queues, too.
void LoopPoller::Call(napi_value owner, napi_ref callback, uint32_t argument) {
  napi_value function = nullptr, number, error;
  if (napi_get_reference_value(env_, callback, &function) != napi_ok || !function ||
      napi_create_uint32(env_, argument, &number) != napi_ok ||
      napi_make_callback(env_, context_, owner, function, 1, &number, nullptr) == napi_ok) {
    return;
  }
  bool threw = false;
  napi_is_exception_pending(env_, &threw);
  if (threw && napi_get_and_clear_last_exception(env_, &error) == napi_ok) {
    napi_fatal_exception(env_, error);
  }
}

// Weakly, and so that a wake-up need not look it up by name.
bool LoopPoller::Remember(napi_value object, const char* name, napi_ref* reference) {
  napi_value callback;
  return napi_get_named_property(env_, object, name, &callback) == napi_ok &&
         napi_create_reference(env_, callback, 0, reference) == napi_ok;
}

// Made from the bare event loop, so that it inherits nobody's AsyncLocalStorage.
bool LoopPoller::OpenContext() {
  napi_value name, resource;
  return napi_create_string_utf8(env_, "FLEETWS_POLL", NAPI_AUTO_LENGTH, &name) == napi_ok &&
         napi_create_object(env_, &resource) == napi_ok &&
         napi_create_reference(env_, resource, 1, &resource_) == napi_ok &&
         napi_async_init(env_, resource, name, &context_) == napi_ok;
}

}  // namespace fleetws

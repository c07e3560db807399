// Plain Node-API, because node-addon-api aborts on calls that fail in a terminating worker.

#include "bindings/loop_poller.h"

#include <cerrno>
#include <mutex>
#include <utility>

namespace fleetws {
namespace {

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

LoopPoller::LoopPoller(napi_env env, Addon& addon, const Inbox& inbox, Turn& turn)
    : env_(env),
      addon_(addon),
      inbox_(inbox),
      turn_(turn),
      poller_(addon.channels),
      reader_(addon.ring, addon.channels) {}

LoopPoller::~LoopPoller() {
  if (context_) napi_async_destroy(env_, context_);
  for (const napi_ref reference :
       {resource_, object_, on_reports_, on_turn_end_, on_sent_, on_read_}) {
    if (reference) napi_delete_reference(env_, reference);
  }
}

LoopPoller* LoopPoller::Of(const Napi::CallbackInfo& info) {
  void* self = nullptr;
  napi_unwrap(info.Env(), info.This(), &self);
  return static_cast<LoopPoller*>(self);
}

int LoopPoller::Open(std::unique_ptr<LoopPoller> self, napi_value object) {
  if (const int error = self->poller_.Open()) return error;
  const auto finalize = [](napi_env, void* data, void*) { delete static_cast<LoopPoller*>(data); };
  if (!self->Remember(object, "onReports", &self->on_reports_) ||
      !self->Remember(object, "onTurnEnd", &self->on_turn_end_) ||
      napi_wrap(self->env_, object, self.get(), finalize, nullptr, &self->object_) != napi_ok) {
    return -EINVAL;
  }
  LoopPoller* owned = self.release();
  return owned->watcher_.Open(owned->env_, owned->poller_.fd());
}

int LoopPoller::OpenThreads(napi_value object, size_t limit, size_t min_batch, bool is_worker) {
  if (on_sent_ || !Remember(object, "onSent", &on_sent_) || !Remember(object, "onRead", &on_read_))
    return -EINVAL;
  auto threads = std::make_unique<LoopThreads>(env_, addon_, poller_, limit, min_batch,
                                               [this] { ServeThreads(); });
  if (const int error = threads->Open()) return error;
  threads_ = std::move(threads);
  duplicates_lent_ = is_worker;
  return 0;
}

void LoopPoller::Hold() {
  if (holds_++ == 0) napi_reference_ref(env_, object_, nullptr);
}

void LoopPoller::Release() {
  if (--holds_ == 0) napi_reference_unref(env_, object_, nullptr);
}

bool LoopPoller::Add(uint32_t id, Socket socket) {
  const std::lock_guard lock(addon_.channels.At(id).lock);
  if (!poller_.Add(id, std::move(socket))) return false;
  Hold();
  return true;
}

bool LoopPoller::Modify(uint32_t id, uint32_t wants) {
  const std::lock_guard lock(addon_.channels.At(id).lock);
  return poller_.Modify(id, wants);
}

std::optional<TlsRemainder> LoopPoller::Remove(uint32_t id) {
  Channel& channel = addon_.channels.At(id);
  const std::lock_guard lock(channel.lock);
  std::optional<TlsRemainder> remainder;
  if (channel.tls) remainder = channel.tls->TakeRemainder();
  poller_.Remove(id);
  Release();
  return remainder;
}

void LoopPoller::PrepareLent(Socket& socket) const {
  if (duplicates_lent_) socket.Duplicate();
}

int32_t LoopPoller::Poll() {
  if (threads_ && threads_->is_reading()) return 0;
  const Span<Event> events = poller_.Ready();
  return threads_ && threads_->WantRound(events) ? kForThreads : Read(events);
}

int32_t LoopPoller::FinishRound() { return Read(poller_.Declined()); }

int32_t LoopPoller::Read(Span<Event> events) {
  inbox_.Clear();
  reader_.ReadAll({poller_, addon_.kernels, Channel::kNoHorizon, inbox_}, events);
  poller_.Tidy();
  return static_cast<int32_t>(inbox_.reports_used);
}

void LoopPoller::Serve() {
  const HandleScope scope(env_);
  const napi_value on_reports = IfLive(on_reports_);
  if (!on_reports || !(context_ || OpenContext())) return;
  const int32_t count = Poll();
  if (count == 0) return;
  turn_.awake = 1;
  Call(on_reports, count);
  EndTurn();
}

// The callbacks of sends, which are ticks, run before the answers to those sends are delivered.
void LoopPoller::ServeThreads() {
  const HandleScope scope(env_);
  threads_->ClearSignal();
  if (!IfLive(on_read_) || !(context_ || OpenContext())) return;
  turn_.awake = 1;
  if (threads_->HasSent()) Call(IfLive(on_sent_));
  if (threads_->HasRead()) Call(IfLive(on_read_));
  EndTurn();
}

void LoopPoller::EndTurn() {
  turn_.awake = 0;
  if (std::exchange(turn_.wants_end, 0)) Call(IfLive(on_turn_end_));
}

// Null if it has been collected, or if the thread is ending.
napi_value LoopPoller::IfLive(napi_ref callback) {
  napi_value function = nullptr;
  bool same;
  // The comparison fails in a thread that may no longer run JavaScript.
  const bool live = napi_get_reference_value(env_, callback, &function) == napi_ok && function &&
                    napi_strict_equals(env_, function, function, &same) == napi_ok;
  return live ? function : nullptr;
}

// Runs the ticks and microtasks that the callback queues, too.
void LoopPoller::Call(napi_value function, int32_t argument) {
  napi_value number, error;
  if (!function || napi_create_int32(env_, argument, &number) != napi_ok ||
      napi_make_callback(env_, context_, function, function, 1, &number, nullptr) == napi_ok) {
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

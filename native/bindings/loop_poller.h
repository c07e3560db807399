#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "bindings/addon.h"
#include "bindings/loop_threads.h"
#include "bindings/loop_watcher.h"
#include "io/batch_reader.h"
#include "io/poller.h"

namespace fleetws {

// Shared with src/engine/socket-io.ts.
struct Turn {
  int32_t awake;
  int32_t wants_end;
};

// Ties a Poller to the event loop. It calls into JavaScript only between native operations, and
// touches no socket once its thread may no longer run JavaScript.
//
// It belongs to a JavaScript object, which it holds only while it watches a socket or has a batch
// out. A test runner that loads fleetws afresh for each file can therefore collect the old copies.
// That object holds the callbacks and the arrays.
class LoopPoller {
 public:
  // What Poll returns for a round that is for I/O threads.
  static constexpr int32_t kForThreads = -1;

  LoopPoller(napi_env env, Addon& addon, const Inbox& inbox, Turn& turn);
  LoopPoller(const LoopPoller&) = delete;
  LoopPoller& operator=(const LoopPoller&) = delete;
  ~LoopPoller();

  // The receiver of a call. V8 lets no other kind of object be one. Null before `open`, and from
  // the moment that another thread terminates this one.
  static LoopPoller* Of(const Napi::CallbackInfo& info);

  // Makes `object` the owner of `self`. Returns 0 or a negated errno.
  static int Open(std::unique_ptr<LoopPoller> self, napi_value object);
  // Before any socket is watched, and once. Returns the same.
  int OpenThreads(napi_value object, size_t limit, size_t min_batch, bool is_worker);
  LoopThreads* threads() const { return threads_.get(); }

  void KeepAlive(bool keep) { watcher_.KeepAlive(keep); }
  void SetWakes(bool wakes) { watcher_.SetWakes(wakes); }
  // Counts a reason for the JavaScript object to stay.
  void Hold();
  void Release();

  // As on Poller, but they take the channel's lock.
  bool Add(uint32_t id, Socket socket);
  bool Modify(uint32_t id, uint32_t wants);
  std::optional<TlsRemainder> Remove(uint32_t id);
  // For a socket that a handle owns, or is about to.
  void PrepareLent(Socket& socket) const;

  // Does a round, and returns the number of reports.
  int32_t Poll();
  // Ends a round of the threads with what they have declined, and returns the same.
  int32_t FinishRound();

 private:
  int32_t Read(Span<Event> events);
  void Serve();
  void ServeThreads();
  void EndTurn();
  napi_value IfLive(napi_ref callback);
  void Call(napi_value function, int32_t argument = 0);
  bool Remember(napi_value object, const char* name, napi_ref* reference);
  bool OpenContext();

  const napi_env env_;
  Addon& addon_;
  Inbox inbox_;
  Turn& turn_;
  Poller poller_;
  BatchReader reader_;
  LoopWatcher watcher_{[this] { Serve(); }};
  std::unique_ptr<LoopThreads> threads_;
  bool duplicates_lent_ = false;
  size_t holds_ = 0;
  napi_ref object_ = nullptr;
  napi_ref on_reports_ = nullptr;
  napi_ref on_turn_end_ = nullptr;
  napi_ref on_sent_ = nullptr;
  napi_ref on_read_ = nullptr;
  napi_ref resource_ = nullptr;
  napi_async_context context_ = nullptr;
};

template <Napi::Value (*function)(const Napi::CallbackInfo&)>
napi_property_descriptor Method(Addon* addon, const char* name) {
  const auto call = [](napi_env env, napi_callback_info info) -> napi_value {
    return function(Napi::CallbackInfo(env, info));
  };
  return {name, nullptr, call, nullptr, nullptr, nullptr, napi_default, addon};
}

// The Poller class's methods for I/O threads.
std::vector<napi_property_descriptor> ThreadMethods(Addon* addon);

}  // namespace fleetws

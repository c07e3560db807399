#pragma once

#include <vector>

#include "bindings/addon.h"
#include "bindings/loop_watcher.h"
#include "io/poller.h"

namespace fleetws {

// Shared with src/engine/socket-io.ts.
struct Turn {
  int32_t awake;
  int32_t wants_end;
};

// The arrays that a poller fills.
struct Tables {
  Bytes bytes;
  Span<Piece> pieces;
  Span<Report> reports;
  Span<Turn> turn;
};

// Ties a Poller to the event loop. It calls into JavaScript only between native operations, and
// touches no socket once its thread may no longer run JavaScript.
//
// It belongs to a JavaScript object, which it holds only while it watches a socket. A test runner
// that loads fleetws afresh for each file can therefore collect the old copies. That object holds
// the callbacks and the tables.
//
// A wake-up through the poller's epoll takes a second system call, to learn which socket is ready.
// That is a tenth of the cost of a lone message. So a socket that keeps arriving alone is watched
// by the loop directly, until it arrives in a crowd or has to wait for anything but input.
class LoopPoller final : LoopWatcher::Listener {
 public:
  LoopPoller(napi_env env, Addon& addon, const Tables& tables, bool watches_directly);
  LoopPoller(const LoopPoller&) = delete;
  LoopPoller& operator=(const LoopPoller&) = delete;
  ~LoopPoller();

  // Makes `object` the owner of `self`. Returns 0 or a negated errno.
  static int Open(std::unique_ptr<LoopPoller> self, napi_value object);

  void KeepAlive(bool keep) { watcher_.KeepAlive(keep); }
  void SetWakes(bool wakes) { watcher_.SetWakes(wakes); }

  // As on Poller.
  bool Add(uint32_t id, int socket, Channel::Kind kind);
  bool Modify(uint32_t id, uint32_t wants);
  void Remove(uint32_t id);
  // Returns the descriptor, ready for a libuv handle to take. Modify must follow.
  int BeginDisown(uint32_t id);
  // Returns the number of reports.
  uint32_t Poll(bool ask_epoll);

 private:
  void OnEpollReadable() override { Serve(true); }
  void OnSocketReadable(uint32_t id) override;
  void OnSocketFailed(uint32_t id) override;
  void BeforeWait() override;
  void AfterWait() override;

  void Serve(bool ask_epoll);
  void ChooseWatches(Span<const Report> reports);
  bool WatchThroughEpoll(uint32_t id);
  napi_value LiveOwner();
  void Call(napi_value owner, napi_ref callback, uint32_t argument);
  bool Remember(napi_value object, const char* name, napi_ref* reference);
  bool OpenContext();

  const napi_env env_;
  Addon& addon_;
  const Tables tables_;
  const bool watches_directly_;
  Poller poller_;
  LoopWatcher watcher_{*this};
  std::vector<uint32_t> to_watch_directly_;
  napi_ref object_ = nullptr;
  napi_ref on_reports_ = nullptr;
  napi_ref on_turn_end_ = nullptr;
  napi_ref resource_ = nullptr;
  napi_async_context context_ = nullptr;
};

}  // namespace fleetws

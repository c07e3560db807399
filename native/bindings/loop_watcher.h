#pragma once

#include <node_api.h>
#include <uv.h>

#include <cstdint>
#include <vector>

namespace fleetws {

// A poller's handles on the event loop: one for its epoll descriptor, and one for each socket that
// the loop watches directly. They are closed when this is destroyed, or else with the thread. They
// keep no process alive unless told to.
class LoopWatcher {
 public:
  class Listener {
   public:
    virtual void OnEpollReadable() = 0;
    virtual void OnSocketReadable(uint32_t channel) = 0;
    // The socket has an error, and the loop no longer watches it.
    virtual void OnSocketFailed(uint32_t channel) = 0;
    // Each comes once after its Request: just before the loop waits for I/O, and just after.
    virtual void BeforeWait() = 0;
    virtual void AfterWait() = 0;

   protected:
    ~Listener() = default;
  };

  explicit LoopWatcher(Listener& listener) : listener_(listener) {}
  LoopWatcher(const LoopWatcher&) = delete;
  LoopWatcher& operator=(const LoopWatcher&) = delete;
  ~LoopWatcher() { Close(); }

  // Returns 0 or a negated errno. `epoll` must stay open for as long as this object exists.
  int Open(napi_env env, int epoll);
  void KeepAlive(bool keep);
  void SetWakes(bool wakes);
  void RequestBeforeWait();
  void RequestAfterWait();

  // Only from BeforeWait: libuv aborts if the socket is closed before it has told the kernel, and a
  // thread that is stopped closes its sockets without asking.
  bool WatchSocket(uint32_t channel, int socket);
  void UnwatchSocket(uint32_t channel);

 private:
  struct Handles;
  struct SocketHandle;

  static void OnThreadExit(napi_async_cleanup_hook_handle, void* data);
  static void OnSocketEvent(uv_poll_t* poll, int status, int events);
  void Close();

  Listener& listener_;
  Handles* handles_ = nullptr;
  std::vector<SocketHandle*> sockets_;  // by channel
};

}  // namespace fleetws

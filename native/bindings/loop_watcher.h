#pragma once

#include <node_api.h>

#include <functional>
#include <memory>

namespace fleetws {

// Has the event loop watch a descriptor, until this is destroyed or the thread ends. It keeps no
// process alive unless told to.
class LoopWatcher {
 public:
  explicit LoopWatcher(std::function<void()> on_readable);
  LoopWatcher(const LoopWatcher&) = delete;
  LoopWatcher& operator=(const LoopWatcher&) = delete;
  ~LoopWatcher();

  // Returns 0 or a negated errno. `fd` must stay open for as long as this object exists.
  int Open(napi_env env, int fd);
  void KeepAlive(bool keep);
  void SetWakes(bool wakes);

 private:
  struct Handle;
  struct Gate;

  void Listen(bool listens);
  void OpenGate();
  void Close();

  const std::function<void()> on_readable_;
  napi_env env_ = nullptr;
  int fd_ = -1;
  Handle* handle_ = nullptr;
  std::unique_ptr<Gate> gate_;
};

}  // namespace fleetws

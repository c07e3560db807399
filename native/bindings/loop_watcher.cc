#include "bindings/loop_watcher.h"

#include <sys/epoll.h>
#include <uv.h>

#include <cerrno>
#include <memory>
#include <utility>

#include "io/descriptor.h"

namespace fleetws {

// libuv closes a handle asynchronously, so this outlives its owner and frees itself. The thread
// waits for that.
struct LoopWatcher::Handle {
  uv_handle_t* base() { return reinterpret_cast<uv_handle_t*>(&poll); }

  uv_poll_t poll{};
  LoopWatcher* owner = nullptr;
  napi_async_cleanup_hook_handle cleanup = nullptr;
};

// To change what it waits for, libuv removes a descriptor and adds it again. If that is an epoll
// descriptor, the kernel then visits every socket in it. So from the first change on, the event
// loop watches a second one instead, which holds only the first and can be changed in place.
struct LoopWatcher::Gate {
  explicit Gate(std::function<void()> on_readable) : watcher(std::move(on_readable)) {}

  bool Control(int operation, int fd, bool wakes) const {
    epoll_event event{wakes ? uint32_t{EPOLLIN} : 0, {}};
    return epoll_ctl(epoll.get(), operation, fd, &event) == 0;
  }

  const Descriptor epoll{epoll_create1(EPOLL_CLOEXEC)};
  LoopWatcher watcher;
};

LoopWatcher::LoopWatcher(std::function<void()> on_readable)
    : on_readable_(std::move(on_readable)) {}

LoopWatcher::~LoopWatcher() { Close(); }

int LoopWatcher::Open(napi_env env, int fd) {
  env_ = env;
  fd_ = fd;
  uv_loop_t* loop = nullptr;
  if (napi_get_uv_event_loop(env, &loop) != napi_ok) return -EINVAL;
  auto handle = std::make_unique<Handle>();
  if (const int error = uv_poll_init(loop, &handle->poll, fd)) return error;
  handle_ = handle.release();
  handle_->poll.data = handle_;
  handle_->owner = this;
  const auto on_thread_exit = [](napi_async_cleanup_hook_handle, void* data) {
    if (LoopWatcher* owner = static_cast<Handle*>(data)->owner) owner->Close();
  };
  napi_add_async_cleanup_hook(env, on_thread_exit, handle_, &handle_->cleanup);
  KeepAlive(false);
  Listen(true);
  return 0;
}

void LoopWatcher::KeepAlive(bool keep) {
  if (handle_) keep ? uv_ref(handle_->base()) : uv_unref(handle_->base());
}

void LoopWatcher::SetWakes(bool wakes) {
  if (!handle_) return;
  if (!gate_) OpenGate();
  if (!gate_) return Listen(wakes);
  gate_->Control(EPOLL_CTL_MOD, fd_, wakes);
}

void LoopWatcher::OpenGate() {
  auto gate = std::make_unique<Gate>(on_readable_);
  if (!gate->Control(EPOLL_CTL_ADD, fd_, false) || gate->watcher.Open(env_, gate->epoll.get()) != 0)
    return;
  gate_ = std::move(gate);
  Listen(false);
}

void LoopWatcher::Listen(bool listens) {
  // A stopped handle would no longer keep the process alive. So one that must not wake waits for
  // an event that an epoll descriptor never has.
  uv_poll_start(
      &handle_->poll, listens ? UV_READABLE : UV_PRIORITIZED,
      [](uv_poll_t* poll, int, int) { static_cast<Handle*>(poll->data)->owner->on_readable_(); });
}

void LoopWatcher::Close() {
  if (!handle_) return;
  handle_->owner = nullptr;
  uv_close(std::exchange(handle_, nullptr)->base(), [](uv_handle_t* base) {
    const std::unique_ptr<Handle> closed(static_cast<Handle*>(base->data));
    napi_remove_async_cleanup_hook(closed->cleanup);
  });
}

}  // namespace fleetws

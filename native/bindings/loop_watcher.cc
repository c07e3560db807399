#include "bindings/loop_watcher.h"

#include <cerrno>
#include <memory>
#include <utility>

namespace fleetws {
namespace {

template <typename Handle>
uv_handle_t* Base(Handle& handle) {
  return reinterpret_cast<uv_handle_t*>(&handle);
}

}  // namespace

// libuv closes handles asynchronously, so these outlive their owner and free themselves. The thread
// waits for that.
struct LoopWatcher::Handles {
  template <typename Handle>
  static Handles& Of(Handle* handle) {
    return *static_cast<Handles*>(handle->data);
  }

  template <typename Handle>
  void Count(Handle& handle) {
    handle.data = this;
    uv_unref(Base(handle));
    open++;
  }

  static void OnClosed(uv_handle_t* handle) {
    if (--Of(handle).open > 0) return;
    const std::unique_ptr<Handles> closed(&Of(handle));
    napi_remove_async_cleanup_hook(closed->cleanup);
  }

  uv_poll_t epoll{};
  uv_prepare_t before{};
  uv_check_t after{};
  LoopWatcher* owner = nullptr;
  napi_async_cleanup_hook_handle cleanup = nullptr;
  size_t open = 0;
};

struct LoopWatcher::SocketHandle {
  uv_poll_t poll;  // first, so that a pointer to it is one to this
  uint32_t channel;
};

int LoopWatcher::Open(napi_env env, int epoll) {
  uv_loop_t* loop = nullptr;
  if (napi_get_uv_event_loop(env, &loop) != napi_ok) return -EINVAL;
  auto handles = std::make_unique<Handles>();
  if (const int error = uv_poll_init(loop, &handles->epoll, epoll)) return error;
  handles_ = handles.release();
  handles_->owner = this;
  uv_prepare_init(loop, &handles_->before);
  uv_check_init(loop, &handles_->after);
  handles_->Count(handles_->epoll);
  handles_->Count(handles_->before);
  handles_->Count(handles_->after);
  napi_add_async_cleanup_hook(env, OnThreadExit, handles_, &handles_->cleanup);
  SetWakes(true);
  return 0;
}

void LoopWatcher::KeepAlive(bool keep) {
  if (handles_) keep ? uv_ref(Base(handles_->epoll)) : uv_unref(Base(handles_->epoll));
}

void LoopWatcher::SetWakes(bool wakes) {
  if (!handles_) return;
  // A stopped handle would no longer keep the process alive. So one that must not wake waits for
  // an event that an epoll descriptor never has.
  uv_poll_start(
      &handles_->epoll, wakes ? UV_READABLE : UV_PRIORITIZED,
      [](uv_poll_t* poll, int, int) { Handles::Of(poll).owner->listener_.OnEpollReadable(); });
}

void LoopWatcher::RequestBeforeWait() {
  if (!handles_) return;
  uv_prepare_start(&handles_->before, [](uv_prepare_t* prepare) {
    uv_prepare_stop(prepare);
    Handles::Of(prepare).owner->listener_.BeforeWait();
  });
}

void LoopWatcher::RequestAfterWait() {
  if (!handles_) return;
  uv_check_start(&handles_->after, [](uv_check_t* check) {
    uv_check_stop(check);
    Handles::Of(check).owner->listener_.AfterWait();
  });
}

bool LoopWatcher::WatchSocket(uint32_t channel, int socket) {
  if (!handles_) return false;
  auto handle = std::make_unique<SocketHandle>();
  if (uv_poll_init(handles_->epoll.loop, &handle->poll, socket) != 0) return false;
  handle->channel = channel;
  handles_->Count(handle->poll);
  uv_poll_start(&handle->poll, UV_READABLE, OnSocketEvent);
  if (channel >= sockets_.size()) sockets_.resize(size_t{channel} + 1);
  sockets_[channel] = handle.release();
  return true;
}

void LoopWatcher::UnwatchSocket(uint32_t channel) {
  if (channel >= sockets_.size() || !sockets_[channel]) return;
  uv_close(Base(std::exchange(sockets_[channel], nullptr)->poll), [](uv_handle_t* handle) {
    const std::unique_ptr<SocketHandle> closed(reinterpret_cast<SocketHandle*>(handle));
    Handles::OnClosed(handle);
  });
}

void LoopWatcher::OnSocketEvent(uv_poll_t* poll, int status, int) {
  Listener& listener = Handles::Of(poll).owner->listener_;
  const uint32_t channel = reinterpret_cast<SocketHandle*>(poll)->channel;
  status < 0 ? listener.OnSocketFailed(channel) : listener.OnSocketReadable(channel);
}

void LoopWatcher::OnThreadExit(napi_async_cleanup_hook_handle, void* data) {
  if (LoopWatcher* owner = static_cast<Handles*>(data)->owner) owner->Close();
}

void LoopWatcher::Close() {
  if (!handles_) return;
  for (uint32_t channel = 0; channel < sockets_.size(); channel++) UnwatchSocket(channel);
  handles_->owner = nullptr;
  uv_close(Base(handles_->epoll), Handles::OnClosed);
  uv_close(Base(handles_->before), Handles::OnClosed);
  uv_close(Base(handles_->after), Handles::OnClosed);
  handles_ = nullptr;
}

}  // namespace fleetws

#pragma once

#include <node_api.h>
#include <uv.h>

#include <cerrno>
#include <memory>

namespace fleetws {

// Has the event loop call back while a descriptor is readable, until this is destroyed or the
// thread ends. It keeps no process alive unless told to.
class LoopWatcher {
 public:
  using Callback = void (*)(void* context);

  LoopWatcher() = default;
  LoopWatcher(const LoopWatcher&) = delete;
  LoopWatcher& operator=(const LoopWatcher&) = delete;
  ~LoopWatcher() { Close(); }

  // Returns 0 or a negated errno. `fd` must stay open for as long as this object exists.
  int Open(napi_env env, int fd, Callback callback, void* context) {
    uv_loop_t* loop = nullptr;
    if (napi_get_uv_event_loop(env, &loop) != napi_ok) return -EINVAL;
    auto handle = std::make_unique<Handle>(Handle{{}, this, callback, context, nullptr});
    if (const int error = uv_poll_init(loop, &handle->poll, fd)) return error;
    handle_ = handle.release();
    handle_->poll.data = handle_;
    KeepAlive(false);
    napi_add_async_cleanup_hook(env, OnThreadExit, handle_, &handle_->cleanup);
    return uv_poll_start(&handle_->poll, UV_READABLE, [](uv_poll_t* poll, int, int) {
      const Handle& ready = *static_cast<Handle*>(poll->data);
      ready.callback(ready.context);
    });
  }

  void KeepAlive(bool keep) {
    if (handle_) keep ? uv_ref(handle_->base()) : uv_unref(handle_->base());
  }

 private:
  // libuv closes handles asynchronously, so this part outlives its owner and frees itself.
  struct Handle {
    uv_poll_t poll;
    LoopWatcher* owner;
    Callback callback;
    void* context;
    napi_async_cleanup_hook_handle cleanup;

    uv_handle_t* base() { return reinterpret_cast<uv_handle_t*>(&poll); }
  };

  static void OnThreadExit(napi_async_cleanup_hook_handle, void* data) {
    if (LoopWatcher* owner = static_cast<Handle*>(data)->owner) owner->Close();
  }

  void Close() {
    if (!handle_) return;
    handle_->owner = nullptr;
    uv_close(handle_->base(), [](uv_handle_t* base) {
      const std::unique_ptr<Handle> closed(static_cast<Handle*>(base->data));
      napi_remove_async_cleanup_hook(closed->cleanup);
    });
    handle_ = nullptr;
  }

  Handle* handle_ = nullptr;
};

}  // namespace fleetws

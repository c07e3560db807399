// A Poller for JavaScript, tied to the event loop. src/engine/socket-io.ts has the signatures.

#include "io/poller.h"

#include <cerrno>
#include <iterator>

#include "bindings/addon.h"
#include "bindings/loop_watcher.h"

namespace fleetws {
namespace {

using Napi::CallbackInfo;
using Napi::Value;

// Its one call into JavaScript only says that there is work; all else is JavaScript calling in. So
// no user code ever runs in the middle of a native operation, and no socket is touched once a
// thread may no longer run JavaScript.
//
// It belongs to a JavaScript object, which it holds only while it watches a socket. A test runner
// that loads fleetws afresh for each file can therefore collect the old copies.
class LoopPoller {
 public:
  LoopPoller(napi_env env, Addon& addon) : poller(addon.ring, addon.channels), env_(env) {}
  LoopPoller(const LoopPoller&) = delete;
  LoopPoller& operator=(const LoopPoller&) = delete;

  ~LoopPoller() {
    if (context_) napi_async_destroy(env_, context_);
    if (resource_) napi_delete_reference(env_, resource_);
    if (object_) napi_delete_reference(env_, object_);
  }

  // Makes `object` the owner. Returns 0 or a negated errno.
  static int Open(napi_env env, Addon& addon, napi_value object) {
    auto owned = std::make_unique<LoopPoller>(env, addon);
    if (owned->poller.fd() < 0) return -errno;
    const auto finalize = [](napi_env, void* data, void*) {
      delete static_cast<LoopPoller*>(data);
    };
    if (napi_wrap(env, object, owned.get(), finalize, nullptr, &owned->object_) != napi_ok) {
      return -EINVAL;
    }
    LoopPoller* self = owned.release();
    const auto on_readable = [](void* data) { static_cast<LoopPoller*>(data)->CallJavaScript(); };
    return self->watcher.Open(env, self->poller.fd(), on_readable, self);
  }

  void Hold() { napi_reference_ref(env_, object_, nullptr); }
  void Release() { napi_reference_unref(env_, object_, nullptr); }

  Poller poller;
  LoopWatcher watcher;

 private:
  // Plain Node-API, because node-addon-api aborts on calls that fail in a terminating worker.
  void CallJavaScript() {
    napi_handle_scope scope;
    if (napi_open_handle_scope(env_, &scope) != napi_ok) return;
    napi_value receiver = nullptr, callback, error;
    if (napi_get_reference_value(env_, object_, &receiver) == napi_ok && receiver &&
        napi_get_named_property(env_, receiver, "onReady", &callback) == napi_ok &&
        (context_ || OpenContext()) &&
        napi_make_callback(env_, context_, receiver, callback, 0, nullptr, nullptr) != napi_ok) {
      bool threw = false;
      napi_is_exception_pending(env_, &threw);
      if (threw && napi_get_and_clear_last_exception(env_, &error) == napi_ok) {
        napi_fatal_exception(env_, error);
      }
    }
    napi_close_handle_scope(env_, scope);
  }

  // Made from the bare event loop, so that it inherits nobody's AsyncLocalStorage.
  bool OpenContext() {
    napi_value name, resource;
    // napi_async_init runs async hooks even in a thread that is ending, where that is fatal. The
    // coercion changes nothing, but fails there.
    return napi_create_string_utf8(env_, "FLEETWS_POLL", NAPI_AUTO_LENGTH, &name) == napi_ok &&
           napi_create_object(env_, &resource) == napi_ok &&
           napi_coerce_to_object(env_, resource, &resource) == napi_ok &&
           napi_create_reference(env_, resource, 1, &resource_) == napi_ok &&
           napi_async_init(env_, resource, name, &context_) == napi_ok;
  }

  const napi_env env_;
  napi_ref object_ = nullptr;
  napi_ref resource_ = nullptr;
  napi_async_context context_ = nullptr;
};

// Null before `open`. V8 lets no other kind of object be the receiver.
LoopPoller* Receiver(const CallbackInfo& info) {
  void* self = nullptr;
  napi_unwrap(info.Env(), info.This(), &self);
  return static_cast<LoopPoller*>(self);
}

Value Open(const CallbackInfo& info) {
  Arguments args(info);
  if (!args.Check(!Receiver(info))) return {};
  return NumberOf(info, LoopPoller::Open(info.Env(), args.addon(), info.This()));
}

Value KeepAlive(const CallbackInfo& info) {
  Arguments args(info);
  LoopPoller* self = Receiver(info);
  const bool keep = args.Int(0) != 0;
  if (args.Check(self)) self->watcher.KeepAlive(keep);
  return {};
}

Value Watch(const CallbackInfo& info) {
  Arguments args(info);
  Addon& addon = args.addon();
  LoopPoller* self = Receiver(info);
  const uint32_t id = args.Uint(0);
  const int socket = args.Int(1);
  if (!args.Check(self && addon.parsers.Find(id) && !addon.channels.Find(id))) return {};
  const bool added = self->poller.Add(id, socket);
  if (added) self->Hold();
  return Napi::Boolean::New(info.Env(), added);
}

Value Rewatch(const CallbackInfo& info) {
  Arguments args(info);
  LoopPoller* self = Receiver(info);
  const uint32_t wants = args.Uint(1);
  if (!args.Check(self && args.ChannelAt(0))) return {};
  return Napi::Boolean::New(info.Env(), self->poller.Modify(args.Uint(0), wants));
}

Value Unwatch(const CallbackInfo& info) {
  Arguments args(info);
  LoopPoller* self = Receiver(info);
  if (!args.Check(self && args.ChannelAt(0))) return {};
  self->poller.Remove(args.Uint(0));
  self->Release();
  return {};
}

Value AdoptCopy(const CallbackInfo& info) {
  Arguments args(info);
  LoopPoller* self = Receiver(info);
  if (!args.Check(self && args.ChannelAt(0))) return {};
  return Napi::Boolean::New(info.Env(), self->poller.AdoptCopy(args.Uint(0)));
}

Value Poll(const CallbackInfo& info) {
  Arguments args(info);
  Addon& addon = args.addon();
  LoopPoller* self = Receiver(info);
  Poller::Round round{addon.parsers, addon.kernels, args.BytesAt(0), args.RecordsAt<Piece>(1),
                      args.RecordsAt<Report>(2)};
  if (!args.Check(self && round.bytes.size <= INT32_MAX && round.Sound())) return {};
  self->poller.Poll(round);
  return NumberOf(info, static_cast<double>(round.reports_used));
}

template <Value (*function)(const CallbackInfo&)>
napi_property_descriptor Method(Addon* addon, const char* name) {
  const auto call = [](napi_env env, napi_callback_info info) -> napi_value {
    return function(CallbackInfo(env, info));
  };
  return {name, nullptr, call, nullptr, nullptr, nullptr, napi_default, addon};
}

}  // namespace

void ExportPoller(Napi::Object exports, Addon* addon) {
  const napi_property_descriptor methods[] = {
      Method<Open>(addon, "open"),       Method<KeepAlive>(addon, "keepAlive"),
      Method<Watch>(addon, "watch"),     Method<Rewatch>(addon, "rewatch"),
      Method<Unwatch>(addon, "unwatch"), Method<AdoptCopy>(addon, "adoptCopy"),
      Method<Poll>(addon, "poll"),
  };
  const auto construct = [](napi_env, napi_callback_info) -> napi_value { return nullptr; };
  napi_value constructor;
  if (napi_define_class(exports.Env(), "Poller", NAPI_AUTO_LENGTH, construct, nullptr,
                        std::size(methods), methods, &constructor) == napi_ok) {
    exports.Set("Poller", constructor);
  }
}

}  // namespace fleetws

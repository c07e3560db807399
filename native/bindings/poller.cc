// The Poller class for JavaScript. src/engine/socket-io.ts has the signatures.

#include <mutex>

#include "bindings/loop_poller.h"

namespace fleetws {
namespace {

using Napi::CallbackInfo;
using Napi::Value;

Value Open(const CallbackInfo& info) {
  Arguments args(info);
  const Inbox inbox = args.InboxAt(0);
  const Span<Turn> turn = args.RecordsAt<Turn>(3);
  if (!args.Check(!LoopPoller::Of(info) && turn.size == 1)) return {};
  auto poller = std::make_unique<LoopPoller>(info.Env(), args.addon(), inbox, turn[0]);
  return NumberOf(info, LoopPoller::Open(std::move(poller), info.This()));
}

Value SetWakes(const CallbackInfo& info) {
  Arguments args(info);
  LoopPoller* self = LoopPoller::Of(info);
  const bool wakes = args.Int(0) != 0;
  if (args.Check(self)) self->SetWakes(wakes);
  return {};
}

Value KeepAlive(const CallbackInfo& info) {
  Arguments args(info);
  LoopPoller* self = LoopPoller::Of(info);
  const bool keep = args.Int(0) != 0;
  if (args.Check(self)) self->KeepAlive(keep);
  return {};
}

Value Watch(const CallbackInfo& info) {
  Arguments args(info);
  LoopPoller* self = LoopPoller::Of(info);
  Socket socket = Socket::Lent(args.Int(1));
  if (!args.Check(self && args.UnwatchedAt(0))) return {};
  self->PrepareLent(socket);
  return Napi::Boolean::New(info.Env(), self->Add(args.Uint(0), std::move(socket)));
}

Value Rewatch(const CallbackInfo& info) {
  Arguments args(info);
  LoopPoller* self = LoopPoller::Of(info);
  const uint32_t wants = args.Uint(1);
  if (!args.Check(self && args.WatchedAt(0))) return {};
  return Napi::Boolean::New(info.Env(), self->Modify(args.Uint(0), wants));
}

Value Unwatch(const CallbackInfo& info) {
  Arguments args(info);
  LoopPoller* self = LoopPoller::Of(info);
  if (!args.Check(self && args.WatchedAt(0))) return {};
  const std::optional<TlsRemainder> remainder = self->Remove(args.Uint(0));
  if (!remainder) return {};
  Napi::Object left = Napi::Object::New(info.Env());
  left.Set("encryptedAhead", static_cast<double>(remainder->encrypted_ahead));
  if (const std::vector<uint8_t>& unread = remainder->unread; !unread.empty()) {
    left.Set("unread", Napi::Buffer<uint8_t>::Copy(info.Env(), unread.data(), unread.size()));
  }
  return left;
}

Value BeginDisown(const CallbackInfo& info) {
  Arguments args(info);
  const LoopPoller* self = LoopPoller::Of(info);
  Channel* channel = args.WatchedAt(0);
  if (!args.Check(self)) return {};
  const std::lock_guard lock(channel->lock);
  self->PrepareLent(channel->socket);
  channel->socket.BeginDisown();
  return NumberOf(info, channel->socket.registered());
}

Value FinishDisown(const CallbackInfo& info) {
  Arguments args(info);
  Channel* channel = args.WatchedAt(0);
  if (args.Check()) channel->socket.FinishDisown();
  return {};
}

Value Close(const CallbackInfo& info) {
  Arguments args(info);
  LoopPoller* self = LoopPoller::Of(info);
  if (!args.Check(self && args.WatchedAt(0))) return {};
  const uint32_t id = args.Uint(0);
  self->Remove(id);
  args.addon().channels.Close(id);
  return {};
}

// Returns the new channel, or a negated errno.
int OpenWatched(LoopPoller& self, ChannelTable& channels, Channel::Kind kind, Socket socket) {
  const uint32_t id = channels.Open(kind);
  if (self.Add(id, std::move(socket))) return static_cast<int>(id);
  const int error = errno;
  channels.Close(id);
  return -error;
}

Value StartListening(const CallbackInfo& info) {
  Arguments args(info);
  LoopPoller* self = LoopPoller::Of(info);
  const int socket = args.Int(0);
  const int backlog = args.Int(1);
  if (!args.Check(self)) return {};
  Addon& addon = args.addon();
  addon.acceptor.Reserve();
  if (const int error = Listen(socket, backlog)) return NumberOf(info, error);
  return NumberOf(
      info, OpenWatched(*self, addon.channels, Channel::Kind::kListener, Socket::Lent(socket)));
}

Value Accept(const CallbackInfo& info) {
  Arguments args(info);
  LoopPoller* self = LoopPoller::Of(info);
  const Channel* listener = args.WatchedAt(0);
  if (!args.Check(self)) return {};
  Addon& addon = args.addon();
  const int socket = addon.acceptor.Accept(listener->socket.get());
  if (socket < 0) return NumberOf(info, socket);
  return NumberOf(
      info, OpenWatched(*self, addon.channels, Channel::Kind::kHandshake, Socket::Owned(socket)));
}

Value Poll(const CallbackInfo& info) {
  LoopPoller* self = LoopPoller::Of(info);
  return Arguments(info).Check(self) ? NumberOf(info, self->Poll()) : Value();
}

}  // namespace

void ExportPoller(Napi::Object exports, Addon* addon) {
  std::vector<napi_property_descriptor> methods = {
      Method<Open>(addon, "open"),
      Method<SetWakes>(addon, "setWakes"),
      Method<KeepAlive>(addon, "keepAlive"),
      Method<Watch>(addon, "watch"),
      Method<Rewatch>(addon, "rewatch"),
      Method<Unwatch>(addon, "unwatch"),
      Method<Close>(addon, "close"),
      Method<StartListening>(addon, "listen"),
      Method<Accept>(addon, "accept"),
      Method<Poll>(addon, "poll"),
      Method<BeginDisown>(addon, "beginDisown"),
      Method<FinishDisown>(addon, "finishDisown"),
  };
  for (const napi_property_descriptor& method : ThreadMethods(addon)) methods.push_back(method);
  const auto construct = [](napi_env, napi_callback_info) -> napi_value { return nullptr; };
  napi_value constructor;
  if (napi_define_class(exports.Env(), "Poller", NAPI_AUTO_LENGTH, construct, nullptr,
                        methods.size(), methods.data(), &constructor) == napi_ok) {
    exports.Set("Poller", constructor);
  }
}

}  // namespace fleetws

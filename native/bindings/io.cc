// Socket I/O for JavaScript. src/engine/socket-io.ts has the signatures.

#include <netinet/in.h>
#include <uv.h>

#include <algorithm>
#include <cerrno>
#include <mutex>
#include <string>

#include "bindings/addon.h"

namespace fleetws {
namespace {

using Napi::CallbackInfo;
using Napi::Value;

constexpr uint32_t kMaxVectors = 1024;

Value OpenRing(const CallbackInfo& info) {
  return NumberOf(info, Arguments(info).addon().ring.Open());
}

Value RingStatus(const CallbackInfo& info) {
  return NumberOf(info, Arguments(info).addon().ring.status());
}

Value DescriptorOf(const CallbackInfo& info) {
  Arguments args(info);
  const Channel* channel = args.WatchedAt(0);
  return args.Check() ? NumberOf(info, channel->socket.get()) : Value();
}

Value BeginFrames(const CallbackInfo& info) {
  Arguments args(info);
  Channel* channel = args.WatchedAt(0);
  const uint32_t rules = args.Uint(1);
  if (!args.Check()) return {};
  const std::lock_guard lock(channel->lock);
  // JavaScript may yet have to parse what came with the request.
  channel->since = args.addon().channels.Tick();
  channel->kind = Channel::Kind::kFrames;
  channel->parser = FrameParser(rules);
  return {};
}

Value PeerNameOf(const CallbackInfo& info) {
  Arguments args(info);
  const Channel* channel = args.WatchedAt(0);
  sockaddr_in6 peer{};
  socklen_t size = sizeof peer;
  if (!args.Check() ||
      getpeername(channel->socket.get(), reinterpret_cast<sockaddr*>(&peer), &size) != 0)
    return {};
  const bool is_v6 = peer.sin6_family == AF_INET6;
  char text[INET6_ADDRSTRLEN] = "";
  is_v6 ? uv_ip6_name(&peer, text, sizeof text)
        : uv_ip4_name(reinterpret_cast<sockaddr_in*>(&peer), text, sizeof text);
  std::string address = text;
  // As in Node, a link-local address names its interface.
  size_t length = sizeof text;
  if (is_v6 && IN6_IS_ADDR_LINKLOCAL(&peer.sin6_addr) &&
      uv_if_indextoiid(peer.sin6_scope_id, text, &length) == 0) {
    address.append("%").append(text);
  }
  Napi::Object name = Napi::Object::New(info.Env());
  name.Set("address", address);
  name.Set("family", is_v6 ? "IPv6" : "IPv4");
  name.Set("port", ntohs(peer.sin6_port));  // which both families have in one place
  return name;
}

Value Rebind(const CallbackInfo& info) {
  Arguments args(info);
  const int socket = args.Int(0);
  const int port = args.Int(1);
  return args.Check() ? NumberOf(info, RebindShared(socket, port)) : Value();
}

Value ShutDown(const CallbackInfo& info) {
  Arguments args(info);
  const Channel* channel = args.WatchedAt(0);
  // It fails only for a connection that is gone, which the next read reports.
  if (args.Check()) shutdown(channel->socket.get(), SHUT_WR);
  return {};
}

Value SendStaged(const CallbackInfo& info) {
  Arguments args(info);
  Staging* staging = args.StagingAt(0);
  const Span<Job> jobs = args.JobsAt(1, staging);
  if (args.Check()) args.addon().sender.SendAll(*staging, jobs, Channel::kNoHorizon);
  return {};
}

Value SendChunks(const CallbackInfo& info) {
  Arguments args(info);
  Channel* channel = args.WatchedAt(0);
  uint32_t count = 0;
  if (!args.Check(napi_get_array_length(info.Env(), info[1], &count) == napi_ok)) return {};
  count = std::min(count, kMaxVectors);

  iovec vectors[kMaxVectors];
  for (uint32_t i = 0; i < count; i++) {
    napi_value chunk;
    if (napi_get_element(info.Env(), info[1], i, &chunk) != napi_ok) return {};
    const Bytes bytes = args.BytesOf(chunk);
    vectors[i] = {bytes.data, bytes.size};
    if (bytes.size == 0) count = i;
  }
  if (!args.Check()) return {};
  if (count == 0) return NumberOf(info, -EFAULT);
  const std::lock_guard lock(channel->lock);
  return NumberOf(info,
                  static_cast<double>(args.addon().sender.SendVectors(*channel, {vectors, count})));
}

}  // namespace

void ExportIo(Napi::Object exports, Addon* addon) {
  Napi::Object io = Napi::Object::New(exports.Env());
  ExportPoller(io, addon);
  ExportTls(io, addon);
  Export<OpenRing>(io, addon, "openRing");
  Export<RingStatus>(io, addon, "ringStatus");
  Export<DescriptorOf>(io, addon, "descriptorOf");
  Export<BeginFrames>(io, addon, "beginFrames");
  Export<PeerNameOf>(io, addon, "peerNameOf");
  Export<Rebind>(io, addon, "rebindShared");
  Export<ShutDown>(io, addon, "shutDown");
  Export<SendStaged>(io, addon, "sendStaged");
  Export<SendChunks>(io, addon, "sendChunks");
  exports.Set("io", io);
}

}  // namespace fleetws

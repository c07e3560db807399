// Borrowed TLS sessions for JavaScript. src/engine/socket-io.ts has the signatures.

#include <mutex>

#include "bindings/addon.h"
#include "tls/session_registry.h"

namespace fleetws {
namespace {

using Napi::CallbackInfo;
using Napi::Value;

enum BorrowResult { kBorrowed, kBusy, kUnknown, kForeign };

Value BorrowTls(const CallbackInfo& info) {
  Arguments args(info);
  const Bytes finished = args.BytesAt(0);
  const Bytes peer_finished = args.BytesAt(1);
  Channel* channel = args.UnwatchedAt(2);
  const bool frees_input = args.Int(3) != 0;
  if (!args.Check()) return {};
  Ssl* ssl = FindSession(finished, peer_finished);
  if (!ssl) return NumberOf(info, kUnknown);
  if (!TlsSession::IsNodes(ssl)) return NumberOf(info, kForeign);
  std::unique_ptr<TlsSession> session = TlsSession::Borrow(ssl);
  if (!session) return NumberOf(info, kBusy);
  ForgetSession(ssl);
  if (frees_input) session->FreeNodeInput();
  channel->tls = std::move(session);
  return NumberOf(info, kBorrowed);
}

// A channel that is watched keeps its session. Without one it would speak plaintext.
Value CancelBorrow(const CallbackInfo& info) {
  Arguments args(info);
  Channel* channel = args.UnwatchedAt(0);
  if (args.Check()) channel->tls.reset();
  return {};
}

Value TlsFailure(const CallbackInfo& info) {
  Arguments args(info);
  Channel* channel = args.WatchedAt(0);
  if (!args.Check()) return {};
  const std::lock_guard lock(channel->lock);
  const char* reason = channel->tls ? channel->tls->failure() : nullptr;
  return reason ? Napi::String::New(info.Env(), reason) : Value();
}

Value ReplayTicket(const CallbackInfo& info) {
  Arguments args(info);
  const Channel* channel = args.WatchedAt(0);
  if (!args.Check()) return {};
  // Without the lock, which JavaScript might need: I/O threads never touch a client's session.
  const bool found = channel->tls && !channel->tls->allows_threads() && channel->tls->has_tickets();
  if (found) channel->tls->ReplayTicket();
  return Napi::Boolean::New(info.Env(), found);
}

Value KeepTlsOnLoop(const CallbackInfo&) {
  TlsSession::KeepOnLoop();
  return {};
}

Value IsTlsOnLoop(const CallbackInfo& info) {
  return Napi::Boolean::New(info.Env(), TlsSession::stays_on_loop());
}

Value OpenTls(const CallbackInfo& info) {
  if (StartSessionRegistry()) return {};
  const std::string& failure = OpenSsl::Failure();
  return Napi::String::New(info.Env(), failure.empty() ? "OpenSSL refused a callback" : failure);
}

}  // namespace

void ExportTls(Napi::Object exports, Addon* addon) {
  Export<OpenTls>(exports, addon, "openTls");
  Export<BorrowTls>(exports, addon, "borrowTls");
  Export<CancelBorrow>(exports, addon, "cancelBorrow");
  Export<KeepTlsOnLoop>(exports, addon, "keepTlsOnLoop");
  Export<IsTlsOnLoop>(exports, addon, "isTlsOnLoop");
  Export<TlsFailure>(exports, addon, "tlsFailure");
  Export<ReplayTicket>(exports, addon, "replayTicket");
}

}  // namespace fleetws

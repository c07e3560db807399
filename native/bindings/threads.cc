// The Poller class's methods for I/O threads. src/engine/socket-io.ts has the signatures.

#include "bindings/loop_poller.h"

namespace fleetws {
namespace {

using Napi::CallbackInfo;
using Napi::Value;

constexpr uint32_t kMaxThreads = 16;

// Looks the poller up once for a call. A second lookup would fail if the worker were terminated
// in between.
template <Value (*function)(const CallbackInfo&, LoopPoller&, LoopThreads&)>
Value WithThreads(const CallbackInfo& info) {
  LoopPoller* self = LoopPoller::Of(info);
  if (!Arguments(info).Check(self && self->threads())) return {};
  return function(info, *self, *self->threads());
}

Value OpenThreads(const CallbackInfo& info) {
  Arguments args(info);
  LoopPoller* self = LoopPoller::Of(info);
  const uint32_t limit = args.Uint(0);
  const uint32_t min_batch = args.Uint(1);
  const bool is_worker = args.Int(2) != 0;
  if (!args.Check(self && !self->threads() && limit > 0 && limit <= kMaxThreads && min_batch > 0))
    return {};
  return NumberOf(info, self->OpenThreads(info.This(), limit, min_batch, is_worker));
}

Value ThreadCount(const CallbackInfo& info, LoopPoller&, LoopThreads& threads) {
  return NumberOf(info, static_cast<double>(threads.count()));
}

Value ThreadFailure(const CallbackInfo& info, LoopPoller&, LoopThreads& threads) {
  return NumberOf(info, threads.failure());
}

Value BeginSend(const CallbackInfo& info, LoopPoller& self, LoopThreads& threads) {
  Arguments args(info);
  Staging* staging = args.StagingAt(0);
  const Span<Job> jobs = args.JobsAt(1, staging);
  if (!args.Check(!threads.is_sending())) return {};
  const bool begins = threads.Want(jobs.size);
  if (begins) {
    self.Hold();
    threads.BeginSend(*staging, jobs.size);
  }
  return Napi::Boolean::New(info.Env(), begins);
}

Value EndSend(const CallbackInfo& info, LoopPoller& self, LoopThreads& threads) {
  Arguments args(info);
  const bool waits = args.Int(0) != 0;
  if (!args.Check(threads.is_sending())) return {};
  if (waits) threads.HelpToSend(args.addon().sender);
  const bool ends = threads.HasSent();
  if (ends) {
    threads.CollectSend();
    self.Release();
  }
  return Napi::Boolean::New(info.Env(), ends);
}

Value TakeBack(const CallbackInfo& info, LoopPoller&, LoopThreads& threads) {
  Arguments args(info);
  const uint32_t job = args.Uint(0);
  args.Check(threads.TakeBack(job));
  return {};
}

Value AddInbox(const CallbackInfo& info, LoopPoller&, LoopThreads& threads) {
  Arguments args(info);
  const Inbox inbox = args.InboxAt(0);
  if (args.Check(!threads.has_inboxes())) threads.AddInbox(inbox);
  return {};
}

Value BeginRead(const CallbackInfo& info, LoopPoller& self, LoopThreads& threads) {
  Arguments args(info);
  const uint64_t microseconds = args.Uint(0);
  const bool is_first = args.Int(1) != 0;
  if (!args.Check(threads.has_inboxes() && !threads.is_reading())) return {};
  const bool begins = threads.BeginRound(microseconds * 1000, is_first);
  if (begins) self.Hold();
  return Napi::Boolean::New(info.Env(), begins);
}

Value EndRead(const CallbackInfo& info, LoopPoller& self, LoopThreads& threads) {
  Arguments args(info);
  const Span<int32_t> counts = args.RecordsAt<int32_t>(0);
  if (!args.Check(threads.HasRead() && counts.size == threads.inboxes().size + 1)) return {};
  threads.CollectRound();
  self.Release();
  size_t total = 0;
  for (size_t i = 0; i < threads.inboxes().size; i++) {
    counts[i + 1] = static_cast<int32_t>(threads.inboxes()[i].reports_used);
    total += threads.inboxes()[i].reports_used;
  }
  counts[0] = self.FinishRound();
  return Napi::Boolean::New(info.Env(), threads.Want(total));
}

Value AwaitThreads(const CallbackInfo& info, LoopPoller&, LoopThreads& threads) {
  threads.HelpToSend(Arguments(info).addon().sender);
  threads.AwaitRead();
  return {};
}

}  // namespace

std::vector<napi_property_descriptor> ThreadMethods(Addon* addon) {
  return {
      Method<OpenThreads>(addon, "openThreads"),
      Method<WithThreads<ThreadCount>>(addon, "threadCount"),
      Method<WithThreads<ThreadFailure>>(addon, "threadFailure"),
      Method<WithThreads<BeginSend>>(addon, "beginSend"),
      Method<WithThreads<EndSend>>(addon, "endSend"),
      Method<WithThreads<TakeBack>>(addon, "takeBack"),
      Method<WithThreads<AddInbox>>(addon, "addInbox"),
      Method<WithThreads<BeginRead>>(addon, "beginRead"),
      Method<WithThreads<EndRead>>(addon, "endRead"),
      Method<WithThreads<AwaitThreads>>(addon, "awaitThreads"),
  };
}

}  // namespace fleetws

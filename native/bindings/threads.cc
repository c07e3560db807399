// The Poller class's methods for I/O threads. src/engine/socket-io.ts has the signatures.

#include "bindings/loop_poller.h"

namespace fleetws {
namespace {

using Napi::CallbackInfo;
using Napi::Value;

constexpr uint32_t kMaxThreads = 16;

LoopThreads* ThreadsOf(const CallbackInfo& info) {
  const LoopPoller* poller = LoopPoller::Of(info);
  return poller ? poller->threads() : nullptr;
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

Value ThreadCount(const CallbackInfo& info) {
  const LoopThreads* threads = ThreadsOf(info);
  return NumberOf(info, threads ? static_cast<double>(threads->count()) : 0);
}

Value ThreadFailure(const CallbackInfo& info) {
  const LoopThreads* threads = ThreadsOf(info);
  return NumberOf(info, threads ? threads->failure() : 0);
}

Value BeginSend(const CallbackInfo& info) {
  Arguments args(info);
  LoopThreads* threads = ThreadsOf(info);
  const Span<Job> jobs = args.JobsAt(1, args.StagingAt(0));
  if (!args.Check(threads && !threads->is_sending())) return {};
  const bool begins = threads->Want(jobs.size);
  if (begins) {
    LoopPoller::Of(info)->Hold();
    threads->BeginSend(*args.StagingAt(0), jobs.size);
  }
  return Napi::Boolean::New(info.Env(), begins);
}

Value EndSend(const CallbackInfo& info) {
  Arguments args(info);
  LoopThreads* threads = ThreadsOf(info);
  const bool waits = args.Int(0) != 0;
  if (!args.Check(threads && threads->is_sending())) return {};
  if (waits) threads->HelpToSend(args.addon().sender);
  const bool ends = threads->HasSent();
  if (ends) {
    threads->CollectSend();
    LoopPoller::Of(info)->Release();
  }
  return Napi::Boolean::New(info.Env(), ends);
}

Value TakeBack(const CallbackInfo& info) {
  Arguments args(info);
  LoopThreads* threads = ThreadsOf(info);
  const uint32_t job = args.Uint(0);
  args.Check(threads && threads->TakeBack(job));
  return {};
}

Value AddInbox(const CallbackInfo& info) {
  Arguments args(info);
  LoopThreads* threads = ThreadsOf(info);
  const Inbox inbox = args.InboxAt(0);
  if (args.Check(threads && !threads->has_inboxes())) threads->AddInbox(inbox);
  return {};
}

Value BeginRead(const CallbackInfo& info) {
  Arguments args(info);
  LoopThreads* threads = ThreadsOf(info);
  const uint64_t microseconds = args.Uint(0);
  const bool is_first = args.Int(1) != 0;
  if (!args.Check(threads && threads->has_inboxes() && !threads->is_reading())) return {};
  const bool begins = threads->BeginRound(microseconds * 1000, is_first);
  if (begins) LoopPoller::Of(info)->Hold();
  return Napi::Boolean::New(info.Env(), begins);
}

Value EndRead(const CallbackInfo& info) {
  Arguments args(info);
  LoopThreads* threads = ThreadsOf(info);
  const Span<int32_t> counts = args.RecordsAt<int32_t>(0);
  if (!args.Check(threads && threads->HasRead() && counts.size == threads->inboxes().size + 1))
    return {};
  threads->CollectRound();
  LoopPoller& self = *LoopPoller::Of(info);
  self.Release();
  size_t total = 0;
  for (size_t i = 0; i < threads->inboxes().size; i++) {
    counts[i + 1] = static_cast<int32_t>(threads->inboxes()[i].reports_used);
    total += threads->inboxes()[i].reports_used;
  }
  counts[0] = self.FinishRound();
  return Napi::Boolean::New(info.Env(), threads->Want(total));
}

Value AwaitThreads(const CallbackInfo& info) {
  Arguments args(info);
  LoopThreads* threads = ThreadsOf(info);
  if (!args.Check(threads)) return {};
  threads->HelpToSend(args.addon().sender);
  threads->AwaitRead();
  return {};
}

}  // namespace

std::vector<napi_property_descriptor> ThreadMethods(Addon* addon) {
  return {
      Method<OpenThreads>(addon, "openThreads"),
      Method<ThreadCount>(addon, "threadCount"),
      Method<ThreadFailure>(addon, "threadFailure"),
      Method<BeginSend>(addon, "beginSend"),
      Method<EndSend>(addon, "endSend"),
      Method<TakeBack>(addon, "takeBack"),
      Method<AddInbox>(addon, "addInbox"),
      Method<BeginRead>(addon, "beginRead"),
      Method<EndRead>(addon, "endRead"),
      Method<AwaitThreads>(addon, "awaitThreads"),
  };
}

}  // namespace fleetws

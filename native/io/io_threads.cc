#include "io/io_threads.h"

#include <sys/eventfd.h>
#include <sys/prctl.h>

#include <algorithm>
#include <cerrno>

namespace fleetws {
namespace {

// The event loop may have to wait for a slice, when it needs one of its channels.
constexpr size_t kMaxSlice = 64;

constexpr size_t kStackSize = 1024 * 1024;

}  // namespace

struct IoThreads::Thread {
  Thread(IoThreads& owner, bool uses_ring)
      : owner(owner),
        index(owner.count()),
        uses_ring(uses_ring),
        sender(ring, owner.channels_),
        reader(ring, owner.channels_) {}

  IoThreads& owner;
  const size_t index;
  const bool uses_ring;
  uv_thread_t id{};
  Ring ring;
  BatchSender sender;
  BatchReader reader;
};

IoThreads::IoThreads(Poller& poller, const ChannelTable& channels, size_t limit, size_t min_slice)
    : poller_(poller),
      channels_(channels),
      limit_(limit),
      min_slice_(std::min(min_slice, kMaxSlice)),
      signal_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) {
  uv_cond_init(&has_work_);
  uv_cond_init(&is_done_);
}

IoThreads::~IoThreads() {
  Stop();
  uv_cond_destroy(&has_work_);
  uv_cond_destroy(&is_done_);
}

void IoThreads::ClearSignal() {
  eventfd_t ignored;
  eventfd_read(signal_.get(), &ignored);
}

bool IoThreads::StartFor(size_t size, bool uses_ring) {
  const size_t wanted = std::clamp<size_t>(size / SliceOf(size), 1, limit_);
  while (count() < wanted && failure_ == 0) {
    auto thread = std::make_unique<Thread>(*this, uses_ring);
    const uv_thread_options_t options{UV_THREAD_HAS_STACK_SIZE, kStackSize};
    const auto run = [](void* data) {
      Thread& self = *static_cast<Thread*>(data);
      self.owner.Run(self);
    };
    failure_ = uv_thread_create_ex(&thread->id, &options, run, thread.get());
    if (failure_ == 0) threads_.push_back(std::move(thread));
  }
  return count() > 0;
}

void IoThreads::Stop() {
  {
    const Lock lock(mutex_);
    stops_ = true;
  }
  uv_cond_broadcast(&has_work_);
  for (const auto& thread : threads_) uv_thread_join(&thread->id);
  threads_.clear();
  failure_ = -ECANCELED;
}

void IoThreads::BeginSend(Staging& staging, size_t job_count) {
  {
    const Lock lock(mutex_);
    send_ = {0, job_count, 0, channels_.now(), true};
    staging_ = &staging;
    reads_first_ = true;
  }
  uv_cond_signal(&has_work_);
}

void IoThreads::BeginRead(Span<Inbox> inboxes, const Kernels& kernels, uint64_t pause,
                          bool is_first) {
  {
    const Lock lock(mutex_);
    read_ = {0, 1, 0, channels_.now(), true};
    events_ = nullptr;
    pause_ = pause;
    if (is_first) asked_at_ = uv_hrtime();
    inboxes_ = inboxes;
    kernels_ = kernels;
    reads_first_ = false;
  }
  uv_cond_signal(&has_work_);
}

bool IoThreads::HasSent() {
  const Lock lock(mutex_);
  return send_.is_out && send_.is_done();
}

bool IoThreads::HasRead() {
  const Lock lock(mutex_);
  return read_.is_out && read_.is_done();
}

void IoThreads::HelpToSend(BatchSender& sender) {
  Lock lock(mutex_);
  while (send_.next < send_.count) SendSlice(lock, sender);
  while (!send_.is_done()) uv_cond_wait(&is_done_, mutex_.native_handle());
}

void IoThreads::AwaitRead() {
  Lock lock(mutex_);
  while (!read_.is_done() && !stops_) uv_cond_wait(&is_done_, mutex_.native_handle());
}

uint64_t IoThreads::CollectRead() {
  read_.is_out = false;
  return read_.horizon;
}

bool IoThreads::TakeBack(size_t index) {
  if (!send_.is_out || index >= send_.count) return false;
  Job& job = staging_->jobs[index];
  const std::lock_guard lock(channels_.At(job.channel).lock);
  if (job.result == Job::kPending) job.result = -EAGAIN;
  return true;
}

// The older batch comes first, so that neither direction can starve the other.
void IoThreads::Run(Thread& thread) {
  prctl(PR_SET_NAME, "fleetws-io");
  if (thread.uses_ring) thread.ring.Open();
  Lock lock(mutex_);
  for (;;) {
    const bool can_read = read_.next < read_.count && !stops_;
    const uint64_t delay = can_read ? TimeUntilRound() : 0;
    if (send_.next < send_.count && !(can_read && delay == 0 && reads_first_)) {
      SendSlice(lock, thread.sender);
    } else if (stops_) {
      return;
    } else if (!can_read) {
      uv_cond_wait(&has_work_, mutex_.native_handle());
    } else if (delay > 0) {
      uv_cond_timedwait(&has_work_, mutex_.native_handle(), delay);
    } else if (!events_) {
      AskPoller(lock);
    } else {
      ReadSlice(lock, thread.reader, inboxes_[thread.index]);
    }
  }
}

void IoThreads::SendSlice(Lock& lock, BatchSender& sender) {
  const Span<Job> jobs = Take(send_, staging_->jobs);
  lock.unlock();
  sender.SendAll(*staging_, jobs, send_.horizon);
  lock.lock();
  Return(lock, send_);
}

void IoThreads::AskPoller(Lock& lock) {
  asked_at_ = uv_hrtime();
  read_.next++;
  read_.busy++;
  lock.unlock();
  const Span<Event> events = poller_.Ready();
  lock.lock();
  events_ = events.data;
  read_.next = 0;
  read_.count = events.size;
  Return(lock, read_);
}

void IoThreads::ReadSlice(Lock& lock, BatchReader& reader, Inbox& inbox) {
  const Span<Event> events = Take(read_, events_);
  lock.unlock();
  const bool had_room = reader.ReadAll({poller_, kernels_, read_.horizon, inbox}, events);
  lock.lock();
  // The rest goes first in the next round.
  if (!had_room) read_.next = read_.count;
  Return(lock, read_);
}

size_t IoThreads::SliceOf(size_t count) const {
  return std::clamp((count + limit_ - 1) / limit_, min_slice_, kMaxSlice);
}

// Takes the next slice, and wakes another thread if that leaves work.
template <typename T>
Span<T> IoThreads::Take(Batch& batch, T* items) {
  const size_t left = batch.count - batch.next;
  const size_t slice = SliceOf(batch.count);
  const Span<T> taken{items + batch.next, left < slice + min_slice_ ? left : slice};
  batch.next += taken.size;
  batch.busy++;
  if (HasWork()) uv_cond_signal(&has_work_);
  return taken;
}

// The event loop is woken without the mutex, which is the first thing that it will want.
void IoThreads::Return(Lock& lock, Batch& batch) {
  batch.busy--;
  if (!batch.is_done()) return;
  lock.unlock();
  uv_cond_signal(&is_done_);
  eventfd_write(signal_.get(), 1);
  lock.lock();
}

uint64_t IoThreads::TimeUntilRound() const {
  return events_ ? 0 : pause_ - std::min(pause_, uv_hrtime() - asked_at_);
}

bool IoThreads::HasWork() const { return send_.next < send_.count || read_.next < read_.count; }

}  // namespace fleetws

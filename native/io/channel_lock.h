#pragma once

#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>
#include <cstdint>

namespace fleetws {

// A mutex of four bytes, since every connection has one. It sleeps, and never spins.
class ChannelLock {
 public:
  bool try_lock() {
    uint32_t expected = kFree;
    return state_.compare_exchange_strong(expected, kHeld, std::memory_order_acquire);
  }

  void lock() {
    if (try_lock()) return;
    while (state_.exchange(kAwaited, std::memory_order_acquire) != kFree) {
      syscall(SYS_futex, &state_, kFutexWait, kAwaited, nullptr);
    }
  }

  void unlock() {
    if (state_.exchange(kFree, std::memory_order_release) == kAwaited) {
      syscall(SYS_futex, &state_, kFutexWake, 1);
    }
  }

 private:
  // Those for one process. A source build cannot count on the kernel's headers.
  static constexpr int kFutexWait = 128;
  static constexpr int kFutexWake = 129;

  enum : uint32_t { kFree, kHeld, kAwaited };
  std::atomic<uint32_t> state_{kFree};
};

}  // namespace fleetws

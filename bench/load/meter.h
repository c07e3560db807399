#pragma once

#include <array>
#include <cmath>
#include <fstream>
#include <map>
#include <optional>
#include <string>

#include "options.h"
#include "system.h"

namespace load {

using Figures = std::map<std::string, double>;

// Counts durations in buckets less than 1% wide.
class Histogram {
 public:
  void add(Nanos duration) {
    const uint64_t value = duration > 0 ? duration : 0;
    const int shift = 63 - __builtin_clzll(value | kSteps) - kStepBits;
    buckets_[shift * kSteps + (value >> shift)]++;
    total_++;
  }

  double percentileMicros(double percent) const {
    const double rank = std::ceil(total_ * percent / 100);
    size_t bucket = 0;
    for (uint64_t seen = buckets_[0]; seen < rank;) seen += buckets_[++bucket];
    const size_t shift = bucket < kSteps ? 0 : bucket / kSteps - 1;
    return ((bucket - shift * kSteps) << shift) / 1e3;
  }

 private:
  static constexpr int kStepBits = 7;
  static constexpr uint64_t kSteps = 1 << kStepBits;
  std::array<uint64_t, 64 * kSteps> buckets_{};
  uint64_t total_ = 0;
};

// Everything that is counted during the measured window.
class Meter {
 public:
  explicit Meter(const Options& options)
      : server_(options.count("pid")), serverClock_(cpuClockOf(server_)) {
    if (options.has("redisPid")) redisClock_ = cpuClockOf(options.count("redisPid"));
  }

  void open() {
    openedAt_ = now();
    serverCpuAtOpen_ = readClock(serverClock_);
    ownCpuAtOpen_ = readClock(CLOCK_PROCESS_CPUTIME_ID);
    if (redisClock_) redisCpuAtOpen_ = readClock(*redisClock_);
    open_ = true;
  }

  void close() {
    serverCpu_ = readClock(serverClock_) - serverCpuAtOpen_;
    ownCpu_ = readClock(CLOCK_PROCESS_CPUTIME_ID) - ownCpuAtOpen_;
    if (redisClock_) redisCpu_ = readClock(*redisClock_) - redisCpuAtOpen_;
    closedAt_ = now();
    open_ = false;
    size_t size = 0;
    std::ifstream("/proc/" + std::to_string(server_) + "/statm") >> size >> residentPages_;
  }

  void countMessage() { messages_ += open_; }
  void countWireBytes(size_t bytes) { wireBytes_ += open_ ? bytes : 0; }
  void countBusyTime(Nanos time) { busy_ += open_ ? time : 0; }

  // Takes whatever began after the warm-up, even if it ends after the window has closed:
  // otherwise the slowest replies would be the ones left out.
  void recordLatency(Nanos from, Nanos to) {
    if (openedAt_ != 0 && from >= openedAt_) latency_.add(to - from);
  }

  // How far behind its schedule the generator itself sent a message.
  void recordSendLag(Nanos lag) {
    if (open_) sendLag_.add(lag);
  }

  Figures figures() const {
    if (messages_ == 0) throw std::runtime_error("no reply arrived in the measured window");
    const double elapsed = closedAt_ - openedAt_;
    const double messages = messages_;
    Figures figures{
        {"messages", messages},
        {"elapsed", elapsed / 1e3},
        {"perSecond", messages * kSecond / elapsed},
        {"perCpuSecond", messages * kSecond / serverCpu_},
        {"subjectBusy", serverCpu_ / elapsed},
        {"loadBusy", busy_ / elapsed},
        // The generator never sleeps, so any time it lacks went to some other process.
        {"interference", 1 - ownCpu_ / elapsed},
        {"p50", latency_.percentileMicros(50)},
        {"p99", latency_.percentileMicros(99)},
        {"sendLagP99", sendLag_.percentileMicros(99)},
        {"wireBytes", wireBytes_ / messages},
        {"rss", static_cast<double>(residentPages_) * getpagesize()},
    };
    if (redisClock_) figures["redisBusy"] = redisCpu_ / elapsed;
    return figures;
  }

 private:
  // This clock sums user and system time over all threads, those that have ended included.
  static clockid_t cpuClockOf(pid_t process) {
    clockid_t clock;
    if (clock_getcpuclockid(process, &clock) == 0) return clock;
    throw std::runtime_error("cannot read the server's CPU clock");
  }

  pid_t server_;
  clockid_t serverClock_;
  std::optional<clockid_t> redisClock_;
  bool open_ = false;
  Nanos openedAt_ = 0;
  Nanos closedAt_ = 0;
  Nanos serverCpuAtOpen_ = 0;
  Nanos serverCpu_ = 0;
  Nanos redisCpuAtOpen_ = 0;
  Nanos redisCpu_ = 0;
  Nanos ownCpuAtOpen_ = 0;
  Nanos ownCpu_ = 0;
  Nanos busy_ = 0;
  uint64_t messages_ = 0;
  uint64_t wireBytes_ = 0;
  size_t residentPages_ = 0;
  Histogram latency_;
  Histogram sendLag_;
};

}  // namespace load

#pragma once

#include <array>
#include <cmath>
#include <map>
#include <optional>
#include <string>

#include "cores.h"
#include "options.h"
#include "process.h"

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

// Everything that is counted during a measured window.
class Meter {
 public:
  explicit Meter(const Options& options)
      : server_(options.count("pid")), cores_(options.text("cores")) {
    if (options.has("redisPid")) redis_.emplace(options.count("redisPid"));
  }

  const Process& server() const { return server_; }

  void open() {
    counts_ = {};
    opened_ = readClocks();
    open_ = true;
  }

  void close() {
    closed_ = readClocks();
    open_ = false;
  }

  void countMessage() { counts_.messages += open_; }
  void countPing() { counts_.pings += open_; }
  void countWireBytes(size_t bytes) { counts_.wireBytes += open_ ? bytes : 0; }
  void countBusyTime(Nanos time) { counts_.busy += open_ ? time : 0; }

  // Takes whatever began after the warm-up, even if it ends after the window has closed:
  // otherwise the slowest replies would be the ones left out.
  void recordLatency(Nanos from, Nanos to) {
    if (from >= opened_.wall) counts_.latency.add(to - from);
  }

  // How far behind its schedule the generator itself sent a message.
  void recordSendLag(Nanos lag) {
    if (open_) counts_.sendLag.add(lag);
  }

  Figures figures() const {
    if (counts_.messages == 0) throw std::runtime_error("no reply arrived in the measured window");
    const auto spent = [&](Nanos Clocks::*clock) -> double {
      return closed_.*clock - opened_.*clock;
    };
    const double elapsed = spent(&Clocks::wall);
    const double messages = counts_.messages;
    const double accountedFor =
        spent(&Clocks::server) + spent(&Clocks::redis) + spent(&Clocks::own) + spent(&Clocks::idle);
    Figures figures{
        {"messages", messages},
        {"elapsed", elapsed / 1e3},
        {"perSecond", messages * kSecond / elapsed},
        {"perCpuSecond", messages * kSecond / spent(&Clocks::server)},
        {"perLoopSecond", messages * kSecond / spent(&Clocks::loop)},
        {"subjectBusy", spent(&Clocks::server) / elapsed},
        {"loadBusy", counts_.busy / elapsed},
        // The share of the cores that went to other processes, or to the hypervisor.
        {"interference", 1 - accountedFor / (elapsed * cores_.count())},
        {"p50", counts_.latency.percentileMicros(50)},
        {"p99", counts_.latency.percentileMicros(99)},
        {"slowest", counts_.latency.percentileMicros(100)},
        {"sendLagP99", counts_.sendLag.percentileMicros(99)},
        {"wireBytes", counts_.wireBytes / messages},
        {"pings", counts_.pings / messages},
        {"rss", server_.residentBytes()},
    };
    if (redis_) figures["redisBusy"] = spent(&Clocks::redis) / elapsed;
    return figures;
  }

 private:
  struct Clocks {
    Nanos loop, server, redis, own, idle, wall;
  };
  struct Counts {
    uint64_t messages = 0;
    uint64_t pings = 0;
    uint64_t wireBytes = 0;
    Nanos busy = 0;
    Histogram latency;
    Histogram sendLag;
  };

  Clocks readClocks() const {
    return {server_.loopCpu(),          server_.cpu(),
            redis_ ? redis_->cpu() : 0, readClock(CLOCK_PROCESS_CPUTIME_ID),
            cores_.idleTime(),          now()};
  }

  Process server_;
  Cores cores_;
  std::optional<Process> redis_;
  bool open_ = false;
  Clocks opened_{};
  Clocks closed_{};
  Counts counts_;
};

}  // namespace load

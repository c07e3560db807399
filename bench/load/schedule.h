#pragma once

#include <optional>
#include <random>

#include "meter.h"

namespace load {

// Open loop: messages fall due as a Poisson process, or at `even` gaps, whatever the server does.
// Latency counts from when a message was due, so a stall is charged to every message it delays.
class Schedule {
 public:
  Schedule(Meter& meter, const Options& options)
      : meter_(meter), even_(options.flag("even")), gap_(options.number("rate") / kSecond) {}

  // Every subject gets the same arrivals in its nth slice.
  void restart() {
    random_.seed(++starts_);
    // Half a gap in, so that none falls due just as the slice ends.
    dueAt_ = now() + static_cast<Nanos>(even_ ? 0.5 / gap_.lambda() : 0);
  }

  // When the next message was due, if one is by `time`.
  std::optional<Nanos> takeDue(Nanos time) {
    if (time < dueAt_) return std::nullopt;
    meter_.recordSendLag(time - dueAt_);
    const Nanos due = dueAt_;
    dueAt_ += static_cast<Nanos>(even_ ? 1 / gap_.lambda() : gap_(random_));
    return due;
  }

 private:
  Meter& meter_;
  const bool even_;
  std::mt19937 random_;
  std::exponential_distribution<double> gap_;
  Nanos dueAt_ = 0;
  unsigned starts_ = 0;
};

}  // namespace load

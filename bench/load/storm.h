#pragma once

#include "echo.h"

namespace load {

// Some connections echo on a schedule. When the measured window opens, a crowd connects as fast as
// the server takes it, and the window closes when all of it is in.
class Storm : public PacedEcho {
 public:
  Storm(Context& context, const Options& options)
      : PacedEcho(context, options),
        crowd_(options.count("crowd")),
        firstId_(connections_.size()) {}

  void measure(double) override {
    measuring_ = true;
    waitUntil([&] { return arrived_ == crowd_.size(); }, "the crowd");
  }

 private:
  // As many as Node's default backlog holds, so that no handshake waits for TCP to try again.
  static constexpr size_t kUnderWay = 500;
  // So that the generator stays on time for the echoes.
  static constexpr size_t kDialsPerTurn = 4;

  bool sendDue(Nanos time) override {
    for (size_t i = 0; measuring_ && i < kDialsPerTurn; i++) {
      if (dialled_ == crowd_.size() || dialled_ - arrived_ == kUnderWay) break;
      crowd_[dialled_] = std::make_unique<Connection>(context_, *this, firstId_ + dialled_);
      dialled_++;
    }
    bool sent = false;
    while (PacedEcho::sendDue(time)) sent = true;
    return sent;
  }

  void onOpen(Connection& connection) override {
    if (connection.id() < firstId_) return PacedEcho::onOpen(connection);
    arrived_++;
    meter_.countMessage();
  }

  std::vector<std::unique_ptr<Connection>> crowd_;
  const size_t firstId_;
  size_t dialled_ = 0;
  size_t arrived_ = 0;
  bool measuring_ = false;
};

}  // namespace load

#pragma once

#include <memory>
#include <vector>

#include "batcher.h"
#include "connection.h"

namespace load {

// A pattern of traffic over a fixed number of connections, and the loop that drives it.
class Scenario : public Connection::Listener {
 public:
  Scenario(Context& context, const Options& options)
      : context_(context), meter_(context.meter), connections_(options.count("connections")) {}

  virtual void connect() {
    for (size_t id = 0; id < connections_.size(); id++) {
      waitUntil([&] { return id - opened_ < kConcurrentHandshakes; }, "handshakes");
      dial(id);
    }
    waitUntil([&] { return opened_ == connections_.size(); }, "handshakes");
  }

  // After a pause of 200 ms, Linux acknowledges a connection's next 16 segments as they arrive. On
  // loopback that runs inside the server's write, and is charged to it. This keeps acknowledgements
  // where they are without pauses: on the next message if that follows soon, or else in the read.
  void concealPause() {
    context_.acksOnRead = !writesSoonAfterReading();
    for (const auto& connection : connections_) {
      if (connection) connection->delayAcks();
    }
  }

  void start() {
    running_ = true;
    onStart();
  }

  void runFor(double seconds) {
    const Nanos end = now() + static_cast<Nanos>(seconds * kSecond);
    while (now() < end) turn();
  }

  virtual void measure(double seconds) { runFor(seconds); }

  // Stops sending, and waits for every reply that is still owed.
  void finish() {
    running_ = false;
    waitUntil([&] { return owed_ == 0; }, "replies");
  }

  // The server may have work left that no reply shows, such as that of a reset, on any thread.
  void awaitRest() {
    const Nanos deadline = now() + kLongestRestWait;
    while (!meter_.server().isAtRest() && now() < deadline) turn();
  }

 protected:
  virtual void onStart() = 0;
  // Sends what is due by the clock, and says whether there was anything.
  virtual bool sendDue(Nanos) { return false; }
  virtual bool writesSoonAfterReading() const { return true; }
  // Called when no connection is in the middle of a read.
  virtual void afterReads() {}
  virtual void afterTurn(size_t /* reads */) {}

  void onOpen(Connection&) override { opened_++; }
  void onEnd(Connection&) override { throw std::runtime_error("the server ended a connection"); }

  void dial(size_t id) { connections_[id] = std::make_unique<Connection>(context_, *this, id); }

  void countReply(Nanos sentAt) {
    owed_--;
    meter_.countMessage();
    meter_.recordLatency(sentAt, context_.readAt);
  }

  template <typename Condition>
  void waitUntil(Condition done, const std::string& what) {
    for (const Nanos deadline = now() + kPatience; !done(); turn()) {
      if (now() > deadline) throw std::runtime_error("timed out waiting for " + what);
    }
  }

  Context& context_;
  Meter& meter_;
  std::vector<std::unique_ptr<Connection>> connections_;
  bool running_ = false;
  size_t owed_ = 0;

 private:
  static constexpr size_t kConcurrentHandshakes = 128;
  static constexpr Nanos kPatience = 20 * kSecond;
  static constexpr Nanos kLongestRestWait = kSecond / 20;

  // Never sleeps. On loopback the sender pays for waking the receiver, so a generator that slept
  // would charge the server for it, and would charge a slow server most.
  void turn() {
    const Nanos began = now();
    const bool sent = running_ && sendDue(began);
    batcher_.write(context_.writers);
    epoll_event events[Batcher::kMaxReads];
    const int ready = epoll_wait(context_.epoll.get(), events, Batcher::kMaxReads, 0);
    for (int i = 0; i < ready; i++) {
      auto* connection = static_cast<Connection*>(events[i].data.ptr);
      if (events[i].events == EPOLLIN && connection->isBatched()) {
        readers_.push_back(connection);
      } else {
        connection->handle(events[i].events);
      }
    }
    batcher_.read(readers_);
    afterReads();
    batcher_.write(context_.writers);
    if (sent || ready > 0) meter_.countBusyTime(now() - began);
    afterTurn(std::max(ready, 0));
  }

  Batcher batcher_;
  std::vector<Connection*> readers_;
  size_t opened_ = 0;
};

}  // namespace load

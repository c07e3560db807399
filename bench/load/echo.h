#pragma once

#include <deque>
#include <vector>

#include "scenario.h"
#include "schedule.h"
#include "script.h"

namespace load {

// Closed loop: each connection writes a burst, and the next one when all of it has come back.
// Every server is thus given reads of the same size, however it groups its replies.
class Echo : public Scenario {
 public:
  Echo(Context& context, const Options& options)
      : Scenario(context, options), script_(options), peers_(connections_.size()) {
    // Neighbours are at different places in the script, so a reply to the wrong peer is noticed.
    for (size_t id = 0; id < peers_.size(); id++) peers_[id].sent = peers_[id].cursor.position = id;
  }

 protected:
  void onStart() override {
    for (size_t id = 0; id < peers_.size(); id++) sendBurst(id, now());
  }

  virtual void onAllAnswered(size_t id) { sendBurst(id, now()); }

  void sendBurst(size_t id, Nanos time) {
    Peer& peer = peers_[id];
    Connection& connection = *connections_[id];
    connection.send(connection.keepsContext() ? script_.chainedFrameAt(peer.sent, peer.sent - id)
                                              : script_.framesAt(peer.sent));
    peer.sent += script_.burst();
    peer.sentAt.insert(peer.sentAt.end(), script_.burst(), time);
    owed_ += script_.burst();
  }

 private:
  struct Peer {
    Script::Cursor cursor;
    size_t sent = 0;
    std::deque<Nanos> sentAt;
  };

  void onChunk(Connection& connection, const Chunk& chunk) override {
    Peer& peer = peers_[connection.id()];
    if (peer.sentAt.empty()) throw std::runtime_error("a message arrived unasked");
    if (!script_.check(peer.cursor, chunk)) return;
    countReply(peer.sentAt.front());
    peer.sentAt.pop_front();
    if (running_ && peer.sentAt.empty()) onAllAnswered(connection.id());
  }

  Script script_;
  std::vector<Peer> peers_;
};

// The connections take turns to send, on a schedule.
class PacedEcho : public Echo {
 public:
  PacedEcho(Context& context, const Options& options)
      : Echo(context, options),
        schedule_(meter_, options),
        secondsBetweenTurns_(connections_.size() / options.number("rate")) {}

 protected:
  void onStart() override { schedule_.restart(); }
  void onAllAnswered(size_t) override {}
  bool writesSoonAfterReading() const override { return secondsBetweenTurns_ < kAckDelaySeconds; }

  bool sendDue(Nanos time) override {
    const auto due = schedule_.takeDue(time);
    if (due) sendBurst(turns_++ % connections_.size(), *due);
    return due.has_value();
  }

 private:
  static constexpr double kAckDelaySeconds = 0.04;

  Schedule schedule_;
  const double secondsBetweenTurns_;
  size_t turns_ = 0;
};

}  // namespace load

#pragma once

#include <vector>

#include "scenario.h"
#include "schedule.h"
#include "script.h"

namespace load {

// The first connection writes a burst, and the server relays each message to all connections.
// A message counts once for each connection that receives it.
class Broadcast : public Scenario {
 public:
  Broadcast(Context& context, const Options& options)
      : Scenario(context, options), script_(options), cursors_(connections_.size()) {}

 protected:
  void onStart() override { sendBurst(now()); }
  virtual void onRoomForMore() { sendBurst(now()); }

  void sendBurst(Nanos time) {
    connections_[0]->send(script_.framesAt(sent_));
    sent_ += script_.burst();
    sentAt_.insert(sentAt_.end(), script_.burst(), time);
    owed_ += deliveriesPerBurst();
    latestSeen_ = false;
  }

 private:
  bool writesSoonAfterReading() const override { return false; }

  void onChunk(Connection& connection, const Chunk& chunk) override {
    Script::Cursor& cursor = cursors_[connection.id()];
    if (cursor.position == sent_) throw std::runtime_error("a message arrived unasked");
    if (!script_.check(cursor, chunk)) return;
    countReply(sentAt_[cursor.position - 1]);
    // The next burst waits until the server is seen sending this one. It then has work waiting,
    // but never two bursts that it could merge into one write.
    latestSeen_ |= cursor.position == sent_;
    if (running_ && latestSeen_ && owed_ <= deliveriesPerBurst()) onRoomForMore();
  }

  size_t deliveriesPerBurst() const { return script_.burst() * connections_.size(); }

  Script script_;
  std::vector<Script::Cursor> cursors_;
  std::vector<Nanos> sentAt_;
  size_t sent_ = 0;
  bool latestSeen_ = false;
};

// One burst to a slice.
class SingleBroadcast : public Broadcast {
 public:
  using Broadcast::Broadcast;

 private:
  void onRoomForMore() override {}
};

// The same for players who leave the cores to the server. They read ten times a second, and as soon
// as the server has no more to do.
class Ticks : public SingleBroadcast {
 public:
  using SingleBroadcast::SingleBroadcast;

 private:
  void afterTurn(size_t reads) override {
    // At most one sweep, or the generator would follow the server from one write to the next.
    reads_ += reads;
    if (reads == Batcher::kMaxReads && reads_ < connections_.size()) return;
    reads_ = 0;
    const Nanos readAt = now() + kSecond / 10;
    while (owed_ > 0 && now() < readAt && !meter_.server().isAtRest()) usleep(2000);
  }

  size_t reads_ = 0;
};

// A broadcast on a schedule.
class PacedBroadcast : public Broadcast {
 public:
  PacedBroadcast(Context& context, const Options& options)
      : Broadcast(context, options), schedule_(meter_, options) {}

 private:
  void onStart() override { schedule_.restart(); }
  void onRoomForMore() override {}

  bool sendDue(Nanos time) override {
    const auto due = schedule_.takeDue(time);
    if (due) sendBurst(*due);
    return due.has_value();
  }

  Schedule schedule_;
};

}  // namespace load

#pragma once

#include <sstream>

#include "scenario.h"

namespace load {

// A crowd connects, and resumes one topic. The connections take the `positions` in turn, and each
// must get every message from there to the offset `head`, once and in order, and then its answer.
class Resume : public Scenario {
 public:
  Resume(Context& context, const Options& options)
      : Scenario(context, options), head_(options.count("head")), clients_(connections_.size()) {
    std::istringstream list(options.text("positions"));
    for (std::string position; std::getline(list, position, ',');) positions_.push_back(position);
  }

  // Connecting is part of what is measured.
  void connect() override {}

  void measure(double) override {
    Scenario::connect();
    waitUntil([&] { return caughtUp_ == clients_.size(); }, "the crowd to catch up");
  }

 private:
  struct Client {
    size_t offset = 0;
    bool joined = false;
    std::string partial;
  };

  void onStart() override {}

  void onOpen(Connection& connection) override {
    Scenario::onOpen(connection);
    const std::string& position = positions_[connection.id() % positions_.size()];
    clients_[connection.id()].offset = std::stoul(position);
    const std::string call = R"({"jsonrpc":"2.0","id":1,"method":"rpc.join","params":)"
                             R"({"kind":"room","id":"all","ref":1,"since":")";
    connection.sendCopy(encodeFrame(kText, call + position + R"("}})"));
  }

  void onChunk(Connection& connection, const Chunk& chunk) override {
    Client& client = clients_[connection.id()];
    const std::string_view message = chunk.gather(client.partial);
    if (!chunk.last) return;
    const auto expect = [&](const std::string& text) {
      if (message.find(text) != message.npos) return;
      throw std::runtime_error("expected " + text + " in " + std::string(message));
    };
    if (!client.joined) {
      expect("rpc.joined");
      client.joined = true;
    } else if (client.offset < head_) {
      expect("rpc.message");
      expect(R"("position":")" + std::to_string(++client.offset) + '-');
      meter_.countMessage();
    } else {
      expect(R"("result":)");
      caughtUp_++;
    }
  }

  const size_t head_;
  std::vector<std::string> positions_;
  std::vector<Client> clients_;
  size_t caughtUp_ = 0;
};

}  // namespace load

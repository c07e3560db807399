#pragma once

#include <optional>
#include <vector>

#include "codec/frame_parser.h"

namespace fleetws {

// Every connection's parser, by a small number that JavaScript and epoll can both carry.
class ParserTable {
 public:
  uint32_t Create(uint32_t rules) {
    if (free_.empty()) {
      free_.push_back(static_cast<uint32_t>(parsers_.size()));
      parsers_.emplace_back();
    }
    const uint32_t id = free_.back();
    free_.pop_back();
    parsers_[id].emplace(rules);
    return id;
  }

  void Restart(uint32_t id, uint32_t rules) {
    if (Find(id)) parsers_[id].emplace(rules);
  }

  void Release(uint32_t id) {
    if (!Find(id)) return;
    parsers_[id].reset();
    free_.push_back(id);
  }

  // Null for an id that is not in use. The pointer is good until the next Create.
  FrameParser* Find(uint32_t id) {
    return id < parsers_.size() && parsers_[id] ? &*parsers_[id] : nullptr;
  }

 private:
  std::vector<std::optional<FrameParser>> parsers_;
  std::vector<uint32_t> free_;
};

}  // namespace fleetws

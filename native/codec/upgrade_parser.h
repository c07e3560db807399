#pragma once

// The order of the fields is shared with src/engine/socket-io.ts.

#include <array>
#include <optional>
#include <string_view>

namespace fleetws {

// The parts of an upgrade request that every handshake needs, as views of its text.
struct UpgradeRequest {
  enum Field { kHead, kUrl, kKey, kProtocol, kExtensions, kOrigin, kFieldCount };

  // kHead is all of the request. The view of an absent header has no data.
  std::array<std::string_view, kFieldCount> fields;
};

// Recognises a complete, plainly well-formed WebSocket request of version 13 at the start of
// `text`. It is no HTTP parser: whatever it declines, valid or not, is for node:http to judge. So
// it may decline too much, but must never accept what Node would refuse or read in another way.
std::optional<UpgradeRequest> ParseUpgradeRequest(std::string_view text);

}  // namespace fleetws

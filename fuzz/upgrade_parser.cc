// The recogniser of upgrade requests stays inside its input, and takes no request that is cut
// short. What it takes is logged to the file that FUZZ_LOG names, for upgrade_parser.js to put to
// Node.

#include "codec/upgrade_parser.h"

#include <algorithm>
#include <string>

#include "target.h"

namespace fleetws {
namespace {

constexpr int kMostLogged = 50'000;

const char* const kLines[] = {
    "Host: a\r\n",
    "Connection: Upgrade\r\n",
    "Upgrade: websocket\r\n",
    "Sec-WebSocket-Version: 13\r\n",
    "Sec-WebSocket-Key: c2l4dGVlbiBieXRlIGtleQ==\r\n",
    "Origin: https://a\r\n",
    "Sec-WebSocket-Protocol: a, b\r\n",
    "Sec-WebSocket-Extensions: c\r\n",
    "Cookie: a=b\r\n",
    "Content-Length: 0\r\n",
    "Transfer-Encoding: chunked\r\n",
    "Connection: keep-alive, Upgrade\r\n",
};

// Each field as hexadecimal, or "-" if it is absent.
void Log(const UpgradeRequest& request) {
  static FILE* const file =
      std::getenv("FUZZ_LOG") ? std::fopen(std::getenv("FUZZ_LOG"), "w") : nullptr;
  static int count = 0;
  if (!file || count++ >= kMostLogged) return;
  for (const std::string_view field : request.fields) {
    if (!field.data()) std::fputc('-', file);
    for (const char c : field) std::fprintf(file, "%02x", static_cast<uint8_t>(c));
    std::fputc(',', file);
  }
  std::fputc('\n', file);
  std::fflush(file);
}

std::optional<UpgradeRequest> Parse(const Buffer& bytes) {
  return ParseUpgradeRequest({reinterpret_cast<const char*>(bytes.data()), bytes.size()});
}

}  // namespace

void Fuzz(FuzzedDataProvider& input) {
  std::string text = "GET /path?a=b HTTP/1.1\r\n";
  for (size_t i = 0; i < 5; i++) text += kLines[i];
  for (int more = input.ConsumeIntegralInRange(0, 3); more > 0; more--)
    text += input.PickValueInArray(kLines);
  text += "\r\n";
  while (input.remaining_bytes() > 0) {
    const size_t at = input.ConsumeIntegralInRange<size_t>(0, text.size());
    const size_t removed = input.ConsumeIntegralInRange(0, 2);
    text.replace(at, removed, input.ConsumeRandomLengthString(8));
  }

  const Buffer bytes(text.begin(), text.end());
  const std::optional<UpgradeRequest> request = Parse(bytes);
  if (!request) return;
  const std::string_view head = request->fields[UpgradeRequest::kHead];
  CHECK(head.data() == reinterpret_cast<const char*>(bytes.data()));
  CHECK(head.size() == text.find("\r\n\r\n") + 4);
  for (const std::string_view field : request->fields) {
    CHECK(!field.data() || (field.begin() >= head.begin() && field.end() <= head.end()));
  }
  CHECK(!Parse({bytes.begin(), bytes.begin() + head.size() - 1}));
  Log(*request);
}

}  // namespace fleetws

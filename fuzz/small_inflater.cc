// Whatever the small inflater accepts, zlib inflates to the same bytes. It accepts all that the
// small deflater writes, unless that is stored.

#include "codec/small_inflater.h"

#include <memory>

#include "codec/small_deflater.h"
#include "plain_inflate.h"

namespace fleetws {
namespace {

constexpr size_t kCap = 8 * 1024;

std::optional<Buffer> Inflate(Buffer message, Buffer history, size_t cap) {
  Buffer output(cap);
  const auto size = InflateSmall(View(message), View(history), View(output));
  if (!size) return {};
  CHECK(*size < cap);
  output.resize(*size);
  return output;
}

}  // namespace

void Fuzz(FuzzedDataProvider& input) {
  static const auto deflater = std::make_unique<SmallDeflater>();
  const size_t cap = input.ConsumeIntegralInRange<size_t>(0, kCap);
  Buffer all;
  Compose(input, 1000, all);
  Buffer history = all;

  // Either a sound message with some damage, or bytes straight from the fuzzer.
  Buffer message;
  if (input.ConsumeBool()) {
    Compose(input, SmallDeflater::kMaxInput, all);
    Buffer text(all.begin() + history.size(), all.end());
    message.resize(SmallDeflater::kOutputSize);
    message.resize(deflater->Deflate(View(text), View(history), 15, message.data()) - 4);
    const bool stored = (message[0] & 0b110) == 0;
    CHECK(stored || Inflate(message, history, kCap) == text);
    for (int flips = input.ConsumeIntegralInRange(0, 3); flips > 0; flips--) {
      message[input.ConsumeIntegralInRange<size_t>(0, message.size() - 1)] ^=
          input.ConsumeIntegral<uint8_t>();
    }
  } else {
    message = input.ConsumeRemainingBytes<uint8_t>();
  }

  std::optional<Buffer> inflated = Inflate(message, history, cap);
  if (!inflated) return;
  // A block that follows is only read if the message ends between blocks, and none was final.
  message.insert(message.end(), {0x00, 0x00, 0xff, 0xff, 0x00, 0x01, 0x00, 0xfe, 0xff, '!'});
  inflated->push_back('!');
  CHECK(PlainInflate(message, history, MAX_WBITS, kCap + 1) == inflated);
}

}  // namespace fleetws

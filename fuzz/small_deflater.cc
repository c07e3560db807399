// What the small deflater writes, zlib reads back, with any history and within any window. That
// holds whatever an index contains. Without one, the output does not depend on earlier messages.

#include "codec/small_deflater.h"

#include <memory>

#include "plain_inflate.h"

namespace fleetws {
namespace {

Buffer Deflate(SmallDeflater& deflater, Buffer text, Buffer history, int window_bits) {
  Buffer output(SmallDeflater::kOutputSize);
  const size_t size = deflater.Deflate(View(text), View(history), window_bits, output.data());
  CHECK(size <= output.size());
  output.resize(size);
  return output;
}

}  // namespace

void Fuzz(FuzzedDataProvider& input) {
  static const auto used = std::make_unique<SmallDeflater>();
  const int agreed_bits = input.ConsumeIntegralInRange(8, 15);
  const int window_bits = std::max(agreed_bits, 9);  // as for zlib, 9 stands in for 8
  Buffer all;
  Compose(input, 40000, all);
  const Buffer history = all;
  Compose(input, SmallDeflater::kMaxInput, all);
  const Buffer text(all.begin() + history.size(), all.end());

  Buffer output;
  if (input.ConsumeBool()) {
    output = Deflate(*used, text, history, window_bits);
    CHECK(output == Deflate(*std::make_unique<SmallDeflater>(), text, history, window_bits));
  } else {
    // What earlier inputs left in the index is as wrong as an index can be.
    static MatchIndex index;
    const IndexedText source{View(all), text.size(), index, input.ConsumeIntegral<uint16_t>(),
                             input.ConsumeIntegralInRange<size_t>(0, history.size())};
    output.resize(SmallDeflater::kOutputSize);
    output.resize(used->Deflate(source, window_bits, output.data()));
  }
  CHECK(output.size() > 4 && Buffer(output.end() - 4, output.end()) == Buffer({0, 0, 0xff, 0xff}));

  // A block that follows is only read if the output ends between blocks, and none was final.
  output.insert(output.end(), {0x00, 0x01, 0x00, 0xfe, 0xff, '!'});
  Buffer expected = text;
  expected.push_back('!');
  CHECK(PlainInflate(output, history, agreed_bits, expected.size()) == expected);
}

}  // namespace fleetws

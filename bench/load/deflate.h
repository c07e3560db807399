#pragma once

#define ZLIB_CONST
#include <zlib.h>

#include <memory>
#include <stdexcept>
#include <string>
#include <string_view>

// permessage-deflate, on zlib.
namespace load {

constexpr std::string_view kDeflateTail("\0\0\xff\xff", 4);

// Runs `step`, which is deflate or inflate, once over all of the input.
inline std::string runZlib(z_stream& stream, int (*step)(z_streamp, int), std::string_view input,
                           size_t capacity) {
  std::string output(capacity, '\0');
  stream.next_in = reinterpret_cast<const Bytef*>(input.data());
  stream.avail_in = input.size();
  stream.next_out = reinterpret_cast<Bytef*>(output.data());
  stream.avail_out = output.size();
  const int status = step(&stream, Z_SYNC_FLUSH);
  if (status != Z_OK && status != Z_STREAM_END) throw std::runtime_error("bad compressed data");
  output.resize(capacity - stream.avail_out);
  return output;
}

// The result may refer back to `history`.
inline std::string deflateMessage(std::string_view message, std::string_view history = {}) {
  z_stream stream{};
  deflateInit2(&stream, Z_DEFAULT_COMPRESSION, Z_DEFLATED, -MAX_WBITS, 8, Z_DEFAULT_STRATEGY);
  const std::unique_ptr<z_stream, int (*)(z_streamp)> guard(&stream, deflateEnd);
  if (!history.empty()) {
    deflateSetDictionary(&stream, reinterpret_cast<const Bytef*>(history.data()), history.size());
  }
  std::string output = runZlib(stream, deflate, message, compressBound(message.size()) + 16);
  output.resize(output.size() - kDeflateTail.size());
  return output;
}

// Inflates messages, each of which may refer back to those before it.
class Inflater {
 public:
  Inflater() { inflateInit2(&stream_, -MAX_WBITS); }
  Inflater(const Inflater&) = delete;
  Inflater& operator=(const Inflater&) = delete;
  ~Inflater() { inflateEnd(&stream_); }

  bool inflatesTo(std::string_view compressed, std::string_view expected) {
    const std::string input = std::string(compressed).append(kDeflateTail);
    return runZlib(stream_, inflate, input, expected.size() + 1) == expected;
  }

 private:
  z_stream stream_{};
};

}  // namespace load

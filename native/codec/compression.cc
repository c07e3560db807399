#include "codec/compression.h"

#include <climits>

#include "codec/small_inflater.h"

namespace fleetws {
namespace {

// Peers choose the window size, so a server sees up to seven settings.
constexpr size_t kMaxStreams = 8;

// On more input than this, zlib's tables pay for themselves.
constexpr size_t kMaxSmallCompressed = 2 * 1024;

// The end of a sync flush, which RFC 7692 strips from every message.
constexpr uint8_t kFlushTail[] = {0x00, 0x00, 0xff, 0xff};

bool FitZlib(ConstBytes input, ConstBytes history, Bytes output) {
  return (input.size | history.size | output.size) <= UINT_MAX;
}

void SetInput(z_stream& stream, ConstBytes input) {
  stream.next_in = const_cast<Bytef*>(input.data);
  stream.avail_in = static_cast<uInt>(input.size);
}

void SetOutput(z_stream& stream, Bytes output) {
  stream.next_out = output.data;
  stream.avail_out = static_cast<uInt>(output.size);
}

}  // namespace

Inflater::~Inflater() {
  if (ready_) inflateEnd(&stream_);
}

std::optional<size_t> Inflater::Inflate(ConstBytes input, ConstBytes history, Bytes output) {
  if (input.size <= kMaxSmallCompressed) {
    if (const auto size = InflateSmall(input, history, output)) return size;
  }
  if (!ready_) ready_ = inflateInit2(&stream_, -MAX_WBITS) == Z_OK;
  if (!ready_ || !FitZlib(input, history, output) || inflateReset(&stream_) != Z_OK) return {};
  if (history.size > 0 &&
      inflateSetDictionary(&stream_, history.data, static_cast<uInt>(history.size)) != Z_OK) {
    return {};
  }

  SetOutput(stream_, output);
  SetInput(stream_, input);
  int status = inflate(&stream_, Z_SYNC_FLUSH);
  if (status == Z_STREAM_END) {
    // RFC 7692 pads a final block with one zero byte; anything more is further blocks.
    if (stream_.avail_in > 1 || (stream_.avail_in == 1 && *stream_.next_in != 0)) return {};
  } else if (status == Z_OK || status == Z_BUF_ERROR) {
    SetInput(stream_, {kFlushTail, sizeof kFlushTail});
    status = inflate(&stream_, Z_SYNC_FLUSH);
    if (status == Z_STREAM_END && stream_.avail_in > 0) return {};
  }
  const bool sound = status == Z_OK || status == Z_BUF_ERROR || status == Z_STREAM_END;
  if (!sound || stream_.avail_out == 0) return {};
  return output.size - stream_.avail_out;
}

class Deflater::Stream {
 public:
  explicit Stream(const DeflateSettings& settings)
      : settings_(settings),
        ready_(deflateInit2(&stream_, settings.level, Z_DEFLATED, -settings.window_bits,
                            settings.mem_level, settings.strategy) == Z_OK) {}
  Stream(const Stream&) = delete;
  Stream& operator=(const Stream&) = delete;
  ~Stream() {
    if (ready_) deflateEnd(&stream_);
  }

  bool Has(const DeflateSettings& settings) const { return ready_ && settings_ == settings; }

  std::optional<size_t> Deflate(ConstBytes input, ConstBytes history, Bytes output) {
    if (!ready_ || deflateReset(&stream_) != Z_OK) return {};
    if (history.size > 0 &&
        deflateSetDictionary(&stream_, history.data, static_cast<uInt>(history.size)) != Z_OK) {
      return {};
    }
    SetInput(stream_, input);
    SetOutput(stream_, output);
    if (deflate(&stream_, Z_SYNC_FLUSH) != Z_OK || stream_.avail_out == 0) return {};
    return output.size - stream_.avail_out;
  }

 private:
  z_stream stream_{};
  const DeflateSettings settings_;
  const bool ready_;
};

Deflater::Deflater() = default;
Deflater::~Deflater() = default;

std::optional<size_t> Deflater::Deflate(ConstBytes input, ConstBytes history,
                                        const DeflateSettings& settings, Bytes output) {
  const bool raw_window = settings.window_bits >= 9 && settings.window_bits <= MAX_WBITS;
  if (!raw_window || !FitZlib(input, history, output)) return {};
  return StreamFor(settings).Deflate(input, history, output);
}

Deflater::Stream& Deflater::StreamFor(const DeflateSettings& settings) {
  for (const auto& stream : streams_) {
    if (stream->Has(settings)) return *stream;
  }
  if (streams_.size() == kMaxStreams) streams_.erase(streams_.begin());
  return *streams_.emplace_back(std::make_unique<Stream>(settings));
}

}  // namespace fleetws

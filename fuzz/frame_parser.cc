// The frame parser stays inside its buffers, and gives the same frames and the same fault however
// its input is cut and whichever kernels it runs on.

#include "codec/frame_parser.h"

#include <optional>
#include <tuple>

#include "target.h"

namespace fleetws {
namespace {

constexpr uint32_t kOpcodeBits = 0x0f;
constexpr uint32_t kClose = 0x8;

struct Frame {
  uint32_t kind;
  uint64_t length;
  Buffer payload;
  bool ended;

  auto Fields() const { return std::tie(kind, length, payload, ended); }
  bool operator==(const Frame& other) const { return Fields() == other.Fields(); }
};

// Joins pieces into frames, and checks each against the contract of frame_parser.h.
class Transcript {
 public:
  Transcript(uint32_t rules, const Kernels& kernels) : parser_(rules), kernels_(kernels) {}

  // Parses `chunk` between two margins, which must stay as they are.
  void Feed(const Buffer& chunk, size_t margin) {
    const Buffer guard(margin, 0xa5);
    const size_t stop = margin + chunk.size();
    Buffer bytes(stop + margin, 0xa5);
    std::copy(chunk.begin(), chunk.end(), bytes.begin() + margin);
    std::vector<Piece> pieces(MaxPieces(chunk.size()));
    const size_t count = parser_.Parse(kernels_, bytes.data(), margin, stop, pieces.data());
    CHECK(count <= pieces.size());
    CHECK(std::equal(guard.begin(), guard.end(), bytes.begin()));
    CHECK(std::equal(guard.begin(), guard.end(), bytes.begin() + stop));

    size_t at = margin;
    for (const Piece& piece : Span<Piece>{pieces.data(), count}) {
      CHECK(!done_);
      if (piece.kind == Piece::kFault) {
        AddFault(piece);
        continue;
      }
      CHECK(piece.offset >= at && piece.offset <= stop && piece.length <= stop - piece.offset);
      at = piece.offset + piece.length;
      AddPayload(piece, bytes.data() + piece.offset);
    }
  }

  bool operator==(const Transcript& other) const {
    return frames_ == other.frames_ && fault_ == other.fault_;
  }

 private:
  void AddFault(const Piece& piece) {
    const auto fault = static_cast<Fault>(piece.offset);
    CHECK(fault > Fault::kNone && fault <= Fault::kUtf8);
    fault_ = {fault, piece.length};
    done_ = true;
    if (fault != Fault::kUtf8) return;
    // How much of the bad frame came out before its fault is all that may depend on the cuts.
    CHECK(!frames_.empty() && !frames_.back().ended);
    frames_.back().payload.clear();
  }

  void AddPayload(const Piece& piece, const uint8_t* payload) {
    const uint64_t remaining = uint64_t{piece.kind >> 9} << 32 | piece.remaining;
    const uint32_t kind = piece.kind & 0xff;
    if (frames_.empty() || frames_.back().ended) {
      frames_.push_back({kind, piece.length + remaining, {}, false});
    }
    Frame& frame = frames_.back();
    frame.payload.insert(frame.payload.end(), payload, payload + piece.length);
    frame.ended = piece.kind & Piece::kFrameEnd;
    CHECK(frame.kind == kind);
    CHECK(frame.length < uint64_t{1} << 53);
    CHECK(frame.payload.size() + remaining == frame.length);
    CHECK(!frame.ended || remaining == 0);
    if (kind & kClose) CHECK(frame.length <= 125 && (kind & 0xf0) == Piece::kFinal);
    done_ = frame.ended && (kind & kOpcodeBits) == kClose;
  }

  FrameParser parser_;
  const Kernels& kernels_;
  std::vector<Frame> frames_;
  std::optional<std::pair<Fault, uint32_t>> fault_;
  bool done_ = false;
};

}  // namespace

void Fuzz(FuzzedDataProvider& input) {
  const uint32_t rules = input.ConsumeIntegralInRange(0, 0x7f);
  const size_t margin = input.ConsumeIntegralInRange(0, 3);
  const Cutter cutter(input);
  const Buffer stream = input.ConsumeRemainingBytes<uint8_t>();

  Transcript uncut(rules, AllKernels().back());
  uncut.Feed(stream, 0);
  const std::vector<Buffer> chunks = cutter.Cut(stream);
  for (const Kernels& kernels : AllKernels()) {
    Transcript cut(rules, kernels);
    for (const Buffer& chunk : chunks) cut.Feed(chunk, margin);
    CHECK(cut == uncut);
  }
}

}  // namespace fleetws

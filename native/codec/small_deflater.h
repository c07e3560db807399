#pragma once

// The twin of src/engine/fallback/small-deflate.ts: the same input gives the same bytes.

#include <array>

#include "codec/block_writer.h"
#include "codec/indexed_matcher.h"

namespace fleetws {

// A DEFLATE encoder for small messages, on which zlib spends most of its time setting up and
// building trees. It writes one block and a sync flush, from a greedy search of short hash chains.
class SmallDeflater {
 public:
  static constexpr size_t kMaxInput = kMaxSmallInput;
  static constexpr size_t kMaxHistory = 4 * 1024;
  static constexpr size_t kOutputSize = kMaxInput + kBlockSlack;

  // `input` holds up to kMaxInput bytes, `output` at least kOutputSize. Returns the size written.
  size_t Deflate(ConstBytes input, ConstBytes history, int window_bits, uint8_t* output);
  // The same for a connection whose history is too long to be indexed anew for each message.
  size_t Deflate(const IndexedText& source, int window_bits, uint8_t* output);

 private:
  static constexpr unsigned kHashBits = 12;

  void FindMatches(size_t start, size_t stop, size_t max_distance, MatchList& matches);
  void BuildChains(size_t stop);

  // History and input, from position 1 on so that 0 can mean "none", with room to read past them.
  std::array<uint8_t, 1 + kMaxHistory + kMaxInput + kBlockSlack> text_{};
  std::array<uint16_t, 1 << kHashBits> heads_;
  std::array<uint16_t, 1 + kMaxHistory + kMaxInput> previous_{};
  IndexedMatcher indexed_;
};

}  // namespace fleetws

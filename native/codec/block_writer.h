#pragma once

// The twin of src/engine/fallback/block-writer.ts: the same matches give the same bytes.

#include "codec/match_list.h"

namespace fleetws {

// How far WriteBlock may read past its input, and write past the size of that.
constexpr size_t kBlockSlack = 32;

// Writes `input` as one DEFLATE block and a sync flush, and returns the size written.
size_t WriteBlock(ConstBytes input, const MatchList& matches, uint8_t* output);

}  // namespace fleetws

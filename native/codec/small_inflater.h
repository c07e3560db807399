#pragma once

#include <optional>

#include "codec/bytes.h"

namespace fleetws {

// Inflates an ordinary small message: blocks that are not final and have complete codes, ending in
// a sync flush without its last four bytes. On those, zlib spends most of its time building tables
// and copying `history`. For anything else, valid or not, this gives nothing and zlib must decide.
// It never reads past `input` or `history`, nor writes past `output`, of which it leaves a byte
// spare.
std::optional<size_t> InflateSmall(ConstBytes input, ConstBytes history, Bytes output);

}  // namespace fleetws

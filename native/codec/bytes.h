#pragma once

#include <cstddef>
#include <cstdint>

namespace fleetws {

// A borrowed run of elements. Whoever keeps one must see to it that they stay.
template <typename T>
struct Span {
  T* data = nullptr;
  size_t size = 0;

  T& operator[](size_t index) const { return data[index]; }
  T* begin() const { return data; }
  T* end() const { return data + size; }
  bool Holds(size_t start, size_t stop) const { return start <= stop && stop <= size; }
  operator Span<const T>() const { return {data, size}; }
};

using Bytes = Span<uint8_t>;
using ConstBytes = Span<const uint8_t>;

}  // namespace fleetws

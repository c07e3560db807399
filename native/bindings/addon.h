#pragma once

#include <napi.h>

#include "codec/compression.h"
#include "codec/kernels.h"
#include "codec/small_deflater.h"
#include "io/channel.h"

#ifdef FLEETWS_SOCKET_IO
#include "io/batch_reader.h"
#include "io/batch_sender.h"
#include "io/listening.h"
#include "io/ring.h"
#endif

namespace fleetws {

// All that the addon keeps, once per thread that loads it.
struct Addon {
  Kernels kernels = SupportedKernels().front();
  ChannelTable channels;
  Inflater inflater;
  Deflater deflater;
  SmallDeflater small_deflater;
#ifdef FLEETWS_SOCKET_IO
  Ring ring;
  Acceptor acceptor;
  BatchSender sender{ring, channels};
#endif
};

// Reads a call's arguments. One of the wrong type reads as zero or empty, and fails Check.
class Arguments {
 public:
  explicit Arguments(const Napi::CallbackInfo& info) : info_(info) {}

  Addon& addon() const { return *static_cast<Addon*>(info_.Data()); }

  int32_t Int(size_t index) {
    int32_t value = 0;
    valid_ &= napi_get_value_int32(info_.Env(), info_[index], &value) == napi_ok;
    return value;
  }

  uint32_t Uint(size_t index) { return static_cast<uint32_t>(Int(index)); }

  Bytes BytesOf(napi_value value) { return Elements<uint8_t>(value, napi_uint8_array, 1); }
  Bytes BytesAt(size_t index) { return BytesOf(info_[index]); }

  Channel* ChannelAt(size_t index) {
    Channel* channel = addon().channels.Find(Uint(index));
    valid_ &= channel != nullptr;
    return channel;
  }

  // A channel whose socket the addon reads and writes, or one without.
  Channel* WatchedAt(size_t index) { return ChannelIf(index, true); }
  Channel* UnwatchedAt(size_t index) { return ChannelIf(index, false); }

  // An Int32Array, seen as records of 32-bit fields.
  template <typename T>
  Span<T> RecordsAt(size_t index) {
    return Elements<T>(info_[index], napi_int32_array, sizeof(T) / sizeof(int32_t));
  }

#ifdef FLEETWS_SOCKET_IO
  // Takes three arguments.
  Inbox InboxAt(size_t index) {
    const Inbox inbox{BytesAt(index), RecordsAt<Piece>(index + 1), RecordsAt<Report>(index + 2)};
    valid_ &= inbox.IsSound();
    return inbox;
  }

  Staging* StagingAt(size_t index) {
    void* memory = nullptr;
    size_t size = 0;
    napi_get_arraybuffer_info(info_.Env(), info_[index], &memory, &size);
    valid_ &= memory && size == sizeof(Staging);
    return static_cast<Staging*>(memory);
  }

  // The argument is their number.
  Span<Job> JobsAt(size_t index, Staging* staging) {
    const size_t count = Uint(index);
    valid_ &= count <= Staging::kMaxRuns;
    if (!valid_) return {};
    const Span<Job> jobs{staging->jobs, count};
    const uint32_t channel_count = addon().channels.size();
    for (const Job& job : jobs) valid_ &= job.channel < channel_count;
    return jobs;
  }
#endif

  // Throws into JavaScript unless every argument so far was right and `condition` holds.
  bool Check(bool condition = true) {
    if (valid_ && condition) return true;
    napi_throw_type_error(info_.Env(), "ERR_INVALID_ARG_VALUE", "Invalid call into fleetws addon");
    return false;
  }

 private:
  Channel* ChannelIf(size_t index, bool watched) {
    Channel* channel = ChannelAt(index);
    valid_ &= channel && channel->is_watched() == watched;
    return channel;
  }

  template <typename T>
  Span<T> Elements(napi_value value, napi_typedarray_type expected, size_t per_record) {
    napi_typedarray_type type;
    size_t length = 0;
    void* data = nullptr;
    const napi_status status =
        napi_get_typedarray_info(info_.Env(), value, &type, &length, &data, nullptr, nullptr);
    if (status == napi_ok && type == expected) return {static_cast<T*>(data), length / per_record};
    valid_ = false;
    return {};
  }

  const Napi::CallbackInfo& info_;
  bool valid_ = true;
};

template <Napi::Value (*function)(const Napi::CallbackInfo&)>
void Export(Napi::Object exports, Addon* addon, const char* name) {
  exports.Set(name, Napi::Function::New<function>(exports.Env(), name, addon));
}

inline Napi::Value NumberOf(const Napi::CallbackInfo& info, double value) {
  return Napi::Number::New(info.Env(), value);
}

void ExportCodec(Napi::Object exports, Addon* addon);
void ExportSystem(Napi::Object exports, Addon* addon);
void ExportIo(Napi::Object exports, Addon* addon);
void ExportTls(Napi::Object exports, Addon* addon);
void ExportPoller(Napi::Object exports, Addon* addon);

}  // namespace fleetws

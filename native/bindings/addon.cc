#include "bindings/addon.h"

namespace {

// Raise this, and its twin in src/engine/addon.ts, with every change to what the two exchange.
constexpr int kInterfaceVersion = 11;

Napi::Object Initialize(Napi::Env env, Napi::Object exports) {
  auto* addon = new fleetws::Addon();
  env.SetInstanceData(addon);
  exports.Set("interfaceVersion", kInterfaceVersion);
  fleetws::ExportCodec(exports, addon);
  fleetws::ExportSystem(exports, addon);
#ifdef FLEETWS_SOCKET_IO
  fleetws::ExportIo(exports, addon);
#endif
  return exports;
}

}  // namespace

NODE_API_MODULE(fleetws, Initialize)

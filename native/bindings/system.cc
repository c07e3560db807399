// What Node does not let JavaScript ask of the system. src/engine/addon.ts has the signatures.

#ifdef __linux__
#include <sys/ioctl.h>
#include <sys/mman.h>
#endif

#ifdef __APPLE__
#include <sys/socket.h>
#endif

#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "bindings/addon.h"

namespace fleetws {
namespace {

using Napi::CallbackInfo;
using Napi::Value;

Value PreferHugePages(const CallbackInfo& info) {
  Arguments args(info);
  [[maybe_unused]] const Bytes bytes = args.BytesAt(0);
  if (!args.Check()) return {};
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kHugePage = 2 * 1024 * 1024;
  const uintptr_t start = (reinterpret_cast<uintptr_t>(bytes.begin()) + kHugePage - 1) & -kHugePage;
  const uintptr_t stop = reinterpret_cast<uintptr_t>(bytes.end()) & -kHugePage;
  if (start < stop) madvise(reinterpret_cast<void*>(start), stop - start, MADV_HUGEPAGE);
#endif
  return {};
}

Value ReturnFreeMemory(const CallbackInfo&) {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
  return {};
}

Value SendQueueSize(const CallbackInfo& info) {
  Arguments args(info);
  [[maybe_unused]] const int socket = args.Int(0);
  if (!args.Check()) return {};
  int size = 0;
#if defined(__linux__)
  if (ioctl(socket, TIOCOUTQ, &size) != 0) size = 0;
#elif defined(__APPLE__)
  socklen_t length = sizeof size;
  if (getsockopt(socket, SOL_SOCKET, SO_NWRITE, &size, &length) != 0) size = 0;
#endif
  return NumberOf(info, size);
}

}  // namespace

void ExportSystem(Napi::Object exports, Addon* addon) {
  Export<PreferHugePages>(exports, addon, "preferHugePages");
  Export<ReturnFreeMemory>(exports, addon, "returnFreeMemory");
  Export<SendQueueSize>(exports, addon, "sendQueueSize");
}

}  // namespace fleetws

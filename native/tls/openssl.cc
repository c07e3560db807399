#include "tls/openssl.h"

#include <uv.h>

namespace fleetws {
namespace {

struct Lookup {
  // libuv does the lookup, since calling dlsym would tie a prebuild to glibc 2.34.
  Lookup() {
    if (uv_dlopen(nullptr, &process) != 0) {
      failure = "this runtime does not let its symbols be looked up";
      return;
    }
#define FLEETWS_FIND(name, ...) Find(#name, functions.name);
    FLEETWS_OPENSSL_FUNCTIONS(FLEETWS_FIND)
#undef FLEETWS_FIND
    if (!failure.empty()) return;
    const unsigned long major = functions.OpenSSL_version_num() >> 28;
    if (major != 3) failure = "fleetws knows OpenSSL 3, and this runtime has another version";
  }

  template <typename Function>
  void Find(const char* name, Function*& function) {
    void* address = nullptr;
    uv_dlsym(&process, name, &address);
    function = reinterpret_cast<Function*>(address);
    if (!function && failure.empty()) failure = std::string("this runtime does not export ") + name;
  }

  uv_lib_t process{};
  OpenSsl functions{};
  std::string failure;
};

// Never destroyed, since other threads may free sessions while the process exits.
const Lookup& Found() {
  static const Lookup* const lookup = new Lookup();
  return *lookup;
}

}  // namespace

const OpenSsl* OpenSsl::Get() { return Found().failure.empty() ? &Found().functions : nullptr; }

const std::string& OpenSsl::Failure() { return Found().failure; }

}  // namespace fleetws

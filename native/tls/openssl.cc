#include "tls/openssl.h"

#include <dlfcn.h>

namespace fleetws {
namespace {

struct Lookup {
  Lookup() {
#define FLEETWS_FIND(name, ...) Find(#name, functions.name);
    FLEETWS_OPENSSL_FUNCTIONS(FLEETWS_FIND)
#undef FLEETWS_FIND
    if (!failure.empty()) return;
    const unsigned long major = functions.OpenSSL_version_num() >> 28;
    if (major != 3) failure = "fleetws knows OpenSSL 3, and this runtime has another version";
  }

  template <typename Function>
  void Find(const char* name, Function*& function) {
    function = reinterpret_cast<Function*>(dlsym(RTLD_DEFAULT, name));
    if (!function && failure.empty()) failure = std::string("this runtime does not export ") + name;
  }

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

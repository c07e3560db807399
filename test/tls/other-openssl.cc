// A library for LD_PRELOAD that shows the addon, and nothing else in the process, another OpenSSL.
//
//   OPENSSL_FAULT=version   its major version is 9
//   OPENSSL_FAULT=buffers   Node's buffers have another name
//   OPENSSL_FAULT=SYMBOL    it lacks that function

#include <dlfcn.h>

#include <cstdlib>
#include <cstring>

namespace {

unsigned long Version() { return 0x90000000; }
const char* MethodName(const void*) { return "another buffer"; }

bool Same(const char* a, const char* b) { return a && std::strcmp(a, b) == 0; }

}  // namespace

extern "C" void* dlsym(void* handle, const char* name) {
  using Dlsym = void* (*)(void*, const char*);
  static const auto real = reinterpret_cast<Dlsym>(dlvsym(RTLD_NEXT, "dlsym", "GLIBC_2.34"));
  const char* fault = std::getenv("OPENSSL_FAULT");
  if (Same(fault, name)) return nullptr;
  if (Same(fault, "version") && Same(name, "OpenSSL_version_num"))
    return reinterpret_cast<void*>(Version);
  if (Same(fault, "buffers") && Same(name, "BIO_method_name"))
    return reinterpret_cast<void*>(MethodName);
  return real(handle, name);
}

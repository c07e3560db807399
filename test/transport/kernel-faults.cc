// A library for LD_PRELOAD that has the kernel fail the addon, and nothing else in the process.
//
//   KERNEL_FAULT="CALL ERRNO N"   the Nth send, sendmsg, recv, io_uring_enter or pthread_create
//                                 fails, and says so
//   KERNEL_FAULT="slow-CALL MS N" the Nth send or recv of I/O threads is held up, and says so.
//                                 Its thread is named held-up meanwhile.
//   KERNEL_FAULT="only OPCODE 0"  rings refuse every other operation

#include <dlfcn.h>
#include <linux/io_uring.h>
#include <pthread.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#include <cerrno>
#include <cstdarg>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <ctime>

namespace {

struct Fault {
  Fault() {
    if (const char* text = std::getenv("KERNEL_FAULT")) {
      std::sscanf(text, "%31s %d %d", call, &value, &countdown);
    }
  }
  char call[32] = "";
  int value = 0;
  int countdown = 0;
} fault;

bool Applies(const char* call, void* caller) {
  Dl_info info;
  return std::strcmp(call, fault.call) == 0 && dladdr(caller, &info) &&
         std::strstr(info.dli_fname, "fleetws.node");
}

bool Fails(const char* call, void* caller) {
  if (!Applies(call, caller) || --fault.countdown != 0) return false;
  std::fprintf(stderr, "%s failed\n", call);
  errno = fault.value;
  return true;
}

void HoldUp(const char* call) {
  char thread[16] = "";
  prctl(PR_GET_NAME, thread);
  if (std::strcmp(call, fault.call) != 0 || std::strcmp(thread, "fleetws-io") != 0) return;
  if (--fault.countdown != 0) return;
  std::fprintf(stderr, "%s\n", call);
  const timespec time{fault.value / 1000, fault.value % 1000 * 1000000L};
  prctl(PR_SET_NAME, "held-up");
  nanosleep(&time, nullptr);
  prctl(PR_SET_NAME, thread);
}

template <typename Function>
Function* Real(const char* name) {
  return reinterpret_cast<Function*>(dlsym(RTLD_NEXT, name));
}

long OpenRestrictedRing(long entries, io_uring_params* params) {
  const auto real = Real<long(long, ...)>("syscall");
  params->flags |= IORING_SETUP_R_DISABLED;
  const long ring = real(__NR_io_uring_setup, entries, params);
  if (ring < 0) return ring;
  io_uring_restriction only{};
  only.opcode = IORING_RESTRICTION_SQE_OP;
  only.sqe_op = static_cast<__u8>(fault.value);
  real(__NR_io_uring_register, ring, IORING_REGISTER_RESTRICTIONS, &only, 1);
  real(__NR_io_uring_register, ring, IORING_REGISTER_ENABLE_RINGS, nullptr, 0);
  return ring;
}

}  // namespace

extern "C" {

int pthread_create(pthread_t* id, const pthread_attr_t* attributes, void* (*run)(void*),
                   void* data) {
  if (Fails("pthread_create", reinterpret_cast<void*>(run))) return fault.value;
  return Real<decltype(pthread_create)>("pthread_create")(id, attributes, run, data);
}

ssize_t send(int socket, const void* data, size_t size, int flags) {
  HoldUp("slow-send");
  if (Fails("send", __builtin_return_address(0))) return -1;
  return Real<decltype(send)>("send")(socket, data, size, flags);
}

ssize_t sendmsg(int socket, const msghdr* message, int flags) {
  if (Fails("sendmsg", __builtin_return_address(0))) return -1;
  return Real<decltype(sendmsg)>("sendmsg")(socket, message, flags);
}

ssize_t recv(int socket, void* data, size_t size, int flags) {
  HoldUp("slow-recv");
  if (Fails("recv", __builtin_return_address(0))) return -1;
  return Real<decltype(recv)>("recv")(socket, data, size, flags);
}

long syscall(long number, ...) {
  long args[6];
  va_list list;
  va_start(list, number);
  for (long& arg : args) arg = va_arg(list, long);
  va_end(list);
  void* const caller = __builtin_return_address(0);
  if (number == __NR_io_uring_enter && Fails("io_uring_enter", caller)) return -1;
  if (number == __NR_io_uring_setup && Applies("only", caller)) {
    return OpenRestrictedRing(args[0], reinterpret_cast<io_uring_params*>(args[1]));
  }
  return Real<long(long, ...)>("syscall")(number, args[0], args[1], args[2], args[3], args[4],
                                          args[5]);
}

}  // extern "C"

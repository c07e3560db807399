#include "io/listening.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include <cerrno>

namespace fleetws {
namespace {

constexpr int kFlags = SOCK_NONBLOCK | SOCK_CLOEXEC;
constexpr int kMostDropped = 64;

bool Set(int socket, int level, int option, int value) {
  return setsockopt(socket, level, option, &value, sizeof value) == 0;
}

}  // namespace

int RebindShared(int socket, int port) {
  union {
    sockaddr any;
    sockaddr_in v4;
    sockaddr_in6 v6;
  } address;
  socklen_t size = sizeof address;
  if (getsockname(socket, &address.any, &size) != 0) return -errno;
  const bool is_v6 = address.any.sa_family == AF_INET6;
  (is_v6 ? address.v6.sin6_port : address.v4.sin_port) = htons(static_cast<uint16_t>(port));

  const Descriptor shared(::socket(address.any.sa_family, SOCK_STREAM | kFlags, 0));
  const int fd = shared.get();
  const bool done = fd >= 0 && Set(fd, SOL_SOCKET, SO_REUSEADDR, 1) &&
                    Set(fd, SOL_SOCKET, SO_REUSEPORT, 1) &&
                    (!is_v6 || Set(fd, IPPROTO_IPV6, IPV6_V6ONLY, 0)) &&
                    bind(fd, &address.any, size) == 0 && dup3(fd, socket, O_CLOEXEC) >= 0;
  return done ? 0 : -errno;
}

int Listen(int socket, int backlog) {
  return Set(socket, IPPROTO_TCP, TCP_NODELAY, 1) && listen(socket, backlog) == 0 ? 0 : -errno;
}

void Acceptor::Reserve() {
  if (!spare_ || spare_->get() < 0)
    spare_ = std::make_unique<Descriptor>(open("/", O_RDONLY | O_CLOEXEC));
}

int Acceptor::Accept(int listener) {
  Reserve();
  const int socket = accept4(listener, nullptr, nullptr, kFlags);
  if (socket >= 0) return socket;
  const int error = errno;
  if ((error != EMFILE && error != ENFILE) || spare_->get() < 0) return -error;

  spare_.reset();
  int dropped = 0;
  while (dropped < kMostDropped &&
         Descriptor(accept4(listener, nullptr, nullptr, kFlags)).get() >= 0)
    dropped++;
  const bool drained = dropped > 0 || errno == EAGAIN;
  Reserve();
  return drained ? -EAGAIN : -error;
}

}  // namespace fleetws

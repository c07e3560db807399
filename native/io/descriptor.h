#pragma once

#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cstdint>
#include <utility>

namespace fleetws {

// Closes a descriptor that the addon opened itself.
class Descriptor {
 public:
  explicit Descriptor(int fd) : fd_(fd) {}
  Descriptor(const Descriptor&) = delete;
  Descriptor& operator=(const Descriptor&) = delete;
  ~Descriptor() {
    if (fd_ >= 0) close(fd_);
  }

  int get() const { return fd_; }

 private:
  const int fd_;
};

// A channel's descriptor. One that the addon has accepted is closed with this object, and so with
// the thread, as a handle would be. Any other is lent by a libuv handle.
class Socket {
 public:
  Socket() = default;
  static Socket Owned(int fd) { return Socket(fd, true); }
  static Socket Lent(int fd) { return Socket(fd, false); }

  Socket(Socket&& other) noexcept { *this = std::move(other); }
  Socket& operator=(Socket&& other) noexcept {
    std::swap(fd_, other.fd_);
    std::swap(owned_, other.owned_);
    std::swap(cookie_, other.cookie_);
    std::swap(duplicate_, other.duplicate_);
    std::swap(allows_threads_, other.allows_threads_);
    return *this;
  }

  // A thread can be stopped in the middle of giving it to a handle. If the handle had it, Node has
  // closed it by now, and its number may be another thread's.
  ~Socket() {
    if (owned_ && (cookie_ == 0 || cookie_ == Cookie())) close(fd_);
    if (duplicate_ >= 0) close(duplicate_);
  }

  // To read and write, and as its owner and epoll know it.
  int get() const { return duplicate_ >= 0 ? duplicate_ : fd_; }
  int registered() const { return fd_; }

  // Node closes the handles of a terminated worker before the addon can stop its I/O threads. There
  // they use a duplicate of what is lent, since the number may go to another thread at once.
  void Duplicate() {
    if (duplicate_ < 0) duplicate_ = fcntl(fd_, F_DUPFD_CLOEXEC, 0);
    allows_threads_ = duplicate_ >= 0;
  }
  bool allows_threads() const { return allows_threads_; }

  bool IsUnix() const {
    sockaddr_storage address{};
    socklen_t size = sizeof address;
    getsockname(fd_, reinterpret_cast<sockaddr*>(&address), &size);
    return address.ss_family == AF_UNIX;
  }

  // Before and after JavaScript gives it to a handle.
  void BeginDisown() { cookie_ = Cookie(); }
  void FinishDisown() { owned_ = false; }

 private:
  Socket(int fd, bool owned) : owned_(owned), fd_(fd) {}

  // The low half of a number that the kernel gives to no other socket, or 0. Linux has them since
  // 4.12.
  uint32_t Cookie() const {
    uint64_t cookie = 0;
#ifdef SO_COOKIE
    socklen_t size = sizeof cookie;
    if (getsockopt(fd_, SOL_SOCKET, SO_COOKIE, &cookie, &size) != 0) return 0;
#endif
    return static_cast<uint32_t>(cookie);
  }

  bool owned_ = false;
  bool allows_threads_ = true;
  int fd_ = -1;
  int duplicate_ = -1;
  uint32_t cookie_ = 0;
};

}  // namespace fleetws

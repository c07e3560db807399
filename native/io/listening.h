#pragma once

// What is done to a listening socket. Each returns a negated errno if it fails.

#include <memory>

#include "io/descriptor.h"

namespace fleetws {

// Puts a new socket under the number of `socket`: on the same address, but on `port`, which other
// sockets of this user may then share.
int RebindShared(int socket, int port);

// Connections inherit what this sets, so that they need no call of their own for it.
int Listen(int socket, int backlog);

class Acceptor {
 public:
  // Takes the spare descriptor, while there still is one to be had.
  void Reserve();

  // Returns the descriptor of a waiting connection. Out of descriptors, it closes waiting
  // connections as libuv does, since they would keep the socket readable, and gives -EAGAIN.
  int Accept(int listener);

 private:
  // Given up for a moment to accept a connection that is to be closed.
  std::unique_ptr<Descriptor> spare_;
};

}  // namespace fleetws

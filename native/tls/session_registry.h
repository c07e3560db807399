#pragma once

// Node gives an addon no pointer to a socket's session. But OpenSSL tells whoever asks of each one
// that is made or freed, and the two Finished messages of its handshake identify it.

#include "codec/bytes.h"
#include "tls/openssl.h"

namespace fleetws {

// Starts to note the sessions that the process makes, once. False if OpenSSL cannot be had.
bool StartSessionRegistry();

// The session of this thread that has sent and received these messages, or null.
Ssl* FindSession(ConstBytes finished, ConstBytes peer_finished);

// Spares later searches a session that will not be looked for again.
void ForgetSession(Ssl* ssl);

}  // namespace fleetws

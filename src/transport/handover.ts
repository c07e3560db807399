// Moves open connections between Node and the addon. Each is in one of three states, which
// docs/architecture.md draws:
//
//   Bare      The addon owns, reads and writes the descriptor. The transport has no stream.
//   Borrowed  A `net.Socket` owns the descriptor, and the addon reads and writes it.
//   Returned  The `net.Socket` owns, reads and writes it, for good, under the stream driver.

import type { Server as HttpServer } from 'node:http';
import type { Duplex } from 'node:stream';
import { nextTick } from '../util/real-timers.js';
import { Io } from './flags.js';
import { scopeOf } from './native/scope.js';
import { attachStream } from './node/hooks.js';
import { createAcceptedSocket, createClosedSocket } from './node/http-server.js';
import * as tcp from './node/tcp-socket.js';
import { receiveCiphertext } from './node/tls-socket.js';
import { streamDriver } from './stream-driver.js';
import type { Transport } from './transport.js';

/** The Node stream of a connection. A bare one becomes borrowed, or returned if a direction has ended. */
export function streamOf(transport: Transport): Duplex {
  if (transport.stream) return transport.stream;
  const server = transport.httpServer as HttpServer;
  if (!transport.has(Io.Watched)) {
    const { bytesReadNatively, accepted, streamed } = transport;
    transport.stream = createClosedSocket(server, bytesReadNatively, accepted - streamed);
    return transport.stream;
  }
  // The socket takes the current async context, which must not be another connection's.
  const socket = transport.reactor.disown(transport.channel, (fd) =>
    scopeOf(transport).runInAsyncScope(createAcceptedSocket, undefined, server, fd),
  );
  borrow(transport, socket);
  if (transport.has(Io.Paused)) tcp.showPaused(socket, true);
  if (transport.has(Io.EndReceived | Io.Ended)) handOver(transport, transport.has(Io.EndReceived));
  return socket;
}

/** Keeps Node from reading a socket that the addon has begun to watch. */
export function borrow(transport: Transport, socket: tcp.TcpSocket): void {
  attachStream(transport, socket);
  tcp.suspendReading(socket);
  transport.driver.afterRefChange(transport);
}

/** Node goes on in both directions where the addon stopped. With `inputEnded`, all has been read. */
export function handOver(transport: Transport, inputEnded = false): void {
  const socket = streamOf(transport) as tcp.TcpSocket;
  if (!transport.has(Io.Watched)) {
    // Node could read the end of TCP again, but not that of TLS.
    if (inputEnded) tcp.resumeReading(socket, true);
    return;
  }
  swapDriver(transport);
  const wasBlocked = transport.has(Io.Blocked);
  transport.set(Io.Blocked, false);
  streamDriver.writeBacklog(transport);
  if (wasBlocked && !transport.has(Io.Blocked)) transport.onDrain();
  if (transport.has(Io.Ended)) streamDriver.end(transport);
  if (inputEnded) tcp.resumeReading(socket, true);
  else transport.reactor.afterInput(() => tcp.resumeReading(socket, false));
}

/** Borrowed → Returned, without setting Node to work. */
export function swapDriver(transport: Transport): void {
  const { reactor, channel } = transport;
  transport.outbox.takeBack(transport);
  const tls = reactor.unwatch(channel);
  transport.set(Io.Watched, false);
  reactor.updateKeepAlive(transport);
  transport.driver = streamDriver;
  if (tls?.encryptedAhead) transport.backlog?.consume(tls.encryptedAhead);
  // Later, since the plaintext before it may not have been delivered yet.
  if (tls?.unread)
    reactor.afterInput(() => nextTick(receiveCiphertext, transport.stream, tls.unread));
}

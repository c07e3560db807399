// Borrowing a `tls.TLSSocket`, beyond what tcp-socket.ts does for any socket.
import type { Duplex } from 'node:stream';
import type { TLSSocket } from 'node:tls';
import { Assumption } from './assumption.js';
import { underlyingSocketOf, unwrittenBytesOf } from './internals.js';
import { isTcpHandle, isUnused, type TcpSocket } from './tcp-socket.js';

export type TlsSocket = TcpSocket & TLSSocket & { _handle: { receive(bytes: Buffer): void } };

/** Only a real connection can show otherwise. */
export const canBorrowTls: Assumption = new Assumption(
  'that a TLSSocket keeps its session in OpenSSL, between buffers of its own',
  () => true,
);

/** Whether `stream` is TLS straight over TCP, and not inside another stream as through a TLS proxy. */
export function isTlsOverTcp(stream: Duplex): stream is TlsSocket {
  const { _handle: handle } = stream as TlsSocket;
  if (!isTcpHandle(handle?._parent)) return false;
  if (typeof handle.receive !== 'function') canBorrowTls.refute();
  return canBorrowTls.holds;
}

/** Whether the application needs Node to see the traffic. */
export function isWatched(socket: TlsSocket): boolean {
  return (
    socket.listenerCount('data') > 1 ||
    socket.listenerCount('readable') + socket.listenerCount('keylog') > 0 ||
    Boolean(socket.timeout || (underlyingSocketOf(socket) as TcpSocket).timeout)
  );
}

/** Whether Node holds none of the socket's plaintext, and has no write under way. */
export function isIdleTls(socket: TlsSocket): boolean {
  return isUnused(socket) && !socket.writableCorked && unwrittenBytesOf(socket) === 0;
}

/** Has Node decrypt bytes that the addon has read. */
export function receiveCiphertext(socket: TlsSocket, bytes: Buffer): void {
  if (!socket.destroyed) socket._handle.receive(bytes);
}

/** Node must keep no pointer into that buffer. Nothing at run time shows this, so it goes by version. */
export const canFreeTlsInput: Assumption = new Assumption(
  'that Node is no newer than 26, the last whose buffer for TLS input it knows how to free',
  () => Number.parseInt(process.versions.node, 10) <= 26,
);

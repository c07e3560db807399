import type { Duplex } from 'node:stream';
import { BareSocket } from '../transport/accept/bare-socket.js';

/** What a handshake runs on: a Node stream, or a connection that the addon has accepted. */
export type HandshakeStream = Duplex | BareSocket;

/** Whichever has the connection now. */
export function currentOf(stream: HandshakeStream): HandshakeStream {
  return stream instanceof BareSocket ? (stream.successor ?? stream) : stream;
}

/** The Node stream, which is made if there is none. */
export function duplexOf(stream: HandshakeStream): Duplex {
  return stream instanceof BareSocket ? stream.socket : stream;
}

export function isOpen(stream: HandshakeStream): boolean {
  const current = currentOf(stream);
  return current instanceof BareSocket ? !current.destroyed : current.readable && current.writable;
}

// Accepting in place of a `node:http` server, which stays in charge of its port and of all odd HTTP.

import { Server as HttpServer } from 'node:http';
import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { PeerName } from '../../engine/socket-io.js';
import { Assumption } from './assumption.js';
import { isTcpHandle, type TcpHandle, type TcpSocket } from './tcp-socket.js';

/** A libuv handle that is bound, and that Node is about to listen on. */
export interface ListenHandle extends TcpHandle {
  listen(backlog: number): number;
  getsockname(out: object): number;
  ref(): void;
}

interface Internals {
  _handle: unknown;
  _connections: number;
  _emitCloseIfDrained(): void;
}

export const canCountConnections: Assumption = new Assumption(
  'that a net.Server counts its connections in a field',
  () => {
    const server = new HttpServer() as HttpServer & Internals;
    if (server._connections !== 0 || typeof server._emitCloseIfDrained !== 'function') return false;
    countConnection(server, 1);
    Object.assign(new Socket(), { server, _server: server }).destroy();
    return server._connections === 0;
  },
);

export const canInterceptListen: Assumption = new Assumption(
  'that a net.Server listens, refs and closes through a libuv handle in a field',
  () => {
    const server = new HttpServer() as HttpServer & Internals;
    const field = Object.getOwnPropertyDescriptor(server, '_handle');
    if (field?.value !== null || !field.configurable) return false;
    let calls = 0;
    const count = () => calls++;
    server._handle = { ref: count, unref: count, close: count };
    server.ref().unref().close();
    return calls === 3;
  },
);

export const canMakeSocketsLate: Assumption = new Assumption(
  'that a net.Socket can be told its peer and how much it has read',
  () => {
    const socket = new Socket() as TcpSocket;
    rememberPeer(socket, { address: '::1', family: 'IPv6', port: 1 });
    if (socket.remoteAddress !== '::1') return false;
    socket._handle = Object.create({ bytesRead: 1 });
    addBytesRead(socket, 2);
    return socket.bytesRead === 3;
  },
);

/** The rest of `canMakeSocketsLate`. A listening handle is of the same class as a connection's. */
export function canMakeSocketsLike(handle: ListenHandle): boolean {
  if (typeof handle.bytesRead !== 'number' || Object.hasOwn(handle, 'bytesRead'))
    canMakeSocketsLate.refute();
  return canMakeSocketsLate.holds;
}

const LISTEN_METHODS = ['listen', 'getsockname', 'ref', 'unref', 'close'] as const;

/** Whether it has those methods from its prototype, so that ours can go in front of them. */
function isInterceptable(handle: ListenHandle): boolean {
  const inherits = (name: keyof ListenHandle) =>
    typeof handle[name] === 'function' && !Object.hasOwn(handle, name);
  if (!LISTEN_METHODS.every(inherits) || !Object.isExtensible(handle)) canInterceptListen.refute();
  return canInterceptListen.holds;
}

/**
 * Has `listen` run in place of the handle's own, if the server comes to listen on a TCP socket that
 * it made itself. It returns 0 or a negated errno, and may pass the job on to `original`, even later.
 */
export function interceptListen(
  server: HttpServer,
  listen: (handle: ListenHandle, backlog: number, original: () => number) => number,
): void {
  if (!canInterceptListen.holds) return;
  const settle = (value: unknown): void => {
    Object.defineProperty(server, '_handle', {
      value,
      writable: true,
      enumerable: true,
      configurable: true,
    });
  };
  Object.defineProperty(server, '_handle', {
    configurable: true,
    get: () => null,
    set(handle: ListenHandle | null) {
      if (!handle) return;
      settle(handle);
      if (!isTcpHandle(handle) || !isInterceptable(handle)) return;
      const original = handle.listen.bind(handle);
      // libuv keeps the error of a failed bind for the next call.
      handle.listen = (backlog) =>
        handle.getsockname({}) || listen(handle, backlog, () => original(backlog));
    },
  });
}

/** `onChange` runs after `ref` and `unref`, and `beforeClose` while the descriptor is still open. */
export function observeHandle(
  handle: ListenHandle,
  onChange: () => void,
  beforeClose: () => void,
): void {
  const original: ListenHandle = Object.getPrototypeOf(handle);
  for (const name of ['ref', 'unref'] as const) {
    handle[name] = () => {
      original[name].call(handle);
      onChange();
    };
  }
  handle.close = (callback) => {
    beforeClose();
    original.close.call(handle, callback);
  };
}

/** Keeps `getConnections` and `close` right about connections that have no socket. */
export function countConnection(server: HttpServer, change: 1 | -1): void {
  const internals = server as HttpServer & Internals;
  internals._connections += change;
  if (change < 0) internals._emitCloseIfDrained();
}

/** A socket that owns `fd`, and that takes over its place in the server's count. */
export function createAcceptedSocket(server: HttpServer, fd: number): TcpSocket {
  const socket = new Socket({ fd, allowHalfOpen: true }) as TcpSocket;
  socket.server = socket._server = server;
  // The descriptor has it set already, and the socket skips a call that it takes for no change.
  return socket.setNoDelay(true);
}

/** Has a socket count what was read before it was made. */
export function addBytesRead({ _handle: handle }: TcpSocket, size: number): void {
  const prototype: object = Object.getPrototypeOf(handle);
  Object.defineProperty(handle, 'bytesRead', {
    get: () => Reflect.get(prototype, 'bytesRead', handle) + size,
  });
}

/** What a socket would be by now, for a connection that closed without one. */
export function createClosedSocket(
  server: HttpServer,
  bytesRead: number,
  bytesWritten: number,
): Socket {
  return Object.defineProperties(new Socket().destroy(), {
    server: { value: server },
    bytesRead: { value: bytesRead },
    bytesWritten: { value: bytesWritten },
  });
}

/** A socket remembers its peer beyond the close, once that has been asked for. */
export function rememberPeer(socket: Duplex, peer: PeerName | undefined): Duplex {
  if (peer) (socket as TcpSocket)._peername ??= peer;
  return socket;
}

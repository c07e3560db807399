// Borrowing the descriptor of a `net.Socket`: keeping Node from reading it, and letting it go on.

import { EventEmitter } from 'node:events';
import { fstatSync } from 'node:fs';
import { Socket } from 'node:net';
import { type Duplex, Readable } from 'node:stream';
import { Assumption } from './assumption.js';
import { beforeDestroy, beforeUse, countersAreGetters, onNewListener } from './hooks.js';
import { underlyingSocketOf } from './internals.js';

/** The libuv handle. */
export interface TcpHandle {
  readonly fd: number;
  readonly bytesRead: number;
  readonly bytesWritten: number;
  /** While this is true, the socket believes that it is reading and does not start again. */
  reading: boolean;
  readStart(): number;
  readStop(): number;
  hasRef(): boolean;
  unref(): void;
  close(callback?: () => void): void;
  reset(callback?: () => void): number;
  /** Of a TLS handle: the handle under it. */
  readonly _parent?: TcpHandle;
}

export interface TcpSocket extends Socket {
  _handle: TcpHandle;
  _readableState: { readonly ended: boolean };
  /** The remote address, once it has been asked for. It outlives the connection. */
  _peername: unknown;
  /** The `net.Server` that accepted the socket and counts it, under two names. */
  server: unknown;
  _server: unknown;
}

const kSocket = Symbol('fleetws.socket');
type GuardedHandle = TcpHandle & { [kSocket]: TcpSocket };

const HANDLE_METHODS = ['readStart', 'readStop', 'hasRef', 'unref', 'close'] as const;

/** Whether a socket that is asked for data starts a handle whose `reading` is as given. */
function startsReading(reading: boolean): boolean {
  let started = false;
  const socket = new Socket() as TcpSocket;
  function readStart(): number {
    started = true;
    return 0;
  }
  socket._handle = { reading, readStart } as TcpHandle;
  socket._read(0);
  return started;
}

export const canBorrow: Assumption = new Assumption(
  'that a net.Socket has a libuv handle which can be kept from reading',
  () =>
    countersAreGetters.holds &&
    typeof (new Socket() as TcpSocket)._readableState.ended === 'boolean' &&
    startsReading(false) &&
    !startsReading(true),
);

/** The handle that has the descriptor. */
export function handleOf({ _handle: handle }: TcpSocket): TcpHandle {
  return handle._parent ?? handle;
}

/** The server that accepted a socket, if one did. */
export function serverOf({ server }: TcpSocket): EventEmitter | undefined {
  return server instanceof EventEmitter ? server : undefined;
}

export function isTcpHandle(handle: TcpHandle | undefined): boolean {
  if (handle?.constructor.name !== 'TCP') return false;
  return isComplete(handle);
}

/** Node has one kind of handle for Unix sockets and for pipes, on which `recv` fails. */
function isUnixHandle(handle: TcpHandle | undefined): boolean {
  return (
    handle?.constructor.name === 'Pipe' && isComplete(handle) && fstatSync(handle.fd).isSocket()
  );
}

function isComplete(handle: TcpHandle): boolean {
  const complete = HANDLE_METHODS.every((name) => typeof handle[name] === 'function');
  if (!complete || typeof handle.fd !== 'number') canBorrow.refute();
  return canBorrow.holds && handle.fd >= 0;
}

/** Whether a socket is open and flowing, with nothing buffered. */
export function isUnused(socket: TcpSocket): boolean {
  return (
    socket.readyState === 'open' &&
    !socket._readableState.ended &&
    socket.readableFlowing !== false &&
    socket.readableLength === 0 &&
    socket.writableLength === 0
  );
}

/** Whether `stream` is a socket that nobody else is reading or has wrapped. */
export function isUnshared(stream: Duplex): stream is TcpSocket {
  return (
    stream instanceof Socket &&
    stream.listenerCount('data') === 0 &&
    !Object.hasOwn(stream, 'write')
  );
}

/** Whether `stream` is a plain TCP or Unix socket that nobody else is reading, writing or watching. */
export function isBorrowable(stream: Duplex): stream is TcpSocket {
  return (
    isUnshared(stream) &&
    (isTcpHandle(stream._handle) || isUnixHandle(stream._handle)) &&
    isUnused(stream)
  );
}

// These guard the ways to close the descriptor that do not go through `socket.destroy()`.

function closeHandle(this: GuardedHandle, callback?: () => void): void {
  beforeDestroy(this[kSocket]);
  Object.getPrototypeOf(this).close.call(this, callback);
}

function resetHandle(this: GuardedHandle, callback?: () => void): number {
  beforeDestroy(this[kSocket]);
  return Object.getPrototypeOf(this).reset.call(this, callback);
}

/** The time-out of the TCP socket under a TLS socket, too, works only if Node sees the traffic. */
function setUnderlyingTimeout(this: TcpSocket, ...args: Parameters<Socket['setTimeout']>): Socket {
  const handle = this._handle as GuardedHandle | null;
  if (args[0] && handle) beforeUse(handle[kSocket]);
  return Socket.prototype.setTimeout.apply(this, args);
}

/** Whether the addon reads and writes the descriptor of a handle, or ever has. */
export function wasBorrowed(handle: TcpHandle): boolean {
  return kSocket in (handle._parent ?? handle);
}

/** Keeps Node from reading, and from closing the descriptor without its transport's knowledge. */
export function suspendReading(socket: TcpSocket): void {
  socket._handle.readStop();
  socket._handle.reading = true;
  const handle = handleOf(socket) as GuardedHandle;
  handle[kSocket] = socket;
  handle.close = closeHandle;
  // The TCP socket under a TLS socket has no hooks of its own.
  if (handle !== socket._handle) handle.reset = resetHandle;
  const underlying = underlyingSocketOf(socket);
  if (underlying !== socket)
    underlying.setTimeout = setUnderlyingTimeout as TcpSocket['setTimeout'];
  socket.on('newListener', onNewListener);
}

/** With `ended`, the socket is told so instead. */
export function resumeReading(socket: TcpSocket, ended: boolean): void {
  if (socket.destroyed) return;
  if (!ended) {
    socket._handle.readStart();
    return;
  }
  socket.push(null);
  socket.read(0);
}

/** For `isPaused()` and its events. The socket's own `pause` would hand the connection over. */
export function showPaused(socket: TcpSocket, paused: boolean): void {
  Readable.prototype[paused ? 'pause' : 'resume'].call(socket);
}

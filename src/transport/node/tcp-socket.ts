// Borrowing the descriptor of a `net.Socket`: keeping Node from reading it, and letting it go on.
import { Socket } from 'node:net';
import { type Duplex, Readable } from 'node:stream';
import { Assumption } from './assumption.js';
import { countersAreGetters, onNewListener, ownerOf } from './hooks.js';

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

export function handleOf(socket: TcpSocket): TcpHandle {
  return socket._handle;
}

export function wasAccepted(socket: TcpSocket): boolean {
  return Boolean(socket.server);
}

/** Whether `stream` is plain TCP that nobody else is reading, writing or watching. */
export function isBorrowable(stream: Duplex): stream is TcpSocket {
  if (!(stream instanceof Socket) || !canBorrow.holds) return false;
  const { _handle: handle, _readableState: state } = stream as TcpSocket;
  if (handle?.constructor.name !== 'TCP') return false;
  if (
    typeof handle.fd !== 'number' ||
    HANDLE_METHODS.some((name) => typeof handle[name] !== 'function')
  ) {
    canBorrow.refute();
    return false;
  }
  return (
    handle.fd >= 0 &&
    stream.readyState === 'open' &&
    !state.ended &&
    stream.readableFlowing !== false &&
    stream.readableLength === 0 &&
    stream.writableLength === 0 &&
    stream.listenerCount('data') === 0 &&
    !Object.hasOwn(stream, 'write')
  );
}

/** Guards the one way to close the descriptor that does not go through `socket.destroy()`. */
function closeHandle(this: GuardedHandle, callback?: () => void): void {
  ownerOf(this[kSocket]).beforeDestroy();
  Object.getPrototypeOf(this).close.call(this, callback);
}

/** Keeps Node from reading, and from closing the descriptor without its owner's knowledge. */
export function suspendReading(socket: TcpSocket): void {
  const handle = socket._handle as GuardedHandle;
  handle.readStop();
  handle.reading = true;
  handle[kSocket] = socket;
  handle.close = closeHandle;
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

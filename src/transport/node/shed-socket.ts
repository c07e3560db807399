import { EventEmitter } from 'node:events';
import { Socket } from 'node:net';
import type { AsyncScope } from '../../util/async-scope.js';
import { Assumption } from './assumption.js';
import { HOOKED_KEYS, listenTo, onNewListener, ownerOf } from './hooks.js';
import type { TcpHandle, TcpSocket } from './tcp-socket.js';

export const canShed: Assumption = new Assumption(
  'that the constructor of a net.Socket can run twice, and that its handle is behind an accessor',
  () => {
    const socket = new Socket();
    Reflect.apply(Socket, socket, [{}]);
    const { get, set } = Object.getOwnPropertyDescriptor(Socket.prototype, '_handle') ?? {};
    return Boolean(get && set) && '_server' in socket;
  },
);

let optionKeys: symbol[] | undefined;

/**
 * A socket skips `setNoDelay` and `setKeepAlive` if it believes that they would change nothing. One
 * that was made for a descriptor in use cannot know.
 */
function forgetTcpOptions(socket: Socket): void {
  optionKeys ??= Object.getOwnPropertySymbols(socket).filter(
    ({ description }) => description === 'kSetNoDelay' || description === 'kSetKeepAlive',
  );
  for (const key of optionKeys) Reflect.set(socket, key, undefined);
}

/** The listeners that Node and the transport put on a socket. */
const USUAL_LISTENERS = new Map<string | symbol, number>([
  ['close', 1],
  ['data', 1],
  ['end', 2],
  ['error', 1],
  ['newListener', 1],
]);

let usualKeys: Set<string | symbol> | undefined;

/** Learns what an accepted socket looks like before the application has seen it. */
export function observe(fresh: Socket): void {
  usualKeys ??= new Set([...Reflect.ownKeys(fresh), 'timeout', '_peername', ...HOOKED_KEYS]);
}

/** A property or listener of the application's would be lost with the socket. */
export function isUntouched(socket: Socket): boolean {
  return (
    Reflect.ownKeys(socket).every((key) => usualKeys?.has(key)) &&
    socket
      .eventNames()
      .every((name) => socket.listenerCount(name) <= (USUAL_LISTENERS.get(name) ?? 0))
  );
}

/** Whatever a socket does with its connection goes through `_handle`, so that is where it wakes. */
const WAKE_ON_HANDLE: PropertyDescriptor & ThisType<Socket> = {
  configurable: true,
  get() {
    ownerOf(this).beforeHandleUse?.();
    return Reflect.get(Socket.prototype, '_handle', this);
  },
  set(handle) {
    Reflect.set(Socket.prototype, '_handle', handle, this);
  },
};

/**
 * What is left of a `net.Socket` that has given up its handle, which together are over half of an
 * idle connection's memory. If the application still holds the socket, it works as before: its
 * first use gives it a new handle. If not, it is collected, and a new one is made when needed.
 */
export class ShedSocket {
  private readonly sleeper: WeakRef<TcpSocket>;
  private readonly server: unknown;
  private readonly peerName: unknown;

  /** Closes the socket's descriptor without an event. The caller must hold another. */
  constructor(
    socket: TcpSocket,
    /** An async context that belongs to no connection. */
    readonly neutralScope: AsyncScope,
    private readonly referenced: boolean,
  ) {
    this.sleeper = new WeakRef(socket);
    this.server = socket._server;
    this.peerName = socket._peername;

    const handle = socket._handle;
    Object.getPrototypeOf(handle).close.call(handle);
    socket._handle = null as unknown as TcpHandle;
    // Readable's own method would go on to resume the socket.
    EventEmitter.prototype.removeAllListeners.call(socket);
    // A listener must keep the socket from being collected, so adding one wakes it too.
    socket.on('newListener', onNewListener);
    Object.defineProperty(socket, '_handle', WAKE_ON_HANDLE);
  }

  /** The sleeping socket, unless it has been collected. */
  get socket(): TcpSocket | undefined {
    return this.sleeper.deref();
  }

  /** A socket that owns `fd` and is not reading: the same object as before, if that still exists. */
  restore(fd: number): TcpSocket {
    const options = { fd, allowHalfOpen: true, manualStart: true };
    let socket = this.sleeper.deref();
    if (socket) {
      Reflect.apply(Socket, socket.off('newListener', onNewListener), [options]);
      listenTo(socket);
    } else {
      socket = new Socket(options) as TcpSocket;
    }
    if (!this.referenced) socket._handle.unref();
    forgetTcpOptions(socket);
    socket.server = socket._server = this.server;
    socket._peername = this.peerName;
    return socket;
  }
}

import { EventEmitter } from 'node:events';
import { Socket } from 'node:net';
import type { AsyncScope } from '../util/async-scope.js';
import { kOwner, onNewListener, type StreamOwner } from './stream-hooks.js';
import { forgetTcpOptions, type TcpHandle, type TcpSocket } from './tcp-socket.js';

type Owned = TcpSocket & { [kOwner]: StreamOwner };

/** Whatever a socket does with its connection goes through `_handle`, so that is where it wakes. */
const WAKE_ON_HANDLE: PropertyDescriptor & ThisType<Owned> = {
  configurable: true,
  get() {
    this[kOwner].restoreStream();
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
    } else {
      socket = new Socket(options) as TcpSocket;
    }
    forgetTcpOptions(socket);
    socket.server = socket._server = this.server;
    socket._peername = this.peerName;
    return socket;
  }
}

import { constants } from 'node:os';
import { type Duplex, Readable } from 'node:stream';
import type { FrameParser } from '../engine/engine.js';
import { ReportFlag, Want } from '../engine/socket-io.js';
import { AsyncScope } from '../util/async-scope.js';
import type { Batch } from './batch.js';
import type { Reactor, Watcher } from './reactor.js';
import { ShedSocket } from './shed-socket.js';
import { kOwner, onNewListener } from './stream-hooks.js';
import { StreamTransport, type TransportListener } from './stream-transport.js';
import { systemError } from './system-error.js';
import type { TcpHandle, TcpSocket } from './tcp-socket.js';

type GuardedHandle = TcpHandle & { [kOwner]: NativeTransport };

const WOULD_BLOCK = -constants.errno.EAGAIN;
const MAX_CHUNKS_PER_SEND = 1024;

/** Guards the one way to close the descriptor that does not go through `socket.destroy()`. */
function closeHandle(this: GuardedHandle, callback?: () => void): void {
  this[kOwner].beforeStreamDestroy();
  Object.getPrototypeOf(this).close.call(this, callback);
}

/**
 * Borrows the descriptor of a TCP socket and has the addon read and write it. That covers only the
 * open connection. When a direction ends, or the application uses it through the `net.Socket`, it
 * goes back to Node, and the StreamTransport underneath carries on.
 */
export class NativeTransport extends StreamTransport implements Watcher {
  /** Negative once the descriptor is no longer ours, after which its number may mean anything. */
  private fd = -1;
  /** Whether the addon writes as well as reads. */
  private sending = false;
  /** What the application has set with `ref` and `unref`, and what follows from it. */
  private referenced = false;
  private keepsAlive = false;
  /** A negated errno from a batched send, kept until application code may run. */
  private failure = 0;
  /** The async context of this socket's events, as Node would have kept it on the handle. */
  private scope: AsyncScope | undefined;
  private remains: ShedSocket | undefined;

  /** `stream` must pass `isIdleTcp`. */
  constructor(
    stream: Duplex,
    parser: FrameParser,
    listener: TransportListener,
    private readonly reactor: Reactor,
  ) {
    super(stream, parser, listener);
    const { _handle: handle, server } = stream as TcpSocket;
    if (!reactor.watch(handle.fd, parser.id, Want.Read, this)) return;
    this.fd = handle.fd;
    this.sending = true;
    handle.readStop();
    this.guard(stream as TcpSocket);
    this.afterRefChange();
    // A dialled socket keeps its caller's context. An accepted one has none, like the reactor.
    if (!server) this.scope = new AsyncScope('FLEETWS_SOCKET');
  }

  override get stream(): TcpSocket {
    if (this.remains) this.restoreStream();
    return super.stream as TcpSocket;
  }

  override get borrowed(): boolean {
    return this.sending;
  }

  override get sendProgress(): number | undefined {
    return this.sending && this.blocked ? this.written : super.sendProgress;
  }

  /** Takes the descriptor over for good, and lets go of the `net.Socket` until it is needed. */
  shed(neutralScope: AsyncScope): void {
    const { reactor, stream } = this;
    const copy = reactor.io.adopt(this.fd);
    if (copy < 0) return;
    if (!reactor.watch(copy, this.parser.id, this.wants(), this)) {
      reactor.io.disown(copy, 1);
      return;
    }
    reactor.poller.unwatch(this.fd);
    this.fd = copy;
    this.unseenBytesRead += stream._handle.bytesRead;
    this.streamed -= stream._handle.bytesWritten;
    this.remains = new ShedSocket(stream, neutralScope);
    this.duplex = undefined;
  }

  override restoreStream(): void {
    const { remains } = this;
    if (!remains) return;
    this.remains = undefined;
    // The new handle takes the current async context, which must not be another connection's.
    const socket = (this.scope ?? remains.neutralScope).runInAsyncScope(() =>
      remains.restore(this.fd),
    );
    // Only now, so that the descriptor has an owner wherever the thread is stopped.
    this.reactor.io.disown(this.fd, 0);
    if (!this.referenced) socket._handle.unref();
    this.attach(socket);
    this.guard(socket);
    if (this.paused) this.showPaused(socket);
  }

  onReport(flags: number, bytesRead: number, batch: Batch, from: number, to: number): void {
    if (this.destroyed) return;
    this.received += bytesRead;
    this.unseenBytesRead += bytesRead;
    this.scope ??= new AsyncScope('FLEETWS_SOCKET');
    if (bytesRead > 0) {
      this.scope.runInAsyncScope(this.listener.onPieces, this.listener, batch, from, to);
    }
    if (flags !== 0) this.scope.runInAsyncScope(this.onReadiness, this, flags);
  }

  override batchTarget(): number {
    return this.sending && !this.backlog ? this.fd : -1;
  }

  override collect(result: number): boolean {
    if (result > 0) {
      this.written += result;
      this.scheduleCallbacks();
    } else if (result < 0 && result !== WOULD_BLOCK) {
      this.failure = result;
    }
    return super.collect(Math.max(result, 0));
  }

  override pump(): void {
    if (this.failure < 0) this.fail(this.failure, 'write');
    else if (!this.sending) super.pump();
    else if (!this.blocked) this.sendBacklog();
  }

  override beforeStreamWrite(): void {
    this.returnWriting();
    super.beforeStreamWrite();
  }

  override beforeStreamRead(): void {
    this.returnReading()?._handle.readStart();
  }

  override beforeStreamDestroy(): void {
    super.beforeStreamDestroy();
    this.release();
  }

  override afterRefChange(): void {
    this.referenced = this.fd >= 0 && this.stream._handle.hasRef();
    this.updateKeepAlive();
  }

  protected override applyPaused(): void {
    if (this.fd < 0) {
      super.applyPaused();
      return;
    }
    this.showPaused(this.duplex ?? this.remains?.socket);
    this.rewatch();
  }

  protected override get descriptor(): number {
    return this.fd >= 0 ? this.fd : super.descriptor;
  }

  /** For `isPaused()` and its events. The socket's own `pause` would take the reading back. */
  private showPaused(socket: Duplex | undefined): void {
    if (socket) Readable.prototype[this.paused ? 'pause' : 'resume'].call(socket);
  }

  /** Keeps Node from reading the handle, and from closing it without our knowledge. */
  private guard(socket: TcpSocket): void {
    const handle = socket._handle as GuardedHandle;
    handle.reading = true;
    handle[kOwner] = this;
    handle.close = closeHandle;
    socket.on('newListener', onNewListener);
  }

  private onReadiness(flags: number): void {
    const errno = flags >> 8;
    if (errno !== 0) {
      this.fail(-errno, 'read');
    } else if (flags & ReportFlag.Ended) {
      const socket = this.returnReading();
      socket?.push(null);
      socket?.read(0);
    } else if (flags & ReportFlag.HungUp) {
      this.beforeStreamRead();
    } else if (this.sending) {
      this.sendBacklog();
    }
  }

  private sendBacklog(): void {
    const { backlog } = this;
    if (!backlog) return;
    for (let more = true; more; ) {
      const offered = backlog.chunks.length;
      const sent = this.reactor.io.sendChunks(this.fd, backlog.chunks);
      if (sent === WOULD_BLOCK) break;
      if (sent < 0) {
        this.fail(sent, 'write');
        return;
      }
      backlog.consume(sent);
      this.written += sent;
      more = backlog.chunks.length > 0 && offered - backlog.chunks.length === MAX_CHUNKS_PER_SEND;
    }
    this.scheduleCallbacks();

    const blocked = backlog.chunks.length > 0;
    if (!blocked) this.backlog = undefined;
    if (blocked !== this.blocked) {
      this.blocked = blocked;
      this.rewatch();
      if (!blocked) this.listener.onDrain();
    }
  }

  private wants(): number {
    return (this.paused ? 0 : Want.Read) | (this.sending && this.blocked ? Want.Write : 0);
  }

  /** As in Node, a write that is under way keeps the process alive even after `unref`. */
  private updateKeepAlive(): void {
    const keepsAlive = this.referenced || (this.sending && this.blocked);
    if (keepsAlive === this.keepsAlive) return;
    this.keepsAlive = keepsAlive;
    this.reactor.reference(keepsAlive ? 1 : -1);
  }

  private rewatch(): void {
    this.updateKeepAlive();
    if (this.reactor.poller.rewatch(this.fd, this.parser.id, this.wants()) < 0)
      this.beforeStreamRead();
  }

  private fail(errno: number, syscall: string): void {
    this.destroyed = true;
    this.failure = 0;
    this.stream.destroy(systemError(errno, syscall));
  }

  /** Node takes over the output where we stopped. */
  private returnWriting(): void {
    if (!this.sending) return;
    const wasBlocked = this.blocked;
    this.sending = this.blocked = false;
    if (wasBlocked) this.rewatch();
    this.pump();
    if (wasBlocked && !this.blocked) this.listener.onDrain();
  }

  /** Gives up both directions. Returns the socket, if its input is now the caller's to see to. */
  private returnReading(): TcpSocket | undefined {
    this.returnWriting();
    if (this.fd < 0) return undefined;
    this.release();
    return this.paused ? this.stream.pause() : this.stream;
  }

  private release(): void {
    if (this.fd < 0) return;
    this.restoreStream();
    this.reactor.unwatch(this.fd, this.parser.id);
    this.fd = -1;
    this.sending = false;
    this.afterRefChange();
  }
}

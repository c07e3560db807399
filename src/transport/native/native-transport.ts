import { constants } from 'node:os';
import type { Duplex } from 'node:stream';
import { ReportFlag, Want } from '../../engine/socket-io.js';
import type { AsyncScope } from '../../util/async-scope.js';
import { nextTick, setImmediate } from '../../util/real-timers.js';
import type { Batch } from '../input/batch.js';
import type { Input } from '../input/input.js';
import type { OutputQueue, Sink } from '../output/output-queue.js';
import { systemError, tlsError } from '../system-error.js';
import type { Transport, TransportListener } from '../transport.js';
import { newScope, type Reactor, type Watcher } from './reactor.js';

const WOULD_BLOCK = -constants.errno.EAGAIN;
const RESET = -constants.errno.ECONNRESET;
const MAX_CHUNKS_PER_SEND = 1024;

/** The way from a native transport to Node's side of its connection. */
export interface NodeSide {
  /** Whether a `net.Socket` has the connection too. It must then be the one to end it. */
  readonly hasSocket: boolean;
  /** The `net.Socket`, which is made if there is none. */
  socketFor(transport: NativeTransport): Duplex;
  /** Gives the connection to the stream transport. With `inputEnded`, all of it has been read. */
  handOver(transport: NativeTransport, inputEnded?: boolean): Transport;
  onPauseChange?(paused: boolean): void;
  /** The connection has closed without a socket. */
  onClosed?(): void;
}

const enum Flag {
  /** The application has not called `unref`. */
  Referenced = 1,
  /** The reactor counts this connection as a reason to keep the process alive. */
  KeepsAlive = 2,
  InputEnded = 4,
  OutputEnded = 8,
  Encrypts = 16,
}

/** Has the addon read and write a descriptor. It needs no `net.Socket`. */
export class NativeTransport implements Transport, Sink, Watcher {
  /** The addon's number for the connection, or -1 once it no longer serves it. */
  channel: number;
  /** Whoever makes the transport sets this at once. */
  nodeSide!: NodeSide;
  /** The async context of this socket's events, as Node would have kept it on a handle. */
  scope: AsyncScope | undefined;
  /** What a `net.Socket` must add to its counters, besides the input and the output. */
  earlierBytesRead = 0;
  earlierBytesWritten = 0;
  private flags = 0;
  /** A negated errno from a batched send, kept until application code may run. */
  private failure = 0;

  /** The reactor must be watching the channel of the input's parser, for reading. */
  constructor(
    readonly reactor: Reactor,
    readonly input: Input,
    readonly output: OutputQueue,
    readonly listener: TransportListener,
  ) {
    this.channel = input.parser.id;
    output.sink = this;
    reactor.register(this.channel, this);
    this.setReferenced(true);
  }

  get isNative(): boolean {
    return true;
  }

  get stream(): Duplex {
    return this.nodeSide.socketFor(this);
  }

  get writable(): boolean {
    return !this.output.destroyed && !this.output.ended;
  }

  get inputEnded(): boolean {
    return (this.flags & Flag.InputEnded) !== 0;
  }

  get descriptor(): number {
    return this.channel < 0 ? -1 : this.reactor.io.descriptorOf(this.channel);
  }

  get bytesToKernel(): number {
    return this.output.written;
  }

  get sendProgress(): number | undefined {
    return this.output.blocked ? this.output.written : undefined;
  }

  setPaused(paused: boolean): void {
    if (paused === this.input.paused || this.channel < 0) return;
    this.input.paused = paused;
    this.rewatch();
    this.nodeSide.onPauseChange?.(paused);
  }

  end(): void {
    if (!this.writable) return;
    if (this.nodeSide.hasSocket) this.nodeSide.handOver(this).end();
    else this.output.end();
  }

  destroy(): void {
    if (this.nodeSide.hasSocket) {
      this.stream.destroy();
    } else if (this.channel >= 0) {
      this.output.flush();
      // That may have handed the connection over.
      if (this.nodeSide.hasSocket) this.stream.destroy();
      else this.close(null);
    }
  }

  setReferenced(referenced: boolean): void {
    this.flags = referenced ? this.flags | Flag.Referenced : this.flags & ~Flag.Referenced;
    this.updateKeepAlive();
  }

  ownScope(): AsyncScope {
    this.scope ??= newScope();
    return this.scope;
  }

  /** Stops serving the connection. The descriptor is closed if it is the addon's own. */
  release(): void {
    if (this.channel < 0) return;
    this.reactor.unwatch(this.channel);
    this.channel = -1;
    this.updateKeepAlive();
  }

  // For the output queue

  get encrypts(): boolean {
    return (this.flags & Flag.Encrypts) !== 0;
  }

  markEncrypted(): void {
    this.flags |= Flag.Encrypts;
  }

  get delaysWrites(): boolean {
    return false;
  }

  onSendError(errno: number): void {
    if (errno !== WOULD_BLOCK) this.failure = errno;
  }

  writeBacklog(): void {
    if (this.failure < 0) this.fail(this.failure, 'write');
    else if (!this.output.blocked) this.send();
    else if (this.output.backlog) this.listener.onBlocked(this.output.backlog);
  }

  // From the reactor

  onReport(flags: number, bytesRead: number, batch: Batch, from: number, to: number): void {
    if (this.output.destroyed) return;
    const scope = this.ownScope();
    if (bytesRead > 0) {
      this.input.bytesReadNatively += bytesRead;
      this.output.traffic.bytesReceived += bytesRead;
      scope.runInAsyncScope(this.listener.onPieces, this.listener, batch, from, to);
    }
    if (flags !== 0) scope.runInAsyncScope(this.onReadiness, this, flags);
  }

  private onReadiness(flags: number): void {
    if (flags & ReportFlag.Tickets) this.replayTickets();
    const errno = flags >> 8;
    if (errno !== 0) this.fail(-errno, 'read');
    else if (flags & ReportFlag.NeedsNode) this.nodeSide.handOver(this);
    else if (flags & ReportFlag.Ended) this.onInputEnded();
    else if (this.channel < 0) return;
    // After the peer's end, only a reset is left to report.
    else if (flags & ReportFlag.HungUp && this.flags & Flag.InputEnded) this.fail(RESET, 'read');
    // Node can read ahead to the end, and so learn how the peer has closed.
    else if (flags & ReportFlag.HungUp) this.nodeSide.handOver(this);
    else if (flags & ReportFlag.Writable) this.send();
  }

  private replayTickets(): void {
    while (this.channel >= 0 && this.reactor.io.replayTicket(this.channel));
  }

  private onInputEnded(): void {
    if (this.nodeSide.hasSocket) {
      this.nodeSide.handOver(this, true);
      return;
    }
    if (this.channel < 0) return;
    this.flags |= Flag.InputEnded;
    this.listener.onEnd();
    if (this.flags & Flag.OutputEnded) this.close(null);
    else if (this.channel >= 0) this.rewatch();
  }

  private send(): void {
    const { output } = this;
    if (this.channel < 0 || this.flags & Flag.OutputEnded) return;
    const { backlog } = output;
    for (let more = true; backlog && more; ) {
      const offered = backlog.chunks.length;
      const sent = this.reactor.io.sendChunks(this.channel, backlog.chunks);
      if (sent === WOULD_BLOCK) break;
      if (sent < 0) {
        this.fail(sent, 'write');
        return;
      }
      backlog.consume(sent);
      output.advance(sent);
      more = backlog.chunks.length > 0 && offered - backlog.chunks.length === MAX_CHUNKS_PER_SEND;
    }

    const blocked = backlog !== undefined && backlog.chunks.length > 0;
    if (!blocked) {
      backlog?.release();
      output.backlog = undefined;
    }
    if (blocked !== output.blocked) {
      output.blocked = blocked;
      this.rewatch();
      if (!blocked) this.listener.onDrain();
    }
    if (blocked) this.listener.onBlocked(backlog);
    else if (output.ended && this.channel >= 0) this.endOutput();
  }

  private endOutput(): void {
    this.flags |= Flag.OutputEnded;
    if (this.flags & Flag.InputEnded) this.close(null);
    else this.reactor.io.shutDown(this.channel);
  }

  /** Brings what the reactor watches for up to date. If it cannot, Node takes over. */
  rewatch(): void {
    this.updateKeepAlive();
    let wants = this.output.blocked ? Want.Write : 0;
    if (!(this.flags & Flag.InputEnded)) wants |= this.input.paused ? Want.HangUp : Want.Read;
    if (!this.reactor.rewatch(this.channel, wants)) this.nodeSide.handOver(this);
  }

  /** As in Node, a write that is under way keeps the process alive even after `unref`. */
  private updateKeepAlive(): void {
    const wanted =
      this.channel >= 0 && ((this.flags & Flag.Referenced) !== 0 || this.output.blocked);
    if (wanted === ((this.flags & Flag.KeepsAlive) !== 0)) return;
    this.flags ^= Flag.KeepsAlive;
    this.reactor.reference(wanted ? 1 : -1);
  }

  private fail(errno: number, syscall: string): void {
    const reason = this.channel < 0 ? undefined : this.reactor.io.tlsFailure(this.channel);
    const error = reason ? tlsError(reason) : systemError(errno, syscall);
    this.failure = 0;
    this.output.markDestroyed();
    if (this.nodeSide.hasSocket) this.stream.destroy(error);
    else this.close(error);
  }

  private close(error: Error | null): void {
    if (this.channel < 0) return;
    this.output.markDestroyed();
    this.release();
    this.nodeSide.onClosed?.();
    // As late as libuv would report it: behind the immediates that the caller goes on to queue.
    nextTick(setImmediate, () => this.ownScope().runInAsyncScope(this.onClosed, this, error));
  }

  private onClosed(error: Error | null): void {
    if (error) this.listener.onError();
    this.input.close();
    this.output.close(error);
    this.listener.onClose();
  }
}

import type { Socket } from 'node:net';
import { constants } from 'node:os';
import type { Duplex } from 'node:stream';
import type { FrameParser } from '../engine/engine.js';
import { createPieceTable, Piece } from '../engine/pieces.js';
import { unpooledCopy } from '../util/bytes.js';
import { withCode } from '../util/errors.js';
import { Fifo } from '../util/fifo.js';
import { nextTick, setImmediate } from '../util/real-timers.js';
import { Backlog } from './backlog.js';
import { Batch } from './batch.js';
import { MAX_STAGED_PAYLOAD, type Outlet, outbox, type SharedFrame } from './outbox.js';
import { querySendQueue } from './send-queue.js';
import { hookStream, kOwner, type StreamOwner } from './stream-hooks.js';
import { systemError } from './system-error.js';
import { type WriteCallback, WriteCallbacks } from './write-callbacks.js';

export interface TransportListener {
  /** Bytes have arrived, described by batch.pieces[from, to). The range may be empty. */
  onPieces(batch: Batch, from: number, to: number): void;
  /** Output that had to wait has all been written. */
  onDrain(): void;
  /** The peer will send no more. */
  onEnd(): void;
  /** The connection broke; `onClose` follows. */
  onError(): void;
  onClose(): void;
}

/** The parts of a libuv stream that show how much of a single large write is left. */
interface WriteHandle {
  readonly fd?: number;
  readonly writeQueueSize?: number;
  readonly _parent?: WriteHandle;
}

type OwnedStream = Duplex & Partial<Socket> & { [kOwner]: StreamTransport };

const MAX_PARSE_SIZE = 64 * 1024;
const batch = new Batch(createPieceTable(MAX_PARSE_SIZE));

/** In-memory streams can deliver while a listener is running. Those chunks wait their turn here. */
const nested = new Fifo<[StreamTransport, Buffer]>();
let reading = false;

/** Moves one connection's bytes over any Duplex. */
export class StreamTransport implements Outlet, StreamOwner {
  firstRun = 0;
  lastRun = 0;
  listed = false;
  /** Whether output is waiting for the peer. */
  blocked = false;
  /** Whether nothing more will be written. */
  destroyed = false;
  /** Bytes that have arrived, and those of them that did not go through the stream. */
  received = 0;
  unseenBytesRead = 0;
  protected closed = false;
  protected paused = false;
  protected backlog: Backlog | undefined;
  /** Output is accepted, then collected from the outbox, then written. These count its bytes. */
  accepted = 0;
  protected collected = 0;
  protected written = 0;
  /** How much of it went through the stream. */
  protected streamed = 0;
  protected duplex: Duplex | undefined;
  private callbacks: WriteCallbacks | undefined;

  constructor(
    stream: Duplex,
    protected readonly parser: FrameParser,
    protected readonly listener: TransportListener,
  ) {
    (stream as OwnedStream).setTimeout?.(0);
    (stream as OwnedStream).setNoDelay?.();
    this.attach(stream);
  }

  get stream(): Duplex {
    return this.duplex as Duplex;
  }

  /** Whether `stream` already carries a WebSocket. */
  static owns(stream: Duplex): boolean {
    return kOwner in stream;
  }

  /** Bytes that are waiting for the peer. Those that only wait for the turn to end do not count. */
  get bufferedAmount(): number {
    return this.blocked ? this.accepted - this.written : 0;
  }

  /** Whether the addon is doing this connection's I/O. */
  get borrowed(): boolean {
    return false;
  }

  get writable(): boolean {
    return !this.destroyed && this.stream.writable;
  }

  get unseenBytesWritten(): number {
    return this.accepted - this.streamed;
  }

  /** While the peer is what holds output back, a number that changes as it reads. */
  get sendProgress(): number | undefined {
    if (!this.blocked) return undefined;
    const handle = (this.stream as { _handle?: WriteHandle })._handle;
    const left = (handle?._parent ?? handle)?.writeQueueSize;
    return left === 0 ? undefined : this.written - (left ?? 0);
  }

  /** Calls back, now or soon, with bounds on how much of the output the peer's system has taken. */
  queryDelivered(callback: (atLeast: number, atMost: number) => void): void {
    const before = this.written;
    querySendQueue(this.descriptor, (size) => callback(before - size, this.written - size));
  }

  /** Of the socket under the stream, or -1. */
  protected get descriptor(): number {
    return (this.stream as { _handle?: WriteHandle })._handle?.fd ?? -1;
  }

  /** Queues the bytes that were just written into the outbox at `start`. */
  commit(start: number, stop: number): void {
    this.accepted += stop - start;
    outbox.commit(this, stop);
  }

  /** Writes without waiting for the end of the turn, if more than `size` bytes have gathered. */
  flushAbove(size: number): void {
    if (this.accepted - this.collected > size && !this.blocked) outbox.flush();
  }

  writeShared(frame: SharedFrame): void {
    if (frame.bytes.length > MAX_STAGED_PAYLOAD) {
      this.writeChunks([frame.bytes]);
      return;
    }
    outbox.share(this, frame);
    this.accepted += frame.bytes.length;
  }

  /** Writes now what the peer will take, and holds the rest by reference. */
  writeChunks(chunks: readonly Buffer[]): void {
    this.collect(0);
    this.backlog ??= new Backlog();
    for (const chunk of chunks) {
      this.backlog.push(this.busyWithoutPeer() ? unpooledCopy(chunk) : chunk);
      this.accepted += chunk.length;
    }
    this.collected = this.accepted;
    this.pump();
  }

  /** Calls back once all that has been accepted so far is written, or never will be. */
  afterWrite(callback: WriteCallback): void {
    this.callbacks ??= new WriteCallbacks();
    this.callbacks.add(this.accepted, callback);
    if (this.closed) nextTick(() => this.failCallbacks());
    else this.scheduleCallbacks();
  }

  setPaused(paused: boolean): void {
    if (paused === this.paused || this.closed) return;
    this.paused = paused;
    this.applyPaused();
  }

  /** Closes our side, behind all output. */
  end(): void {
    if (!this.writable) return;
    this.beforeStreamWrite();
    this.stream.end();
  }

  /** Writes what the peer will take right now, and drops the connection. */
  destroy(): void {
    this.beforeStreamDestroy();
    if (this.backlog && this.busyWithoutPeer()) {
      this.stream.pause();
      setImmediate(() => this.stream.destroy());
    } else {
      this.stream.destroy();
    }
  }

  /** Parses bytes that the stream has read. */
  read(chunk: Buffer): void {
    if (reading) {
      nested.push([this, chunk]);
      return;
    }
    reading = true;
    try {
      this.parse(chunk);
      for (let next = nested.shift(); next; next = nested.shift()) next[0].parse(next[1]);
    } finally {
      reading = false;
    }
  }

  batchTarget(): number {
    return -1;
  }

  collect(sent: number): boolean {
    if (this.firstRun === 0) return false;
    const incomplete = sent < this.accepted - this.collected;
    if (incomplete) {
      this.backlog ??= new Backlog();
      outbox.moveRuns(this, this.backlog, sent, this.blocked);
    }
    this.firstRun = this.lastRun = 0;
    this.collected = this.accepted;
    return incomplete;
  }

  pump(): void {
    if (!this.blocked) this.handToStream();
  }

  beforeStreamWrite(): void {
    this.handToStream();
  }

  beforeStreamRead(): void {}

  beforeStreamDestroy(): void {
    if (this.destroyed) return;
    this.collect(0);
    this.pump();
    this.destroyed = true;
  }

  afterRefChange(): void {}

  restoreStream(): void {}

  handleEnd(): void {
    this.listener.onEnd();
  }

  handleError(): void {
    if (this.closed) return;
    this.listener.onError();
    this.stream.destroy();
  }

  handleClose(): void {
    if (this.closed) return;
    this.beforeStreamDestroy();
    const { stream } = this;
    stream.off('close', onClose).off('data', onData).off('end', onEnd);
    // A paused stream may still hold bytes that it had read.
    const unread = stream.readableLength > 0 ? stream.read(stream.readableLength) : null;
    if (unread) this.read(unread);
    this.closed = true;
    this.parser.release();
    this.backlog = undefined;
    this.blocked = false;
    this.failCallbacks();
    this.listener.onClose();
  }

  protected attach(stream: Duplex): void {
    this.duplex = stream;
    (stream as OwnedStream)[kOwner] = this;
    stream.on('close', onClose).on('data', onData).on('end', onEnd).on('error', onError);
    hookStream(stream);
  }

  protected applyPaused(): void {
    if (this.paused) this.stream.pause();
    else this.stream.resume();
  }

  /** Callbacks never run inside a send or a flush. */
  protected scheduleCallbacks(): void {
    if (this.callbacks?.hasDue(this.written)) nextTick(StreamTransport.runCallbacks, this);
  }

  private static runCallbacks(transport: StreamTransport): void {
    transport.callbacks?.run(transport.written, null);
  }

  /**
   * TLS stays busy until the end of the turn after a write, even if all of it went out. That delay
   * must neither tie up a sender's buffer nor lose a last message.
   */
  private busyWithoutPeer(): boolean {
    return this.blocked && this.sendProgress === undefined && 'encrypted' in this.stream;
  }

  private failCallbacks(): void {
    this.callbacks?.run(this.written, null);
    if (!this.callbacks?.hasDue(Number.POSITIVE_INFINITY)) return;
    const dropped = new Error('Cannot call write after a stream was destroyed');
    this.callbacks.run(
      Number.POSITIVE_INFINITY,
      this.stream.errored ?? withCode(dropped, 'ERR_STREAM_DESTROYED'),
    );
  }

  private parse(chunk: Buffer): void {
    this.received += chunk.length;
    for (let at = 0; at < chunk.length && !this.closed; at += MAX_PARSE_SIZE) {
      const bytes = chunk.length > MAX_PARSE_SIZE ? chunk.subarray(at, at + MAX_PARSE_SIZE) : chunk;
      const count = this.parser.parse(bytes, batch.pieces);
      batch.own(bytes);
      this.listener.onPieces(batch, 0, count * Piece.Stride);
    }
  }

  private handToStream(): void {
    // Our own writes pass through the hooks too, which must then find nothing left to write.
    this.collect(0);
    const { backlog, stream } = this;
    if (!backlog || !stream.writable) return;
    this.backlog = undefined;
    this.streamed += backlog.bytes;
    const position = this.collected;
    const done = (error?: Error | null): void => this.afterStreamWrite(position, error);

    const { chunks } = backlog;
    if (chunks.some((chunk) => chunk.length === 0)) {
      stream.destroy(systemError(-constants.errno.EFAULT, 'write'));
      return;
    }
    if (chunks.length === 1) {
      stream.write(chunks[0], done);
    } else {
      stream.cork();
      for (let i = 0; i < chunks.length - 1; i++) stream.write(chunks[i]);
      stream.write(chunks[chunks.length - 1], done);
      stream.uncork();
    }
    if (stream.writableLength > 0 || stream.errored) this.blocked ||= this.written < position;
    else this.written = Math.max(this.written, position);
  }

  private afterStreamWrite(position: number, error?: Error | null): void {
    // Node reports a write that `destroy` cut short as a success.
    if (error || (this.stream.destroyed && position > this.written)) return;
    this.written = Math.max(this.written, position);
    if (this.blocked && this.written + (this.backlog?.bytes ?? 0) === this.collected) {
      this.blocked = false;
      this.handToStream();
      if (!this.blocked) this.listener.onDrain();
    }
    this.callbacks?.run(this.written, null);
  }
}

// These are shared by all streams, to save four closures on each.

function onData(this: OwnedStream, chunk: Buffer): void {
  this[kOwner].read(chunk);
}

function onEnd(this: OwnedStream): void {
  this[kOwner].handleEnd();
}

function onError(this: OwnedStream): void {
  this[kOwner].handleError();
}

function onClose(this: OwnedStream): void {
  this[kOwner].handleClose();
}

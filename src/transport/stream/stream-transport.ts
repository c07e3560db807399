import type { Duplex } from 'node:stream';
import { EMPTY } from '../../util/bytes.js';
import { setImmediate } from '../../util/real-timers.js';
import type { Input } from '../input/input.js';
import { type StreamOwner, setOwner } from '../node/hooks.js';
import { descriptorOf, unwrittenBytesOf, writtenBytesOf } from '../node/internals.js';
import type { OutputQueue, Sink } from '../output/output-queue.js';
import { errnoOf, systemError } from '../system-error.js';
import type { Transport, TransportListener } from '../transport.js';

/**
 * Windows tells nothing of a write until all of it is done. A socket there gets its backlog in slices
 * of this size, so that the heartbeat can tell a slow reader from a dead one.
 */
const SLICE_SIZE = 256 * 1024;
const IS_WINDOWS = process.platform === 'win32';

/** Hears of the moments at which a stream may have become idle. It may replace the transport. */
export interface IdleObserver {
  afterRead(): void;
  afterResume(): void;
  afterWrite(): void;
}

/** Moves one connection's bytes over any Duplex. */
export class StreamTransport implements Transport, Sink, StreamOwner {
  idleObserver: IdleObserver | undefined;
  private isWritingSlice = false;

  constructor(
    readonly stream: Duplex,
    readonly input: Input,
    readonly output: OutputQueue,
    readonly listener: TransportListener,
    /** What the stream's own counters lack, from before this transport. */
    private readonly pastBytesRead = 0,
    /** The part of the output that the stream has counted. */
    public streamed = 0,
  ) {
    output.sink = this;
    setOwner(stream, this);
  }

  get isNative(): boolean {
    return false;
  }

  get writable(): boolean {
    return !this.output.destroyed && this.stream.writable;
  }

  get descriptor(): number {
    return descriptorOf(this.stream);
  }

  get bytesToKernel(): number {
    return writtenBytesOf(this.stream) ?? this.output.written;
  }

  get sendProgress(): number | undefined {
    if (!this.output.blocked) return undefined;
    const left = unwrittenBytesOf(this.stream);
    return left === 0 ? undefined : this.output.written - (left ?? 0);
  }

  setPaused(paused: boolean): void {
    // The application may have resumed the stream itself, which must not let input pile up.
    const isSo = !paused || this.stream.isPaused();
    if ((paused === this.input.paused && isSo) || this.input.closed) return;
    this.input.paused = paused;
    if (paused) this.stream.pause();
    else this.stream.resume();
    if (!paused) this.idleObserver?.afterResume();
  }

  end(): void {
    if (!this.writable) return;
    this.handToStream();
    this.stream.end();
  }

  destroy(): void {
    this.beforeDestroy();
    if (this.output.backlog && this.delaysWrites) {
      this.stream.pause();
      setImmediate(() => this.stream.destroy());
    } else {
      this.stream.destroy();
    }
  }

  // For the output queue

  get channel(): number {
    return -1;
  }

  /**
   * TLS stays busy until the end of the turn after a write, even if all of it went out. That delay
   * must neither tie up a sender's buffer nor lose a last message.
   */
  get delaysWrites(): boolean {
    return this.output.blocked && this.sendProgress === undefined && 'encrypted' in this.stream;
  }

  get encrypts(): boolean {
    return this.needsSlices && 'encrypted' in this.stream;
  }

  writeBacklog(): void {
    const { blocked, backlog } = this.output;
    if (blocked) {
      if (backlog) this.listener.onBlocked(backlog);
    } else if (this.needsSlices) {
      this.writeSlices();
    } else {
      this.handToStream();
    }
  }

  // From the stream's hooks

  get unseenBytesRead(): number {
    return this.pastBytesRead + this.input.bytesReadNatively;
  }

  get unseenBytesWritten(): number {
    return this.output.accepted - this.streamed;
  }

  beforeWrite(): void {
    if (!this.isWritingSlice) this.handToStream();
  }

  beforeDestroy(): void {
    if (this.output.destroyed) return;
    this.output.flush();
    this.output.markDestroyed();
  }

  onData(chunk: Buffer): void {
    this.input.push(chunk);
    this.idleObserver?.afterRead();
  }

  onEnd(): void {
    if (!this.input.closed) this.listener.onEnd();
  }

  onError(): void {
    if (this.input.closed) return;
    this.listener.onError();
    this.stream.destroy();
  }

  onClose(): void {
    const { stream, input } = this;
    this.beforeDestroy();
    // A paused stream may still hold bytes that it had read.
    const unread = stream.readableLength > 0 ? stream.read(stream.readableLength) : null;
    if (unread) input.push(unread);
    input.close();
    this.output.close(stream.errored);
    this.listener.onClose();
  }

  private get needsSlices(): boolean {
    return IS_WINDOWS && unwrittenBytesOf(this.stream) !== undefined;
  }

  /** Until one has to wait. The rest stays in the backlog. */
  private writeSlices(): void {
    const { output } = this;
    do this.handToStream(SLICE_SIZE);
    while (output.backlog && !output.blocked && this.writable);
    if (output.backlog && this.writable) this.listener.onBlocked(output.backlog);
  }

  private handToStream(limit = Infinity): void {
    const { output, stream } = this;
    // Our own writes pass through the hooks too, which must then write nothing.
    output.collect(0);
    const whole = output.backlog;
    if (!whole || !stream.writable) return;
    const isIntact = whole.chunks.every((chunk) => chunk.length > 0);
    const backlog = isIntact && whole.bytes > limit ? whole.takeFront(limit) : whole;
    if (backlog === whole) output.backlog = undefined;
    const position = output.collected - (output.backlog?.bytes ?? 0);
    this.streamed += backlog.bytes;
    const done = (error?: Error | null): void => {
      backlog.release();
      this.afterStreamWrite(position, error);
    };

    const { chunks } = backlog;
    if (!isIntact) {
      stream.destroy(systemError(errnoOf('EFAULT'), 'write'));
      return;
    }
    this.isWritingSlice = backlog !== whole;
    if (chunks.length <= 1) {
      // Without chunks, it is ciphertext in Node's buffer that has to be sent.
      stream.write(chunks[0] ?? EMPTY, done);
    } else {
      stream.cork();
      for (let i = 0; i < chunks.length - 1; i++) stream.write(chunks[i]);
      stream.write(chunks[chunks.length - 1], done);
      stream.uncork();
    }
    this.isWritingSlice = false;
    // The stream does not count the ciphertext behind an empty write.
    const isPending = chunks.length === 0 || stream.writableLength > 0 || stream.errored;
    if (isPending) output.blocked ||= output.written < position;
    else output.written = Math.max(output.written, position);
    if (output.written < position) this.listener.onBlocked(backlog);
  }

  private afterStreamWrite(position: number, error?: Error | null): void {
    const { output } = this;
    // Node reports a write that `destroy` cut short as a success.
    if (error || (this.stream.destroyed && position > output.written)) return;
    output.written = Math.max(output.written, position);
    if (output.blocked && output.written + (output.backlog?.bytes ?? 0) === output.collected) {
      output.blocked = false;
      this.idleObserver?.afterWrite();
      output.flush();
      if (!output.blocked) this.listener.onDrain();
    }
    output.runCallbacks();
  }
}

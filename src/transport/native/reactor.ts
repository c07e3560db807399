import { getSystemErrorName } from 'node:util';
import { createPieceTable, Piece } from '../../engine/pieces.js';
import { type Poller, Report, type SocketIo } from '../../engine/socket-io.js';
import { throwLater } from '../../util/errors.js';
import { Batch } from '../input/batch.js';

/** All that one round reads. It is small enough to stay in the processor's cache. */
const READ_SIZE = 512 * 1024;
const MAX_REPORTS = 1024;

export interface Watcher {
  /** `flags` is a sum of ReportFlag, and batch.pieces[from, to) describe what was read. */
  onReport(flags: number, bytesRead: number, batch: Batch, from: number, to: number): void;
}

/** Serves all sockets of the native transport, with one call from the event loop per turn. */
export class Reactor {
  private readonly bytes = Buffer.allocUnsafeSlow(READ_SIZE);
  private readonly memory = this.bytes.buffer;
  private readonly batch = new Batch(createPieceTable(READ_SIZE, MAX_REPORTS));
  private readonly reports = new Int32Array(MAX_REPORTS * Report.Stride);
  /** By channel. */
  private readonly watchers: (Watcher | undefined)[] = [];
  private readonly round: (Watcher | undefined)[] = [];
  private referenced = 0;
  private readonly poller: Poller;

  /** Throws if the system refuses. */
  constructor(readonly io: SocketIo) {
    this.poller = new io.Poller();
    this.poller.onReady = () => this.poll();
    const status = this.poller.open();
    if (status < 0) throw new Error(`epoll failed with ${getSystemErrorName(status)}`);
  }

  /** Starts reading a lent descriptor. False if the system refuses, as past its limit of watches. */
  watch(channel: number, fd: number): boolean {
    return this.poller.watch(channel, fd);
  }

  /** Must follow `watch` in the same turn. */
  register(channel: number, watcher: Watcher): void {
    this.watchers[channel] = watcher;
  }

  /** `wants` is a sum of Want. */
  rewatch(channel: number, wants: number): boolean {
    return this.poller.rewatch(channel, wants);
  }

  unwatch(channel: number): void {
    this.poller.unwatch(channel);
    this.watchers[channel] = undefined;
  }

  adoptCopy(channel: number): boolean {
    return this.poller.adoptCopy(channel);
  }

  /** Lets `take` own the channel's descriptor, which has an owner wherever the thread is stopped. */
  disown<Owner>(channel: number, take: (fd: number) => Owner): Owner {
    const owner = take(this.io.beginDisown(channel));
    this.io.finishDisown(channel);
    return owner;
  }

  /** Counts the sockets that keep the process alive. */
  reference(change: 1 | -1): void {
    this.referenced += change;
    if (this.referenced <= 1) this.poller.keepAlive(this.referenced as 0 | 1);
  }

  private poll(): void {
    const { batch, reports, round } = this;
    const count = this.poller.poll(this.bytes, batch.pieces, reports);

    // Watchers are looked up before any listener runs, because listeners can unwatch them.
    let size = 0;
    for (let i = 0; i < count; i++) {
      round[i] = this.watchers[reports[i * Report.Stride + Report.Channel]];
      size += reports[i * Report.Stride + Report.BytesRead];
    }
    batch.borrow(this.memory, size);

    for (let i = 0, from = 0; i < count; i++) {
      const at = i * Report.Stride;
      const to = from + reports[at + Report.PieceCount] * Piece.Stride;
      try {
        round[i]?.onReport(
          reports[at + Report.Flags],
          reports[at + Report.BytesRead],
          batch,
          from,
          to,
        );
      } catch (error) {
        throwLater(error);
      }
      round[i] = undefined;
      from = to;
    }
  }
}

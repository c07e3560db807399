import { createPieceTable, Piece } from '../../engine/pieces.js';
import { Report, ReportFlag } from '../../engine/socket-io.js';
import { throwLater } from '../../util/errors.js';
import { Batch } from '../input/batch.js';
import type { Transport } from '../transport.js';
import { onReport } from './native-driver.js';

/** All that one thread reads in a round. It is small enough to stay in the processor's cache. */
const READ_SIZE = 512 * 1024;
const MAX_REPORTS = 1024;

/** A round that reads this much has probably left more behind. */
const BUSY_SIZE = 64 * 1024;
const URGENT = ReportFlag.Writable | ReportFlag.Acceptable | ReportFlag.Request;

/** A channel that carries no frames: a listening socket, or a connection before its upgrade. */
export interface Watcher {
  /** `flags` is a sum of ReportFlag, and batch.pieces[from, to) describe what was read. */
  onReport(flags: number, bytesRead: number, batch: Batch, from: number, to: number): void;
}

export type Watchers = (Transport | Watcher | undefined)[];

/** What one thread has read in a round, and its delivery. */
export class Inbox {
  readonly bytes: Buffer = Buffer.allocUnsafeSlow(READ_SIZE);
  readonly pieces: Int32Array = createPieceTable(READ_SIZE, MAX_REPORTS);
  readonly reports: Int32Array = new Int32Array(MAX_REPORTS * Report.Stride);
  private readonly memory = this.bytes.buffer;
  private readonly batch = new Batch(this.pieces);
  private readonly recipients: Watchers = [];
  private count = 0;

  /**
   * Looks up whom `count` reports are for. That comes before any listener runs, because listeners
   * can unwatch them. True if the round has probably left work behind.
   */
  address(count: number, byChannel: Watchers): boolean {
    const { reports, recipients } = this;
    let size = 0;
    let flags = 0;
    for (let i = 0; i < count; i++) {
      const at = i * Report.Stride;
      const found = reports[at + Report.Flags];
      recipients[i] =
        found & ReportFlag.Stale ? undefined : byChannel[reports[at + Report.Channel]];
      size += reports[at + Report.BytesRead];
      flags |= found;
    }
    this.count = count;
    this.batch.pointAt(this.memory, size);
    return size >= BUSY_SIZE || count === MAX_REPORTS || (flags & URGENT) !== 0;
  }

  deliver(): void {
    const { batch, reports, recipients, count } = this;
    for (let i = 0, from = 0; i < count; i++) {
      const at = i * Report.Stride;
      const to = from + reports[at + Report.PieceCount] * Piece.Stride;
      const watcher = recipients[i];
      const found = reports[at + Report.Flags];
      const bytesRead = reports[at + Report.BytesRead];
      try {
        if (watcher && 'driver' in watcher) onReport(watcher, found, bytesRead, batch, from, to);
        else watcher?.onReport(found, bytesRead, batch, from, to);
      } catch (error) {
        throwLater(error);
      }
      recipients[i] = undefined;
      from = to;
    }
  }
}

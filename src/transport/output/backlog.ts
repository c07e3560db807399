import { EMPTY, unpooledCopy } from '../../util/bytes.js';

/** Private chunks are joined up to this size, so that tiny frames do not each cost an object. */
const MAX_JOINED = 2 * 1024;

/**
 * The bytes that one socket has not yet been able to write. A chunk is empty only if the application
 * transferred its memory away. Nothing behind it may be written: it would pass for the lost payload.
 */
export class Backlog {
  readonly chunks: Buffer[] = [];
  bytes = 0;
  private lastIsPrivate = false;

  /** Holds `chunk` by reference: it is a broadcast frame, or a large payload. */
  push(chunk: Buffer): void {
    if (chunk.length === 0) return;
    this.chunks.push(chunk);
    this.bytes += chunk.length;
    this.lastIsPrivate = false;
  }

  /** Adds `size` bytes and returns the chunk whose end the caller must fill with them. */
  extend(size: number, longLived: boolean): Buffer {
    const last = this.chunks[this.chunks.length - 1];
    const join = this.lastIsPrivate && last !== undefined && last.length + size <= MAX_JOINED;
    const before = join ? (this.chunks.pop() as Buffer) : EMPTY;
    const chunk = allocate(before.length + size, longLived);
    if (join) chunk.set(before);
    this.chunks.push(chunk);
    this.bytes += size;
    this.lastIsPrivate = true;
    return chunk;
  }

  /** Replaces what it holds of `lent` with copies. */
  copyOut(lent: readonly Buffer[]): void {
    for (const [at, chunk] of this.chunks.entries()) {
      if (lent.some(({ buffer }) => buffer === chunk.buffer)) this.chunks[at] = unpooledCopy(chunk);
    }
  }

  /** Drops `size` bytes from the front, or those before an empty chunk. */
  consume(size: number): void {
    const { chunks } = this;
    let rest = size;
    let done = 0;
    while (rest > 0 && chunks[done].length > 0 && chunks[done].length <= rest)
      rest -= chunks[done++].length;
    chunks.splice(0, done);
    if (rest > 0 && chunks[0].length > 0) chunks[0] = chunks[0].subarray(rest);
    this.bytes -= size;
  }
}

/** Memory that may be held for long stays out of Node's pool, where it would pin its neighbours. */
export function allocate(size: number, longLived: boolean): Buffer {
  return longLived ? Buffer.allocUnsafeSlow(size) : Buffer.allocUnsafe(size);
}

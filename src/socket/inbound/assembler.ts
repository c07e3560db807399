import { allocateMessage } from '../../transport/input/message-memory.js';
import { EMPTY } from '../../util/bytes.js';
import { FREE_ALLOWANCE } from './receive-budget.js';

/** Memory is reserved for at most this many times the bytes that have really arrived. */
const MAX_TRUST = 16;

/** Gathers a payload that arrives in pieces into one buffer, in linear time. */
export class Assembler {
  length = 0;
  private bytes: Buffer = EMPTY;

  get capacity(): number {
    return this.bytes.length;
  }

  /** `announced` more bytes are due in this frame; `last` says that no frame follows it. */
  append(piece: Uint8Array, announced: number, last: boolean): void {
    const needed = this.length + piece.length;
    if (needed > this.bytes.length) {
      // Steps that end exactly on the announced size copy a fifteenth of it again, at most.
      let capacity = needed + announced;
      while (capacity > FREE_ALLOWANCE && capacity > needed * MAX_TRUST) {
        capacity = Math.ceil(capacity / MAX_TRUST);
      }
      const ceiling = capacity > FREE_ALLOWANCE ? Number.POSITIVE_INFINITY : FREE_ALLOWANCE;
      this.reserve(last ? capacity : Math.max(capacity, Math.min(2 * this.length, ceiling)));
    }
    this.bytes.set(piece, this.length);
    this.length = needed;
  }

  reserve(capacity: number): void {
    const grown = allocateMessage(capacity);
    if (this.length > 0) this.bytes.copy(grown, 0, 0, this.length);
    this.bytes = grown;
  }

  /** Gives away what has been gathered, and starts afresh. */
  take(): Buffer {
    const { bytes, length } = this;
    this.bytes = EMPTY;
    this.length = 0;
    return length === bytes.length ? bytes : bytes.subarray(0, length);
  }
}

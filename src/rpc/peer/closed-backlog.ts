import type { Settings } from '../options.js';

/** Counts the notifications that still wait on all the closed connections of one server or client. */
export class ClosedConnectionBacklog {
  #count = 0;
  #bytes = 0;

  /** Counts one more, or else names the limit that is in the way. */
  add(size: number, { maxWaitingCalls, maxCallBytes }: Settings): string | undefined {
    if (this.#count >= maxWaitingCalls) return 'maxWaitingCalls';
    if (this.#bytes >= maxCallBytes) return 'maxCallBytes';
    this.#count++;
    this.#bytes += size;
    return undefined;
  }

  remove(size: number): void {
    this.#count--;
    this.#bytes -= size;
  }
}

import { codedError } from '../../client/errors.js';
import type { Errand } from '../peer/caller.js';

/** What waits for a connection. Unlike a socket's queue, it lets a call that has expired leave. */
export class OfflineErrands {
  readonly #errands = new Set<Errand>();
  #bytes = 0;

  constructor(
    private readonly maxCount: number,
    private readonly maxBytes: number,
  ) {}

  get isEmpty(): boolean {
    return this.#errands.size === 0;
  }

  /** From the oldest on. */
  [Symbol.iterator](): Iterator<Errand> {
    return this.#errands.values();
  }

  /** Throws if there is no room. */
  hold(errand: Errand): void {
    if (this.#errands.size >= this.maxCount || this.#bytes + errand.size > this.maxBytes) {
      throw codedError('FLEETWS_ERR_QUEUE_FULL', 'Not sent: the offline queue is full');
    }
    this.#errands.add(errand);
    this.#bytes += errand.size;
    if (errand.ticket) errand.ticket.withdraw = () => this.remove(errand);
  }

  remove(errand: Errand): void {
    if (this.#errands.delete(errand)) this.#bytes -= errand.size;
  }

  takeAll(): Errand[] {
    const errands = [...this.#errands];
    this.#errands.clear();
    this.#bytes = 0;
    return errands;
  }
}

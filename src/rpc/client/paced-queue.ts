import type { Pacer } from '../../client/pacer.js';
import type { Errand } from '../peer/caller.js';
import type { Session } from '../peer/session.js';
import type { OfflineErrands } from './offline-errands.js';

/** Passes errands to a session in order, when there is one and as fast as `sendRate` allows. */
export class PacedQueue {
  /** Whether the errands that come now are parts of a message that has been admitted. */
  #inBatch = false;

  constructor(
    private readonly waiting: OfflineErrands,
    private readonly pacer: Pacer,
    private readonly ready: () => Session | undefined,
  ) {}

  /** Throws if the errand can neither run nor wait. */
  dispatch(errand: Errand): void {
    const session = this.ready();
    if (session && this.#inBatch) this.pacer.addBytes(errand.size);
    else if (!session || !this.#admitsNow(errand.size)) return void this.waiting.hold(errand);
    session.dispatch(errand);
  }

  batch<Result>(action: () => Result): Result {
    const session = this.ready();
    if (!session || this.#inBatch || !this.#admitsNow(0)) return action();
    this.#inBatch = true;
    try {
      return session.batch(action);
    } finally {
      this.#inBatch = false;
    }
  }

  readonly flush = (): void => {
    for (const errand of this.waiting) {
      const session = this.ready();
      if (!session || !this.pacer.admit(errand.size, this.flush)) return;
      this.waiting.remove(errand);
      try {
        session.dispatch(errand);
      } catch (error) {
        errand.ticket?.reject(error);
      }
    }
  };

  #admitsNow(size: number): boolean {
    return this.waiting.isEmpty && this.pacer.admit(size, this.flush);
  }
}

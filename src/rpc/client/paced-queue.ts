import type { Pacer } from '../../client/pacer.js';
import type { OutgoingCall } from '../peer/route.js';
import type { Session } from '../peer/session.js';
import type { OfflineCalls } from './offline-calls.js';

/** Passes calls to a session in order, when there is one and as fast as `sendRate` allows. */
export class PacedQueue {
  /** Whether the calls that come now are parts of a message that has been admitted. */
  #inBatch = false;

  constructor(
    private readonly waiting: OfflineCalls,
    private readonly pacer: Pacer,
    private readonly ready: () => Session | undefined,
  ) {}

  /** Throws if the call can neither be sent nor wait. */
  dispatch(call: OutgoingCall): void {
    const session = this.ready();
    if (session && this.#inBatch) this.pacer.addBytes(call.size);
    else if (!session || !this.#admitsNow(call.size)) return void this.waiting.hold(call);
    session.dispatch(call);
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
    for (const call of this.waiting) {
      const session = this.ready();
      if (!session || !this.pacer.admit(call.size, this.flush)) return;
      this.waiting.remove(call);
      try {
        session.dispatch(call);
      } catch (error) {
        call.pending?.reject(error);
      }
    }
  };

  #admitsNow(size: number): boolean {
    return this.waiting.isEmpty && this.pacer.admit(size, this.flush);
  }
}

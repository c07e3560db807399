import { MAX_DELAY } from './max-delay.js';
import * as real from './real-timers.js';

type Timers = Pick<typeof real, 'setTimeout' | 'clearTimeout'>;

/**
 * A time limit for a peer. Timers run before I/O, so one that a blocked event loop has delayed
 * would pass over an answer that has arrived. The peer gets the lost time back, once.
 */
export class Deadline {
  private timer: NodeJS.Timeout;
  private timers: Timers;

  /** `age` is how much of `timeout` has passed. `timers` may be the global ones, which tests fake. */
  constructor(timeout: number, onExpiry: () => void, age = 0, timers: Timers = real) {
    const due = real.performance.now() + timeout - age;
    const onDue = (): void => {
      const lost = Math.min(real.performance.now() - due, timeout);
      if (!(lost >= 1)) {
        onExpiry();
        return;
      }
      const keepsAlive = this.timer.hasRef?.();
      this.timers = real;
      this.timer = real.setTimeout(onExpiry, lost);
      if (!keepsAlive) this.timer.unref();
    };
    this.timers = timers;
    this.timer = timers.setTimeout(
      onDue,
      Math.min(Math.max(timeout - Math.floor(age), 0), MAX_DELAY),
    );
  }

  unref(): this {
    this.timer.unref();
    return this;
  }

  cancel(): void {
    this.timers.clearTimeout(this.timer);
  }
}

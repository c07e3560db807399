import type { Scheduler } from '../../transport/scheduler.js';
import { clearInterval, performance, setInterval } from '../../util/real-timers.js';

/** Milliseconds between looks at the event loop. A gap of twice this counts as a stall. */
const PERIOD = 25;

/** How long it may take after a stall to get round to every socket. */
const CATCH_UP = 1000;

function now(): number {
  return process.uptime() * 1000;
}

/** Tells how long a server may have left input unread, through `batchWindow`, a blocked loop or slow I/O threads. */
export class ReadDelay {
  private timer: NodeJS.Timeout | undefined;
  private users = 0;
  private seenAt = 0;
  private stall = 0;
  private stallCountsUntil = 0;

  constructor(private readonly scheduler: Scheduler) {}

  /** In milliseconds. Stalls count only between `start` and `stop`. */
  get current(): number {
    if (this.timer) this.look(now());
    return this.scheduler.window + this.stall;
  }

  /** Each call needs a `stop`. */
  start(): void {
    if (this.users++ > 0) return;
    this.seenAt = now();
    this.timer = setInterval(() => {
      this.look(now());
      this.seenAt = now();
    }, PERIOD).unref();
  }

  stop(): void {
    if (--this.users > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }

  private look(time: number): void {
    const { busySince } = this.scheduler;
    // The threads may go on until just before the next look.
    const lag = busySince === 0 ? 0 : performance.now() - busySince + PERIOD;
    const gap = Math.max(time - this.seenAt, lag);
    if (time > this.stallCountsUntil) this.stall = 0;
    if (gap < Math.max(2 * PERIOD, this.stall)) return;
    this.stall = gap;
    this.stallCountsUntil = time + this.scheduler.window + CATCH_UP;
  }
}

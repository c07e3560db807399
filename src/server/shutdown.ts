import { MAX_DELAY } from '../util/max-delay.js';
import { clearInterval, performance, setInterval } from '../util/real-timers.js';
import { checkDelay, checkType } from '../util/validate.js';

export interface ShutdownOptions {
  /** Milliseconds for which the server first goes on as usual, while a balancer finds out. Default 0. */
  delay?: number | undefined;
  /** Milliseconds after `spread` at which what is still open is dropped. Default 5,000. */
  timeout?: number | undefined;
  /** Milliseconds over which the connections are closed, evenly. Default 0. */
  spread?: number | undefined;
}

/** How to close each connection, by its WebSocket or framed socket. Closing twice does nothing. */
export type Closers = Map<object, () => void>;

/** A layer with work on connections. It replaces their closers with ones that let that finish. */
export type Drainer = (closers: Closers) => void;

/** What is being shut down. */
export interface ShutdownTarget {
  /** The shutdown has been asked for, and may have yet to begin. */
  announce?(): void;
  /** Stops accepting, and resolves when all connections have ended. */
  stop(): Promise<unknown>;
  closers(): Closers;
  drainers(): Iterable<Drainer>;
  dropAll(): void;
}

const DEFAULT_TIMEOUT = 5000;
/** Milliseconds between the steps of a spread. */
const STEP = 10;

/** Closes the connections of a server or gateway. Running it again can only hurry it. */
export class Shutdown {
  private stopped: Promise<unknown> | undefined;
  /** The closers of the connections whose turn has yet to come, the next one last. */
  private waiting: (() => void)[] = [];
  /** Each ends the delay of one run. */
  private readonly delays: (() => void)[] = [];

  constructor(private readonly target: ShutdownTarget) {}

  async run(options: ShutdownOptions): Promise<void> {
    checkType('options', options, 'object');
    const { delay = 0, timeout = DEFAULT_TIMEOUT, spread = 0 } = options;
    checkDelay('delay', delay, 0);
    checkDelay('timeout', timeout, 0);
    checkDelay('spread', spread, 0);
    this.target.announce?.();
    if (delay > 0) await this.wait(delay);
    const deadline = setTimeout(() => this.expire(), Math.min(spread + timeout, MAX_DELAY));
    if (!this.stopped) this.begin();
    const pacer = this.closeOver(spread);
    await this.stopped;
    clearTimeout(deadline);
    clearInterval(pacer);
    this.waiting = [];
    for (const end of this.delays.splice(0)) end();
  }

  /** Until `delay` has passed, or another run has finished the job. */
  private async wait(delay: number): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => {
      timer = setTimeout(resolve, delay);
      this.delays.push(resolve);
      this.stopped?.then(() => resolve());
    });
    clearTimeout(timer);
  }

  private begin(): void {
    this.stopped = this.target.stop();
    const closers = this.target.closers();
    for (const drain of new Set(this.target.drainers())) drain(closers);
    this.waiting = [...closers.values()].reverse();
  }

  /** It goes by the clock, so that a busy event loop makes the steps larger and not the spread. */
  private closeOver(spread: number): NodeJS.Timeout | undefined {
    const total = this.waiting.length;
    const start = performance.now();
    const step = (): void => {
      const share = spread > 0 ? (performance.now() - start) / spread : 1;
      const left = Math.max(Math.floor(total * (1 - share)), 0);
      while (this.waiting.length > left) this.waiting.pop()?.();
    };
    step();
    return this.waiting.length > 0 ? setInterval(step, STEP) : undefined;
  }

  /** A client whose call is still running gets the close frame too, if it is reading. */
  private expire(): void {
    for (const close of this.target.closers().values()) close();
    this.target.dropAll();
  }
}

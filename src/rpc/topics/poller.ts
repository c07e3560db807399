import type { StoreClient } from '../../store/store.js';
import { clearInterval, performance, setInterval } from '../../util/real-timers.js';
import { coalesce } from './timing.js';

const TICK = 1000;

/** While events may be getting lost, whoever follows them asks the store this often. */
export const POLL_INTERVAL = 3000;

interface PollOptions {
  /** The topic whose events make asking needless, if there is one. */
  readonly topic?: string;
  /** How often it runs while those are heard. */
  readonly interval: number;
  /** The least time between two runs. */
  readonly pause: number;
  /** `isStale` says that events may have been lost since the last run. */
  task(isStale: boolean): Promise<void>;
}

/** Runs all polls of one server from one timer. */
export class Poller {
  readonly #polls = new Set<Poll>();
  #timer: NodeJS.Timeout | undefined;

  constructor(readonly store: StoreClient) {}

  add(poll: Poll): void {
    this.#polls.add(poll);
    this.#timer ??= setInterval(() => this.#tick(), TICK).unref();
  }

  delete(poll: Poll): void {
    this.#polls.delete(poll);
    if (this.#polls.size === 0) this.#stop();
  }

  /** The store may have changed without an event. */
  invalidateAll(except: Poll): void {
    for (const poll of this.#polls) if (poll !== except) poll.invalidate();
  }

  #tick(): void {
    if (this.store.isClosed) return void this.#stop();
    const now = performance.now();
    for (const poll of this.#polls) poll.tick(now);
  }

  #stop(): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
  }
}

/**
 * A question to the store that is repeated: seldom while the subscription is known to be unbroken,
 * and else, or after a failure, often enough to repair a loss within five seconds.
 */
export class Poll {
  /** Settles with a run that begins after the call. Its rejection need not be handled. */
  readonly run = coalesce(
    () => this.#run(),
    () => this.options.pause,
  );
  /** Only a run that begins while events are heard, and succeeds, ends this. */
  isStale = true;
  /** When the last run began. Infinite before the first, and during each. */
  #ranAt = Number.POSITIVE_INFINITY;

  constructor(
    private readonly poller: Poller,
    private readonly options: PollOptions,
  ) {
    poller.add(this);
  }

  invalidate(): void {
    this.isStale = true;
    this.run();
  }

  tick(now: number): void {
    this.isStale = !this.#hears || this.isStale;
    const interval = this.isStale ? POLL_INTERVAL : this.options.interval;
    if (now - this.#ranAt > interval - TICK / 2 && this.poller.store.isReachable) this.run();
  }

  stop(): void {
    this.poller.delete(this);
  }

  get #hears(): boolean {
    const { topic } = this.options;
    return topic === undefined || this.poller.store.hears(topic);
  }

  async #run(): Promise<void> {
    const [wasStale, now] = [this.isStale, performance.now()];
    this.#ranAt = Number.POSITIVE_INFINITY;
    this.isStale = !this.#hears;
    try {
      await this.options.task(wasStale || this.isStale);
    } catch (error) {
      this.isStale = true;
      throw error;
    } finally {
      this.#ranAt = now;
    }
  }
}

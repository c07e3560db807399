import type { Ending } from './events.js';

interface BackoffSettings {
  readonly minDelay: number;
  readonly maxDelay: number;
  readonly maxRetries: number;
  readonly stableAfter: number;
}

/** So that one wrong header does not keep a client away for good. */
const MAX_RETRY_AFTER = 60 * 60 * 1000;

/** The milliseconds that a refusal's `Retry-After` asks for, or 0. */
export function retryAfterOf({ headers = {} }: Ending): number {
  const value = String(headers['retry-after']);
  // A date is by the server's clock.
  const now = Date.parse(String(headers.date)) || Date.now();
  // `Date.parse` would make a date of almost anything.
  const until = value.endsWith(' GMT') ? Date.parse(value) : now;
  const delay = /^\d+$/.test(value) ? Number(value) * 1000 : until - now;
  return delay > 0 ? Math.min(delay, MAX_RETRY_AFTER) : 0;
}

/** A random point in a range keeps clients from coming back all at once. */
function between(shortest: number, longest: number): number {
  return Math.round(shortest + Math.random() * (longest - shortest));
}

/** Counts the retries since the last stable connection, and says how long each must wait. */
export class Backoff {
  #retries = 0;
  #openedAt: number | undefined;

  constructor(private readonly settings: BackoffSettings) {}

  get isExhausted(): boolean {
    return this.#retries >= this.settings.maxRetries;
  }

  reset(): void {
    this.#retries = 0;
  }

  onOpen(): void {
    this.#openedAt = performance.now();
  }

  onEnd(): void {
    const openedAt = this.#openedAt;
    this.#openedAt = undefined;
    if (openedAt === undefined) return;
    if (performance.now() - openedAt >= this.settings.stableAfter) this.reset();
  }

  /** Counts a retry, and gives the wait before it, which is never below `retryAfter`. */
  nextDelay(retryAfter: number): number {
    const { minDelay, maxDelay } = this.settings;
    const longest = Math.min(minDelay * 2 ** ++this.#retries, maxDelay);
    const delay = between(Math.max(longest / 2, minDelay), longest);
    return delay >= retryAfter ? delay : between(retryAfter, retryAfter * 1.25);
  }
}

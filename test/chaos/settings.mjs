// What the run and its servers agree on.
export const HOST = '127.0.0.1';

/** No round fills the long history. A client that is away for a second outruns the short one. */
export const HISTORY_SIZE = { long: 10_000, short: 8 };

export const TOPICS = [
  { kind: 'long', id: 'a' },
  { kind: 'long', id: 'b' },
  { kind: 'short', id: 'c' },
];

export const offsetOf = (position) => Number.parseInt(position, 10);

/** The adapter's `timeout`. A server gives up on a message after twice as long. */
export const REDIS_TIMEOUT = 1000;

/** What the docs promise, in milliseconds. */
export const REPAIR_TIME = 5000;
export const PRESENCE_GRACE = 5000;
export const PRESENCE_EXPIRY = 30_000;

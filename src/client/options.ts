import { checkOption, isObject } from '../util/coded-error.js';
import { MAX_DELAY } from '../util/max-delay.js';
import type { Ending } from './events.js';
import type { Sendable } from './offline-queue.js';
import type { SendRate } from './pacer.js';

/** A function is asked before every attempt. Its signal aborts when that attempt is over. */
export type PerAttempt<Value> = Value | ((signal: AbortSignal) => Value | PromiseLike<Value>);

export type UrlSource = PerAttempt<string | URL>;

export type ProtocolSource = PerAttempt<string | string[] | undefined>;

/**
 * Intersected with options, this lets `protocols` be read as the string or array that most programs
 * put there. What is written to it must still fit its other type, which includes functions.
 */
export interface ReadableProtocols {
  // biome-ignore lint/suspicious/noExplicitAny: no other type takes a function and reads as a string
  protocols?: any;
}

// An application's declarations must spell out the types of these options. They can for an alias
// that is not exported, but not for an interface, nor for what only an inner module exports.
type Message = string | Exclude<Sendable, string>;

type HeartbeatOptions = {
  /** The silence after which the peer is pinged. Default 30,000. */
  interval?: number | undefined;
  /** How long a pinged peer may stay silent. Default 30,000. */
  timeout?: number | undefined;
  /** What to send in place of a ping frame, which browsers cannot send. The peer must answer it. */
  message?: Message | (() => Message) | undefined;
};

/** docs/reference/reconnecting.md explains each option. Times are in milliseconds. */
export interface ReconnectOptions<Socket> {
  protocols?: ProtocolSource;
  /** `false` waits for `connect()`. Default `true`. */
  autoConnect?: boolean | undefined;
  /** The shortest wait before a retry. Default 500. */
  minDelay?: number | undefined;
  /** The longest wait before a retry. Default 30,000. */
  maxDelay?: number | undefined;
  /** Retries without a stable connection, after which the socket gives up. No limit by default. */
  maxRetries?: number | undefined;
  /** The time for the functions, the handshake and `prepare`; 0 for no limit. Default 10,000. */
  connectTimeout?: number | undefined;
  /** How long a connection must stay open to reset the backoff. Default 5,000. */
  stableAfter?: number | undefined;
  /** Default 1,000. 0 turns the offline queue off. */
  maxQueuedMessages?: number | undefined;
  /** Default 16 MiB. */
  maxQueuedBytes?: number | undefined;
  /** Messages beyond this rate wait in the queue. No limit by default. */
  sendRate?: { messages?: number | undefined; bytes?: number | undefined } | undefined;
  /** Notices a connection that has gone silent, and replaces it. Off by default. */
  heartbeat?: boolean | HeartbeatOptions | undefined;
  /** Asked after every ending that `close()` did not cause. By default, always yes. */
  shouldReconnect?: ((ending: Ending) => boolean) | undefined;
  /**
   * Gets each new connection first, to log in on it. The queue and `open` wait for the promise that
   * it may return, and a rejection fails the attempt. The signal aborts when that connection ends.
   */
  prepare?: ((socket: Socket, signal: AbortSignal) => unknown) | undefined;
}

function checkTime(name: string, value: number, least: number): void {
  const valid = typeof value === 'number' && value >= least && value <= MAX_DELAY;
  checkOption(name, `a number of milliseconds from ${least} to ${MAX_DELAY}`, valid);
}

function checkKeys(name: string, value: unknown, keys: string[]): void {
  const valid = isObject(value) && Object.keys(value).every((key) => keys.includes(key));
  checkOption(name, `an object with any of ${keys.join(', ')}`, valid);
}

function checkSendRate(sendRate: SendRate): void {
  checkKeys('sendRate', sendRate, ['messages', 'bytes']);
  for (const [unit, rate] of Object.entries(sendRate)) {
    const valid = rate === undefined || (typeof rate === 'number' && rate > 0);
    checkOption(`sendRate.${unit}`, 'a number above 0', valid);
  }
}

type Resolved<Options> = { readonly [Name in keyof Options]-?: NonNullable<Options[Name]> };

export type HeartbeatSettings = Resolved<HeartbeatOptions>;

export type Settings<Socket> = Resolved<
  Omit<ReconnectOptions<Socket>, 'protocols' | 'heartbeat'>
> & {
  /** Only one that has a message is ours. Any other is left to each connection. */
  readonly heartbeat: HeartbeatSettings | undefined;
};

function resolveHeartbeat(heartbeat: unknown): HeartbeatSettings | undefined {
  if (!isObject(heartbeat)) return undefined;
  const { interval = 30_000, timeout = 30_000, message } = heartbeat as HeartbeatOptions;
  if (message === undefined) return undefined;
  checkKeys('heartbeat', heartbeat, ['interval', 'timeout', 'message']);
  checkTime('heartbeat.interval', interval, 1);
  checkTime('heartbeat.timeout', timeout, 1);
  const valid = isObject(message)
    ? 'byteLength' in message || 'size' in message
    : ['string', 'function'].includes(typeof message);
  checkOption('heartbeat.message', 'text, bytes, a Blob or a function', valid);
  return { interval, timeout, message };
}

/** Merges the constructor's last two arguments, either of which may hold the options. */
export function mergeArguments<Socket>(
  second: ProtocolSource | ReconnectOptions<Socket>,
  third: ReconnectOptions<Socket> | undefined,
): ReconnectOptions<Socket> {
  if (typeof second === 'string' || typeof second === 'function' || Array.isArray(second)) {
    return { ...objectOrEmpty('options', third), protocols: second };
  }
  // As in `ws`, options in second place win.
  return objectOrEmpty('options', second ?? third);
}

/** `false`, as from `condition && { … }`, is as good as nothing. Other mistakes get a warning. */
export function objectOrEmpty<Value extends object>(
  name: string,
  value: Value | undefined,
): Partial<Value> {
  if (isObject(value) && !Array.isArray(value)) return value;
  if (value) console.warn(`fleetws: "${name}" is ignored, because it is not an object`);
  return {};
}

/** Splits the options into ours, checked and with their defaults, and those for each connection. */
export function resolveOptions<Socket>(
  options: ReconnectOptions<Socket>,
): [settings: Settings<Socket>, rest: object] {
  const {
    autoConnect = true,
    minDelay = Math.min(500, (options.maxDelay ?? 30_000) / 2),
    maxDelay = Math.max(30_000, minDelay),
    maxRetries = Number.POSITIVE_INFINITY,
    connectTimeout = 10_000,
    stableAfter = 5000,
    maxQueuedMessages = 1000,
    maxQueuedBytes = 16 * 1024 * 1024,
    sendRate = {},
    shouldReconnect = () => true,
    prepare = () => {},
    ...rest
  } = options;
  const counts = { maxRetries, maxQueuedMessages, maxQueuedBytes };
  const times = { minDelay, maxDelay, connectTimeout, stableAfter };
  const hooks = { shouldReconnect, prepare };

  checkOption('autoConnect', 'a boolean', typeof autoConnect === 'boolean');
  if (options.minDelay !== undefined) checkTime('minDelay', minDelay, 1);
  checkTime('maxDelay', maxDelay, options.minDelay ?? 1);
  checkTime('connectTimeout', connectTimeout, 0);
  checkTime('stableAfter', stableAfter, 0);
  for (const [name, count] of Object.entries(counts)) {
    const whole = Number.isInteger(count) || count === Number.POSITIVE_INFINITY;
    checkOption(name, 'an integer of at least 0', whole && count >= 0);
  }
  for (const [name, hook] of Object.entries(hooks)) {
    checkOption(name, 'a function', typeof hook === 'function');
  }
  checkSendRate(sendRate);
  const heartbeat = resolveHeartbeat(rest.heartbeat);
  if (heartbeat) delete rest.heartbeat;
  return [{ autoConnect, sendRate, heartbeat, ...counts, ...times, ...hooks }, rest];
}

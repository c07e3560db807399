import { invalidOption } from '../util/errors.js';
import { checkInteger } from '../util/validate.js';

export interface AdapterOptions {
  /** Servers hear only those of the same name: letters, digits, `_`, `.` and `-`. */
  name?: string | undefined;
  /** Bytes waiting for other servers at which further messages are dropped. Default 32 MiB. */
  maxQueuedBytes?: number | undefined;
}

export interface AdapterSettings {
  readonly name: string;
  readonly maxQueuedBytes: number;
}

/** What the names of all channels of one `name` start with. */
export function channelPrefix({ name }: AdapterSettings): string {
  return `fleetws:${name}:`;
}

/** A topic's channel, and the start of its keys. The braces put them all in one slot of a Redis Cluster. */
export function topicChannel(prefix: string, topic: string): string {
  return `${prefix}topic:{${topic}}`;
}

/** Nothing if the channel is not a topic's. */
export function topicOf(prefix: string, channel: string): string | undefined {
  const start = topicChannel(prefix, '').slice(0, -1);
  return channel.startsWith(start) ? channel.slice(start.length, -1) : undefined;
}

export function resolveAdapterOptions({
  name = 'default',
  maxQueuedBytes = 32 * 1024 * 1024,
}: AdapterOptions): AdapterSettings {
  if (typeof name !== 'string' || !/^[\w.-]+$/.test(name)) {
    throw invalidOption('name', 'a string of letters, digits, "_", "." and "-"', name);
  }
  checkInteger('maxQueuedBytes', maxQueuedBytes, 1);
  return { name, maxQueuedBytes: Math.min(maxQueuedBytes, Number.MAX_SAFE_INTEGER) };
}

// The text of positions, entries, presence and events. The Redis scripts write the same.
import { ownCopy } from '../util/own-copy.js';
import { EventType, type StoreEvent } from './store.js';

/** Of everything in this file, and of the keys in Redis. */
export const FORMAT_VERSION = 1;

/**
 * A position is `offset-tag`. Offsets count a history's messages, and start again or go back when
 * it is lost. A tag is never used twice, so equal positions mean equal pasts.
 */
const POSITION = /^\d{1,15}-[\w-]{1,40}$/;

/** The head of a history that does not exist. */
export const NO_HISTORY = '0-none';

export function isPosition(value: unknown): value is string {
  return typeof value === 'string' && POSITION.test(value);
}

export function offsetOf(position: string): number {
  return Number.parseInt(position, 10);
}

export interface Entry {
  /** The head that it was added to. */
  readonly previous: string;
  readonly position: string;
  /** Milliseconds since 1970, by the store's clock. */
  readonly time: number;
  /** Empty once it has been erased. */
  readonly payload: string;
}

/**
 * An erased entry has 0 for its time, and `x` and the time for its payload. So a release that
 * cannot erase takes it for expired.
 */
export function formatEntry({ previous, position, time, payload }: Entry): string {
  if (payload) return `${previous} ${position} ${time} ${payload}`;
  return ownCopy(`${previous} ${position} 0 x${time}`);
}

export function parseEntry(text: string): Entry {
  const [previous, position = '', time = ''] = text.split(' ', 3);
  const payload = text.slice(previous.length + position.length + time.length + 3);
  if (time === '0') return { previous, position, time: Number(payload.slice(1)), payload: '' };
  return { previous, position, time: Number(time), payload };
}

/** `user` and `info` are JSON, which has no tabs or line breaks. An empty info is a removal. */
export function formatPresence(holder: string, user: string, info: string): string {
  return `${holder}\t${user}\t${info}`;
}

export function parsePresence(line: string): [holder: string, user: string, info: string] {
  const [holder, user = '', info = ''] = line.split('\t');
  return [holder, user, info];
}

/** No adapter envelope starts with this letter. */
const EVENT_MARK = 'T';

/**
 * The first release with topics takes any unknown type for a message. So later types have a plus
 * before the topic's name, which it then does not know.
 */
export function formatEvent({ type, topic, body }: StoreEvent): string {
  const plus = type === EventType.Key || type === EventType.Erasure ? '+' : '';
  return `${EVENT_MARK}${FORMAT_VERSION} ${type} ${plus}${topic}\n${body}`;
}

export function isEvent(bytes: Uint8Array): boolean {
  return bytes[0] === EVENT_MARK.charCodeAt(0);
}

/** The event; its version, if that is another; or nothing if it is malformed. */
export function parseEvent(text: string): StoreEvent | number | undefined {
  const [header, version, type, topic] = /^.(\d+) (?:(.) \+?([^\n]*)\n)?/.exec(text) ?? [];
  if (header === undefined) return undefined;
  if (Number(version) !== FORMAT_VERSION) return Number(version);
  return type ? { type: type as EventType, topic, body: text.slice(header.length) } : undefined;
}

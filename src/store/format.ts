// The text of positions, entries, presence and events. The Redis scripts write the same.
import type { EventType, StoreEvent } from './store.js';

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
  readonly payload: string;
}

export function formatEntry({ previous, position, time, payload }: Entry): string {
  return `${previous} ${position} ${time} ${payload}`;
}

export function parseEntry(text: string): Entry {
  const [previous, position = '', time = ''] = text.split(' ', 3);
  const payload = text.slice(previous.length + position.length + time.length + 3);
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

export function formatEvent({ type, topic, body }: StoreEvent): string {
  return `${EVENT_MARK}${FORMAT_VERSION} ${type} ${topic}\n${body}`;
}

export function isEvent(bytes: Uint8Array): boolean {
  return bytes[0] === EVENT_MARK.charCodeAt(0);
}

/** The event; its version, if that is another; or nothing if it is malformed. */
export function parseEvent(text: string): StoreEvent | number | undefined {
  const [header, version, type, topic] = /^.(\d+) (?:(.) ([^\n]*)\n)?/.exec(text) ?? [];
  if (header === undefined) return undefined;
  if (Number(version) !== FORMAT_VERSION) return Number(version);
  return type ? { type: type as EventType, topic, body: text.slice(header.length) } : undefined;
}

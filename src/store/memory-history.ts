import { Fifo } from '../util/fifo.js';
import { formatEntry, offsetOf, parseEntry } from './format.js';
import { memoryOf } from './heap-shares.js';
import { MAX_KEYS, type Page, type Retention } from './store.js';
import { uniqueTag } from './tag.js';

interface Stored {
  readonly text: string;
  readonly bytes: number;
  readonly time: number;
}

/** About what these take, as measured. An entry's text comes on top. */
export const HEAD_MEMORY = 224;
const TABLE_OVERHEAD = 384;
const ENTRY_OVERHEAD = 160;
const KEY_MEMORY = 320;

/** What is left of a history without its entries. */
export interface Head {
  readonly head: string;
  /** When the head's entry was added. */
  readonly time: number;
}

export function newHead(): Head {
  return { head: `0-${uniqueTag()}`, time: 0 };
}

/** One topic's history. */
export class MemoryHistory implements Head {
  head: string;
  time: number;
  erasure: string | undefined;
  memory = HEAD_MEMORY + TABLE_OVERHEAD;
  /** By offset. They have no holes, and the last is the head's. */
  private readonly entries = new Map<number, Stored>();
  private bytes = 0;

  /** Beyond `maxMemory` it drops its oldest entries, whatever the retention. */
  constructor(
    { head, time }: Head,
    private readonly maxMemory: number,
  ) {
    this.head = head;
    this.time = time;
  }

  /** Returns the entry. */
  append(payload: string, retention: Retention): string {
    const previous = this.head;
    const offset = offsetOf(previous) + 1;
    const time = Math.max(this.time, Date.now());
    this.head = `${offset}-${uniqueTag()}`;
    this.time = time;
    const text = formatEntry({ previous, position: this.head, time, payload });
    this.put(offset, text, time);
    this.trim(retention);
    return text;
  }

  /** Without a position, all. */
  erase(position: string | undefined): void {
    this.erasure = uniqueTag();
    for (const offset of position ? [offsetOf(position)] : [...this.entries.keys()]) {
      const stored = this.entries.get(offset);
      const entry = stored && parseEntry(stored.text);
      if (!entry?.payload || (position && position !== entry.position)) continue;
      this.remove(offset);
      this.put(offset, formatEntry({ ...entry, payload: '' }), entry.time);
    }
  }

  page({ from, upTo, bytes, retention }: Page): string[] {
    this.expire(retention);
    const texts: string[] = [];
    for (
      let offset = Math.max(from, this.oldest), room = bytes;
      offset <= upTo && room > 0;
      offset++
    ) {
      const entry = this.entries.get(offset);
      if (!entry) break;
      texts.push(entry.text);
      room -= entry.bytes;
    }
    return texts;
  }

  /** A reader leaves the other limits to those who publish. */
  expire({ ttl }: Retention): void {
    this.trim({ size: Infinity, bytes: Infinity, ttl });
  }

  private trim({ size, bytes, ttl }: Retention): void {
    const expiry = Date.now() - ttl;
    for (let offset = this.oldest; ; offset++) {
      const entry = this.entries.get(offset);
      if (!entry) return;
      const fits =
        this.entries.size <= size && this.bytes <= bytes && this.memory <= this.maxMemory;
      if (fits && entry.time > expiry) return;
      this.remove(offset);
    }
  }

  private get oldest(): number {
    return offsetOf(this.head) - this.entries.size + 1;
  }

  private put(offset: number, text: string, time: number): void {
    const bytes = Buffer.byteLength(text);
    this.entries.set(offset, { text, bytes, time });
    this.bytes += bytes;
    this.memory += ENTRY_OVERHEAD + memoryOf(text);
  }

  private remove(offset: number): void {
    const { text, bytes } = this.entries.get(offset) as Stored;
    this.entries.delete(offset);
    this.bytes -= bytes;
    this.memory -= ENTRY_OVERHEAD + memoryOf(text);
  }
}

/** The keys that one topic has seen, and where their messages went. */
export class MemoryKeys {
  readonly positions = new Map<string, string>();
  private readonly order = new Fifo<{ key: string; time: number }>();

  constructor(private readonly maxMemory: number) {}

  get memory(): number {
    return TABLE_OVERHEAD + this.order.size * KEY_MEMORY;
  }

  add(key: string, position: string, ttl: number): void {
    const time = Date.now();
    for (let oldest = this.order.peek(); oldest; oldest = this.order.peek()) {
      const hasRoom = this.order.size < MAX_KEYS && this.memory < this.maxMemory;
      if (hasRoom && oldest.time > time - ttl) break;
      this.positions.delete(oldest.key);
      this.order.shift();
    }
    this.positions.set(key, position);
    this.order.push({ key, time });
  }
}

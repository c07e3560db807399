import { Fifo } from '../util/fifo.js';
import { formatEntry, offsetOf } from './format.js';
import { MAX_KEYS, type Page, type ReadResult, type Retention } from './store.js';
import { uniqueTag } from './tag.js';

interface Stored {
  readonly text: string;
  readonly bytes: number;
  readonly time: number;
}

/** About what a topic, an entry and a key take beside the entries' text. */
const TOPIC_OVERHEAD = 1024;
const ITEM_OVERHEAD = 160;

/** One topic's history. */
export class MemoryHistory {
  head = `0-${uniqueTag()}`;
  private time = 0;
  /** By offset. They have no holes, and the last is the head's. */
  private readonly entries = new Map<number, Stored>();
  private bytes = 0;

  get memory(): number {
    return TOPIC_OVERHEAD + this.entries.size * ITEM_OVERHEAD + this.bytes;
  }

  /** Keeps only the head. */
  clear(): this {
    this.entries.clear();
    this.bytes = 0;
    return this;
  }

  /** Returns the entry. */
  append(payload: string, retention: Retention): string {
    const previous = this.head;
    const offset = offsetOf(previous) + 1;
    const time = Math.max(this.time, Date.now());
    this.head = `${offset}-${uniqueTag()}`;
    this.time = time;
    const text = formatEntry({ previous, position: this.head, time, payload });
    const bytes = Buffer.byteLength(text);
    this.entries.set(offset, { text, bytes, time });
    this.bytes += bytes;
    this.trim(retention);
    return text;
  }

  read(after: string | undefined, retention: Retention): ReadResult {
    const { head, time } = this;
    this.trim(retention);
    const first = after === undefined ? 0 : offsetOf(after) + 1;
    const follows = this.entries.get(first)?.text.startsWith(`${after} `);
    return { head, time, entries: follows ? this.slice(first, offsetOf(head)) : [] };
  }

  range(upTo: number, count: number, retention: Retention): string[] {
    this.trim(retention);
    const last = Math.min(upTo, offsetOf(this.head));
    return this.slice(Math.max(last - count + 1, this.oldest), last);
  }

  page({ from, upTo, bytes, retention }: Page): string[] {
    this.trim(retention);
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

  private get oldest(): number {
    return offsetOf(this.head) - this.entries.size + 1;
  }

  private slice(first: number, last: number): string[] {
    const textAt = (offset: number): string => (this.entries.get(offset) as Stored).text;
    return Array.from({ length: last - first + 1 }, (_, index) => textAt(first + index));
  }

  private trim({ size, bytes, ttl }: Retention): void {
    const expiry = Date.now() - ttl;
    for (let offset = this.oldest; ; offset++) {
      const entry = this.entries.get(offset);
      if (!entry) return;
      if (this.entries.size <= size && this.bytes <= bytes && entry.time > expiry) return;
      this.entries.delete(offset);
      this.bytes -= entry.bytes;
    }
  }
}

/** The keys that one topic has seen, and where their messages went. */
export class MemoryKeys {
  readonly positions = new Map<string, string>();
  private readonly order = new Fifo<{ key: string; time: number }>();

  get memory(): number {
    return TOPIC_OVERHEAD + this.order.size * ITEM_OVERHEAD;
  }

  add(key: string, position: string, ttl: number): void {
    const time = Date.now();
    for (let oldest = this.order.peek(); oldest; oldest = this.order.peek()) {
      if (this.order.size < MAX_KEYS && oldest.time > time - ttl) break;
      this.positions.delete(oldest.key);
      this.order.shift();
    }
    this.positions.set(key, position);
    this.order.push({ key, time });
  }
}

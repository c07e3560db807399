import { type Entry, offsetOf } from '../../store/format.js';
import type { Retention } from '../../store/store.js';
import type { EncodedMessage } from '../wire/link.js';
import { type JoinParams, TOPIC_EVENT } from '../wire/topics.js';
import type { TopicEvents } from './events.js';
import { Feed } from './feed.js';
import type { TopicHost } from './host.js';
import { readPage } from './pages.js';
import { type CachedEntry, ReplayCache } from './replay-cache.js';
import { type Subscriber, sendToAll } from './subscriber.js';

/** A replay's first read starts this many entries early, so that clients about as far behind share it. */
const LOOK_BACK = 256;
const CACHE_LIFETIME = 5000;

/** What one replay sends before other work gets a turn. */
const SLICE = 64 * 1024;
/** What an erased message counts for in that. */
const ERASED_SIZE = 16;

/** Gives one topic's history to its subscribers here: what each has missed, and then what is new. */
export class TopicHistory {
  readonly feed: Feed;
  #cache: ReplayCache | undefined;
  #loading: Promise<void> | undefined;
  /** Counts the feed's gaps. */
  #gaps = 0;

  /** `live` are the subscribers whose position is the head. */
  constructor(
    private readonly host: TopicHost,
    private readonly topic: string,
    private readonly retention: Retention,
    private readonly events: TopicEvents,
    private readonly live: Set<Subscriber>,
  ) {
    this.feed = new Feed({
      poller: host.poller,
      topic,
      retention,
      onEntry: (entry) => this.#onEntry(entry),
      onGap: () => this.#onGap(),
      onErasure: () => this.#cache?.drop(),
      beforeRepair: () => host.catchUpOnRemovals(),
    });
  }

  /**
   * Resolves when a request can be served. One that starts in the past waits for a read. That shows
   * what has been erased, and what a server that the client comes from knew before this one.
   */
  prepare({ since, last }: JoinParams): Promise<unknown> | undefined {
    const { head } = this.feed;
    const isCurrent = head !== undefined && (since ? since === head : !last);
    return isCurrent ? undefined : this.feed.sync();
  }

  /** Tells a subscriber its position, brings it up to the head, and makes it live. */
  async catchUp(subscriber: Subscriber): Promise<void> {
    const { since, last = 0 } = subscriber.request;
    let position = since ?? (last > 0 ? await this.#startOfLast(last) : this.#head);
    subscriber.throwIfEnded();
    subscriber.begin(position);
    // It falls behind `position` over erased messages.
    let told = position;

    // What was lost before a client joined is no gap for it, so only offsets count up to here.
    const [joinedAt, gaps] = [since ? -1 : offsetOf(this.#head), this.#gaps];
    const isAt = (other: string): boolean =>
      other === position ||
      (gaps === this.#gaps &&
        offsetOf(other) === offsetOf(position) &&
        offsetOf(other) <= joinedAt);

    let [sent, lookBack, hasGap, isSure] = [0, LOOK_BACK, false, false];
    while (!isAt(this.#head)) {
      const next = offsetOf(position) + 1;
      const entry = this.#cache?.at(next);
      if (sent >= SLICE || subscriber.mustWait) {
        await subscriber.pause();
        sent = 0;
      } else if (entry && isAt(entry.previous)) {
        const event = entry.payload && this.#eventOf(entry);
        if (event && told !== position) subscriber.tell(TOPIC_EVENT.joined, { position });
        if (event) subscriber.session.send(event);
        sent += event.length || ERASED_SIZE;
        position = entry.position;
        if (event) told = position;
      } else if (this.#mayFind(next)) {
        await this.#load(next - lookBack);
        lookBack = 0;
      } else if (!isSure) {
        // After a failover that the feed has yet to find, a jump to its head would give two gaps.
        await this.feed.sync();
        isSure = true;
      } else {
        position = told = this.#head;
        hasGap = true;
        subscriber.tell(TOPIC_EVENT.gap, { position });
      }
      subscriber.throwIfEnded();
    }
    // The last messages were erased, or a failover has given the head another name.
    if (told !== this.#head) subscriber.tell(TOPIC_EVENT.joined, { position: this.#head });
    this.live.add(subscriber);
    if (hasGap) this.host.counts.gaps++;
    else if (since) this.host.counts.recoveries++;
  }

  close(): void {
    this.feed.close();
    this.#cache?.drop();
  }

  get #head(): string {
    return this.feed.head as string;
  }

  #onEntry(entry: Entry): void {
    const { payload, position } = entry;
    this.#cache?.append(entry);
    if (!payload) for (const each of this.live) each.tell(TOPIC_EVENT.joined, { position });
    else if (this.live.size > 0) sendToAll(this.live, this.#eventOf(entry));
  }

  #onGap(): void {
    this.#gaps++;
    this.host.counts.gaps += this.live.size;
    this.#cache?.drop();
    sendToAll(this.live, this.events.encode(TOPIC_EVENT.gap, { position: this.#head }));
  }

  #eventOf(entry: CachedEntry): EncodedMessage {
    entry.event ??= this.events.message(entry.payload, entry.position);
    return entry.event;
  }

  /** The position that the last `count` messages follow, or as many of them as are kept. */
  async #startOfLast(count: number): Promise<string> {
    const most = Math.min(count, this.retention.size);
    const erased = this.feed.erasure === undefined ? 0 : await this.#erasedAmongLast(most);
    const reach = Math.min(most + erased, this.retention.size);
    const first = (): number => Math.max(offsetOf(this.#head) - reach, 0) + 1;
    while (this.#mayFind(first())) await this.#load(first());
    const cache = this.#cache;
    return cache?.at(Math.max(first(), cache.floor))?.previous ?? this.#head;
  }

  /** How many erased messages lie among the last `count` others. It reads ever longer stretches. */
  async #erasedAmongLast(count: number): Promise<number> {
    const end = offsetOf(this.#head) + 1;
    const oldest = Math.max(end - this.retention.size, 1);
    let [first, kept] = [end, 0];
    for (let span = count; kept < count && first > oldest; span *= 2) {
      const before = first;
      first = Math.max(first - span, oldest);
      for (let offset = first; offset < before; offset++) {
        while (this.#mayFind(offset)) await this.#load(offset);
        if (this.#cache?.at(offset)?.payload) kept++;
      }
    }
    for (; kept > count && first < end; first++) {
      while (this.#mayFind(first)) await this.#load(first);
      if (this.#cache?.at(first)?.payload) kept--;
    }
    return end - first - kept;
  }

  /** Whether the store may have an entry that the cache does not. */
  #mayFind(offset: number): boolean {
    const behind = offsetOf(this.#head) - offset;
    if (behind < 0 || behind >= this.retention.size) return false;
    const cache = this.#cache;
    return !cache || cache.isDropped || (offset >= cache.floor && !cache.at(offset));
  }

  /** Reads a page from `offset` on, or waits for the read that is under way for another. */
  #load(offset: number): Promise<void> {
    this.#loading ??= this.host.budget.loads
      .run(() => this.#readPage(Math.max(offset, 1)))
      .finally(() => {
        this.#loading = undefined;
      });
    return this.#loading;
  }

  async #readPage(from: number): Promise<void> {
    const { host, topic, retention } = this;
    if (!this.#cache || this.#cache.isDropped) this.#cache = new ReplayCache(host.budget);
    const [cache, head] = [this.#cache, this.#head];
    const upTo = offsetOf(head);
    try {
      const entries = await readPage(host.store, { topic, retention, from, upTo });
      const end = entries.at(-1)?.position ?? head;
      // These may be of another history. If so, the feed finds a gap, which drops the cache.
      if (end !== head && offsetOf(end) === upTo) await this.feed.sync();
      const first = entries[0] ? offsetOf(entries[0].position) : upTo + 1;
      if (first > from) cache.floor = first;
      cache.addPage(entries, Math.min(retention.ttl, CACHE_LIFETIME));
    } catch (error) {
      cache.drop();
      throw error;
    }
  }
}

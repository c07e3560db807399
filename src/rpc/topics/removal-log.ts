import { type Entry, offsetOf, parseEntry } from '../../store/format.js';
import type { Retention, StoreClient, StoreEvent, TopicListener } from '../../store/store.js';
import { uniqueTag } from '../../store/tag.js';
import { readPages } from './pages.js';
import { Poll, type Poller } from './poller.js';

/** Takes a user out of one topic or, if it names none, closes the user's connections. */
export interface Removal {
  readonly user: string;
  readonly topic?: { readonly namespace: string; readonly kind: string; readonly id: string };
}

const RETENTION: Retention = { size: 10_000, bytes: 4 * 1024 * 1024, ttl: 300_000 };
const READ_PAUSE = 50;

/**
 * Carries removals between servers, in a history of their own, so that one that was not heard is
 * still found. Their order does not matter: each is carried out as soon as it is known.
 */
export class RemovalLog implements TopicListener {
  private readonly store: StoreClient;
  readonly #poll: Poll;
  readonly #origin = uniqueTag();
  /** The positions of the latest that were carried out. */
  readonly #done = new Set<string>();
  /** Nothing has been missed up to here. */
  #head: string | undefined;
  /** Removals up to this time came before this server. The first read lowers it to the store's latest. */
  #startTime = Date.now();

  constructor(
    poller: Poller,
    private readonly topic: string,
    private readonly carryOut: (removal: Removal) => void,
  ) {
    const task = (): Promise<void> => this.#read();
    this.store = poller.store;
    this.#poll = new Poll(poller, { topic, interval: Infinity, pause: READ_PAUSE, task });
    this.store.subscribe(topic, this);
    this.sync();
  }

  /** Resolves when all that was in the store at the call has been carried out. */
  sync(): Promise<unknown> {
    return this.#poll.run();
  }

  /** For the other servers. */
  async append(removal: Removal): Promise<void> {
    const payload = JSON.stringify({ origin: this.#origin, ...removal });
    const { topic } = this;
    const key = uniqueTag();
    await this.store.execute({ op: 'append', topic, retention: RETENTION, payload, key });
  }

  onEvent({ body }: StoreEvent): void {
    const entry = parseEntry(body);
    if (entry.previous === this.#head) this.#head = entry.position;
    this.#take(entry);
  }

  onRestored(): void {
    this.#poll.invalidate();
  }

  close(): void {
    this.#poll.stop();
    this.store.unsubscribe(this.topic, this);
  }

  #take({ position, payload }: Entry): void {
    if (this.#done.has(position)) return;
    this.#done.add(position);
    if (this.#done.size > 2 * RETENTION.size)
      this.#done.delete(this.#done.keys().next().value as string);
    let removal: Removal & { origin: string };
    try {
      removal = JSON.parse(payload);
    } catch {
      return;
    }
    if (removal?.origin !== this.#origin && typeof removal?.user === 'string')
      this.carryOut(removal);
  }

  async #read(): Promise<void> {
    const { store } = this;
    const log = { topic: this.topic, retention: RETENTION };
    const before = this.#head;
    const { head, time } = await store.execute({ op: 'read', ...log, keep: false });
    if (head === before || head === this.#head) return;
    if (before === undefined) this.#startTime = Math.min(this.#startTime, time);
    if (time > this.#startTime) await this.#catchUp(offsetOf(head), before);
    // Events may have led past it meanwhile.
    if (this.#head === before || offsetOf(this.#head as string) <= offsetOf(head))
      this.#head = head;
  }

  /** Carries out what has been added up to an offset, since the position `known` or this server's start. */
  async #catchUp(upTo: number, known: string | undefined): Promise<void> {
    const log = { topic: this.topic, retention: RETENTION };
    const next = known === undefined ? 1 : offsetOf(known) + 1;
    let isContinued = next === 1;
    for await (const page of readPages(this.store, { ...log, from: next, upTo })) {
      isContinued ||= page[0].previous === known;
      for (const entry of page) if (entry.time > this.#startTime) this.#take(entry);
    }
    // The log has been lost since, and what it has at the offsets before is new too.
    if (!isContinued) await this.#catchUp(Math.min(next - 1, upTo), undefined);
  }
}

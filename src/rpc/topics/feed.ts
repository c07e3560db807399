import { type Entry, offsetOf, parseEntry } from '../../store/format.js';
import { HEAD_RENEWAL, type ReadResult, type Retention } from '../../store/store.js';
import { ownCopy } from '../../util/own-copy.js';
import { readPage } from './pages.js';
import { Poll, type Poller } from './poller.js';

/** The least time between two reads, however many clients ask for one. */
const READ_PAUSE = 50;

export interface FeedOptions {
  readonly poller: Poller;
  readonly topic: string;
  readonly retention: Retention;
  /** The entry has become the head. */
  onEntry(entry: Entry): void;
  /** The head has jumped, because what followed it cannot be had. */
  onGap(): void;
  /** Entries that were passed on, or read, may have been erased since. */
  onErasure(): void;
  /** Awaited before entries that were missed are passed on. */
  beforeRepair(): Promise<unknown> | undefined;
}

/**
 * Follows one history. Its entries come out in order and once each, however their events arrive:
 * an entry counts only if it was added to the present head, and anything else leads to a read.
 */
export class Feed {
  /** The position of the last entry that was passed on. It is unknown until the first read. */
  head: string | undefined;
  /** The store's tag of its latest erasure, as of the last read. */
  erasure: string | undefined;
  readonly poll: Poll;
  readonly #options: FeedOptions;
  #time = 0;
  /** Entries that were heard and did not follow the head, oldest first. */
  #unplaced: Entry[] = [];
  #unplacedSize = 0;
  #isClosed = false;

  constructor(options: FeedOptions) {
    const { poller, topic } = options;
    const task = (): Promise<void> => this.#read();
    this.#options = options;
    const interval = poller.store.headRenewal ?? HEAD_RENEWAL;
    this.poll = new Poll(poller, { topic, interval, pause: READ_PAUSE, task });
  }

  /** Resolves when a read that began after the call has been acted on. */
  sync(): Promise<unknown> {
    return this.poll.run();
  }

  hear(text: string): void {
    const entry = parseEntry(text);
    if (entry.position === this.head || this.#offer(entry)) return;
    const { size, bytes } = this.#options.retention;
    if (this.#unplaced.length < size && this.#unplacedSize < bytes) {
      this.#unplaced.push(entry);
      this.#unplacedSize += text.length;
    }
    // The first read is on its way, and is not to be asked for before the subscription holds.
    if (this.head !== undefined) this.sync();
  }

  /** What has no place yet is read from the store again, since it may be among the erased. */
  onErasure(): void {
    if (this.#unplaced.length > 0) this.sync();
    [this.#unplaced, this.#unplacedSize] = [[], 0];
    this.#options.onErasure();
  }

  /** Reads no further pages. */
  close(): void {
    this.poll.stop();
    this.#isClosed = true;
  }

  #offer(entry: Entry): boolean {
    if (entry.previous !== this.head) return false;
    this.head = ownCopy(entry.position);
    this.#time = entry.time;
    this.#options.onEntry(entry);
    return true;
  }

  async #read(): Promise<void> {
    const { poller, topic, retention } = this.#options;
    const before = this.head;
    const heardBefore = this.#unplaced.length;
    const readHead = () => poller.store.execute({ op: 'read', topic, retention, keep: true });
    let result = await readHead();
    const upTo = offsetOf(result.head);
    if (before !== undefined && this.#offset < upTo) {
      await this.#repair(upTo);
      // A failover before the pages has outdated the result, and a jump to it would give two gaps.
      if (this.head !== result.head && this.#offset <= upTo && !this.#isClosed) {
        if (this.head !== before) return this.#read();
        result = await readHead();
      }
    }

    if (result.erasure !== this.erasure) this.onErasure();
    this.erasure = result.erasure;

    // If events have moved the head beyond the result, that is too old to show a gap.
    const isCurrent = this.head === before || this.#offset <= offsetOf(result.head);
    if (isCurrent && this.head !== result.head) this.#jumpTo(result, before !== undefined);

    // What was heard before the read began, and still has no place, never will.
    this.#unplaced = this.#unplaced.filter(
      (entry, index) => !this.#offer(entry) && index >= heardBefore,
    );
    this.#unplacedSize = this.#unplaced.reduce((sum, { payload }) => sum + payload.length, 0);
    if (this.#unplaced.length > 0) this.sync();
  }

  /** Passes on the entries up to an offset, as far as the store has them. */
  async #repair(upTo: number): Promise<void> {
    const { poller, topic, retention, beforeRepair } = this.#options;
    await beforeRepair();
    for (let start: string | undefined; this.head !== start && this.#offset < upTo; ) {
      if (this.#isClosed) return;
      start = this.head;
      const from = this.#offset + 1;
      for (const entry of await readPage(poller.store, { topic, retention, from, upTo }))
        this.#offer(entry);
    }
  }

  /** Only once the head is known. */
  get #offset(): number {
    return offsetOf(this.head as string);
  }

  /** After a gap, it goes on before the new entries that were heard and lead to the store's head. */
  #jumpTo({ head, time }: ReadResult, isGap: boolean): void {
    let start = head;
    for (const entry of isGap ? this.#unplaced.toReversed() : []) {
      if (entry.position === start && entry.time > this.#time) start = entry.previous;
    }
    this.head = start;
    this.#time = time;
    if (isGap) this.#options.onGap();
  }
}

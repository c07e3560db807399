import { Fifo } from '../util/fifo.js';
import type { Done } from './link.js';

/** About what a waiting message takes beside its bytes. */
export const OVERHEAD = 512;

/** How much is handed over unconfirmed. It is what a broken connection can lose. */
export const WINDOW: number = 1024 * 1024;

/** Messages for a receiver that may be slow or absent, in order and within a limit. */
export class SendQueue {
  private readonly waiting = new Fifo<{ cost: number; send: (done: Done) => void }>();
  /** The cost of all messages that are not confirmed, and of those that are under way. */
  private total = 0;
  private underWay = 0;

  constructor(
    private readonly limit: number,
    private readonly isReady: () => boolean,
    private readonly onEmpty: () => void,
    private readonly window: number = WINDOW,
  ) {}

  get isEmpty(): boolean {
    return this.total === 0;
  }

  /** While this is false, there is room for one more message of any size. */
  get isFull(): boolean {
    return this.total >= this.limit;
  }

  push(size: number, send: (done: Done) => void): void {
    this.total += size + OVERHEAD;
    this.waiting.push({ cost: size + OVERHEAD, send });
    this.pump();
  }

  /** Call when `isReady` has become true. */
  pump(): void {
    while (this.underWay < this.window && this.isReady()) {
      const item = this.waiting.shift();
      if (!item) return;
      const { cost } = item;
      this.underWay += cost;
      item.send(() => this.confirm(cost));
    }
  }

  /** Forgets the messages that have not been handed over. */
  clear(): void {
    while (this.waiting.shift());
    this.total = this.underWay;
  }

  private confirm(cost: number): void {
    this.underWay -= cost;
    this.total -= cost;
    if (this.isEmpty) this.onEmpty();
    else this.pump();
  }
}

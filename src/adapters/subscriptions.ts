import { setImmediate } from '../util/real-timers.js';
import type { BrokerLink } from './link.js';

const MAX_COMMANDS_UNDER_WAY = 256;
const MAX_CHANNELS_PER_COMMAND = 512;
const RETRY_DELAY = 1000;

type Command = 'subscribe' | 'unsubscribe';

interface Waiter {
  readonly promise: Promise<void>;
  readonly resolve: () => void;
}

/** Changes the count of `key`, which is kept only while it is positive, and returns the new one. */
function count(counts: Map<string, number>, key: string, change: 1 | -1): number {
  const total = (counts.get(key) ?? 0) + change;
  if (total > 0) counts.set(key, total);
  else counts.delete(key);
  return total;
}

/**
 * Brings a link's subscriptions in line with what is wanted. While the link is down or slow,
 * changes cancel out instead of piling up.
 */
export class Subscriptions {
  /** How often each channel has been added and not removed. */
  private readonly wanted = new Map<string, number>();
  /** What the broker has agreed to. */
  private readonly confirmed = new Set<string>();
  private toAdd = new Set<string>();
  private readonly toRemove = new Set<string>();
  /** The channels of refused commands, wanted or not. After a delay they move to `toRetry`. */
  private readonly refused = new Set<string>();
  private readonly toRetry = new Set<string>();
  /** How many `subscribe` commands are under way for each channel. */
  private readonly unanswered = new Map<string, number>();
  private readonly waiters = new Map<string, Waiter>();
  private isDown = false;
  private retry: NodeJS.Timeout | undefined;
  private underWay = 0;
  private scheduled = false;

  constructor(private readonly link: BrokerLink) {}

  add(channel: string): void {
    if (count(this.wanted, channel, 1) !== 1) return;
    if (!this.toRemove.delete(channel)) this.toAdd.add(channel);
    this.sendBatches('subscribe', this.toAdd);
  }

  /** Removals wait for the additions of the same tick, so a change of rooms leaves no gap. */
  remove(channel: string): void {
    if (count(this.wanted, channel, -1) !== 0) return;
    this.wake(channel);
    if (!this.toAdd.delete(channel)) this.toRemove.add(channel);
    if (this.scheduled) return;
    this.scheduled = true;
    setImmediate(() => {
      this.scheduled = false;
      this.sendAll();
    });
  }

  /**
   * Resolves when the broker has agreed to a channel or refused it, the link has failed, or the
   * channel is no longer wanted. Gives nothing if one of these is so already.
   */
  whenAnswered(channel: string): Promise<void> | undefined {
    if (!this.isPending(channel)) return undefined;
    let waiter = this.waiters.get(channel);
    if (!waiter) {
      let resolve!: () => void;
      const promise = new Promise<void>((settle) => {
        resolve = settle;
      });
      waiter = { promise, resolve };
      this.waiters.set(channel, waiter);
    }
    return waiter.promise;
  }

  /** Whether the broker has agreed to a channel, on a connection that is still up. */
  holds(channel: string): boolean {
    return this.link.canSubscribe && this.confirmed.has(channel);
  }

  /** Whether it holds, no change of it is under way, and the link is known to deliver. */
  hears(channel: string): boolean {
    return this.holds(channel) && !this.isPending(channel) && this.link.hears(channel);
  }

  /** The link has failed. Nobody waits for it until `restore`. */
  suspend(): void {
    this.isDown = true;
    for (const channel of this.waiters.keys()) this.wake(channel);
  }

  /** Starts again on a connection that has no subscriptions. */
  restore(): void {
    this.isDown = false;
    this.toAdd = new Set(this.wanted.keys());
    this.confirmed.clear();
    this.toRemove.clear();
    this.refused.clear();
    this.toRetry.clear();
    this.sendAll();
  }

  private isPending(channel: string): boolean {
    if (this.isDown || !this.wanted.has(channel)) return false;
    return this.toAdd.has(channel) || this.unanswered.has(channel);
  }

  private wake(channel: string): void {
    if (this.isPending(channel)) return;
    this.waiters.get(channel)?.resolve();
    this.waiters.delete(channel);
  }

  private get canSend(): boolean {
    return this.link.canSubscribe && this.underWay < MAX_COMMANDS_UNDER_WAY;
  }

  /** Retries go last: while a change waits, it can be cancelled, and `wanted` is not final. */
  private sendAll(): void {
    this.sendBatches('subscribe', this.toAdd);
    this.sendBatches('unsubscribe', this.toRemove);
    this.sendRetries();
  }

  private sendBatches(command: Command, pending: Set<string>): void {
    while (pending.size > 0 && this.canSend) {
      const channels: string[] = [];
      for (const channel of pending) {
        pending.delete(channel);
        if (channels.push(channel) === MAX_CHANNELS_PER_COMMAND) break;
      }
      this.send(command, channels);
    }
  }

  /** One channel at a time, since a command is refused as a whole if one of them is forbidden. */
  private sendRetries(): void {
    for (const channel of this.toRetry) {
      if (!this.canSend) return;
      this.toRetry.delete(channel);
      const isWanted = this.wanted.has(channel);
      if (isWanted === this.confirmed.has(channel)) continue;
      this.send(isWanted ? 'subscribe' : 'unsubscribe', [channel]);
    }
  }

  private send(command: Command, channels: string[]): void {
    const added = command === 'subscribe' ? channels : [];
    for (const channel of added) count(this.unanswered, channel, 1);
    this.underWay++;
    this.link[command](channels, (refused) => {
      this.underWay--;
      for (const channel of added) {
        count(this.unanswered, channel, -1);
        this.wake(channel);
      }
      if (refused) this.retryLater(channels);
      else if (command === 'subscribe') for (const channel of channels) this.confirmed.add(channel);
      else for (const channel of channels) this.confirmed.delete(channel);
      this.sendAll();
    });
  }

  /** A refusal may pass, as that of a Redis which is busy with a script does. */
  private retryLater(channels: string[]): void {
    for (const channel of channels) this.refused.add(channel);
    this.retry ??= setTimeout(() => {
      this.retry = undefined;
      for (const channel of this.refused) this.toRetry.add(channel);
      this.refused.clear();
      this.sendAll();
    }, RETRY_DELAY).unref();
  }
}

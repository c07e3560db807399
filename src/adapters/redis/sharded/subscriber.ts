import { nextTick } from '../../../util/real-timers.js';
import { AdapterFault, adapterError } from '../../faults.js';
import type { Answered, BrokerLinkListener } from '../../link.js';
import { ReplyError } from '../resp/reader.js';
import { formatAddress } from './nodes.js';
import type { Shard } from './shard.js';
import { slotOf } from './slot.js';
import type { Topology } from './topology.js';

/** Runs `change` for each channel, and calls `done` when all have been answered. */
function forEach(
  channels: string[],
  change: (channel: string, done: Answered) => void,
  done: Answered,
): void {
  let [left, isRefused] = [channels.length, false];
  const onAnswered = (refused = false): void => {
    isRefused ||= refused;
    if (--left === 0) nextTick(done, isRefused);
  };
  for (const channel of channels) change(channel, onAnswered);
}

/**
 * Keeps each channel subscribed at the primary of its slot. A channel that cannot be subscribed for
 * now counts as answered, since the reason has been reported, and is tried again from here.
 */
export class ShardedSubscriber {
  /** Where each subscription holds, or is on its way to. */
  private readonly placed = new Map<string, Shard>();
  /** The others, with their slots. */
  private readonly unplaced = new Map<string, number>();

  constructor(
    private readonly topology: Topology,
    private readonly listener: BrokerLinkListener,
  ) {}

  subscribe(channels: string[], done: Answered): void {
    forEach(channels, (channel, answered) => this.place(channel, answered), done);
  }

  unsubscribe(channels: string[], done: Answered): void {
    forEach(channels, (channel, answered) => this.remove(channel, answered), done);
  }

  shardOf(channel: string): Shard | undefined {
    return this.placed.get(channel);
  }

  /** Subscribes to whatever has no place and could have one. */
  retry(): void {
    for (const [channel, slot] of this.unplaced) {
      if (!this.topology.ownerOf(slot)?.subscriber.isReady) continue;
      this.place(channel, () => {
        if (this.placed.has(channel)) this.listener.onResubscribed(channel);
      });
    }
  }

  /** All that the former owner had for this channel has arrived, so the next cannot overtake it. */
  onEvicted(shard: Shard, channel: string): void {
    if (!this.displace(shard, channel)) return;
    this.reportMove(shard);
  }

  onDown(shard: Shard): void {
    for (const channel of this.placed.keys()) this.displace(shard, channel);
  }

  /** One channel for each command, since a command may not span slots. */
  private place(channel: string, done: Answered): void {
    const slot = slotOf(channel);
    const shard = this.topology.ownerOf(slot);
    const session = shard?.subscriber.readySession;
    if (!shard || !session) {
      this.placed.delete(channel);
      this.unplaced.set(channel, slot);
      this.report('A subscription has to wait, because the primary of its slot is not connected');
      return void done();
    }
    this.unplaced.delete(channel);
    this.placed.set(channel, shard);
    session.change('ssubscribe', [channel], (reply) => {
      if (!(reply instanceof ReplyError)) return void done();
      const hasMoved = reply.message.startsWith('MOVED');
      this.displace(shard, channel);
      if (hasMoved) this.reportMove(shard);
      else shard.subscriber.reportRefusal(reply);
      done(!hasMoved);
    });
  }

  private remove(channel: string, done: Answered): void {
    const shard = this.placed.get(channel);
    const session = shard?.subscriber.readySession;
    this.placed.delete(channel);
    this.unplaced.delete(channel);
    if (!shard || !session) return void done();
    session.change('sunsubscribe', [channel], (reply) => {
      // A node that has lost the slot has dropped its subscriptions too.
      if (!(reply instanceof ReplyError) || reply.message.startsWith('MOVED')) return void done();
      shard.subscriber.reportRefusal(reply);
      if (!this.placed.has(channel) && !this.unplaced.has(channel)) this.placed.set(channel, shard);
      done(true);
    });
  }

  private displace(shard: Shard, channel: string): boolean {
    if (this.placed.get(channel) !== shard) return false;
    this.placed.delete(channel);
    this.unplaced.set(channel, slotOf(channel));
    return true;
  }

  private reportMove(shard: Shard): void {
    const address = formatAddress(shard.node);
    this.report(`A slot has moved from Redis at ${address}, so messages may have been missed`);
    this.topology.refresh(shard);
  }

  private report(text: string): void {
    this.listener.onFault(adapterError(AdapterFault.Unavailable, text));
  }
}

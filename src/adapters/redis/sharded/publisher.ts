import { Fifo } from '../../../util/fifo.js';
import { setImmediate } from '../../../util/real-timers.js';
import { AdapterFault, adapterError } from '../../faults.js';
import type { Done } from '../../link.js';
import { OVERHEAD, WINDOW } from '../../send-queue.js';
import { isRedirection, ReplyError } from '../resp/reader.js';
import type { Shard } from './shard.js';
import { slotOf } from './slot.js';
import type { Topology } from './topology.js';

interface Message {
  readonly channel: string;
  envelope: Buffer;
  readonly done: Done;
}

/** The unconfirmed messages of one slot. */
class Lane {
  waiting = new Fifo<Message>();
  /** Turned away, and older than all that are waiting. */
  redirected: Message[] = [];
  underWay = 0;
  /** Where those that are under way went. */
  shard: Shard | undefined;
  /** After a redirection, one message has to get through before others follow it. */
  isProbing = false;

  constructor(readonly slot: number) {}
}

/** A message that waits must not keep alive the memory that it shares with those of other slots. */
function detach(message: Message): Message {
  const { envelope } = message;
  if (envelope.length < envelope.buffer.byteLength) {
    message.envelope = Buffer.allocUnsafeSlow(envelope.length);
    message.envelope.set(envelope);
  }
  return message;
}

/**
 * Sends each message to the primary of its channel's slot. The messages of a slot keep their order
 * when it moves, and a primary that is down holds up no other.
 */
export class ShardedPublisher {
  private readonly lanes = new Map<number, Lane>();
  /** The lanes that have messages to send. */
  private readonly blocked = new Set<Lane>();
  private isScheduled = false;

  constructor(
    private readonly topology: Topology,
    private readonly onFault: (error: Error) => void,
  ) {}

  publish(channel: string, envelope: Buffer, done: Done): void {
    const slot = slotOf(channel);
    let lane = this.lanes.get(slot);
    if (!lane) {
      lane = new Lane(slot);
      this.lanes.set(slot, lane);
    }
    const message = { channel, envelope, done };
    const shard = lane.waiting.size === 0 ? this.openShard(lane) : undefined;
    if (shard) return void this.send(lane, shard, message);
    lane.waiting.push(detach(message));
    this.blocked.add(lane);
  }

  /** Gives the messages that were turned away another try. */
  onRefreshed(): void {
    for (const lane of this.blocked) {
      if (lane.underWay > 0 || lane.redirected.length === 0) continue;
      const { redirected, waiting } = lane;
      lane.redirected = [];
      lane.waiting = new Fifo();
      lane.isProbing = true;
      for (const message of redirected) lane.waiting.push(message);
      while (waiting.size > 0) lane.waiting.push(waiting.shift() as Message);
    }
    this.pump();
  }

  pump(): void {
    for (const lane of this.blocked) {
      while (lane.waiting.size > 0) {
        const shard = this.openShard(lane);
        if (!shard) break;
        this.send(lane, shard, lane.waiting.shift() as Message);
      }
      if (lane.waiting.size > 0 || lane.redirected.length > 0) continue;
      this.blocked.delete(lane);
      if (lane.underWay === 0) this.lanes.delete(lane.slot);
    }
  }

  /** The shard that can take the lane's next message now. */
  private openShard(lane: Lane): Shard | undefined {
    const shard = this.topology.ownerOf(lane.slot);
    if (!shard?.publisher.isReady || shard.underWay >= WINDOW) return undefined;
    const mustWait = lane.underWay > 0 && (lane.isProbing || lane.shard !== shard);
    return mustWait || lane.redirected.length > 0 ? undefined : shard;
  }

  private send(lane: Lane, shard: Shard, message: Message): void {
    const cost = message.envelope.length + OVERHEAD;
    lane.shard = shard;
    lane.underWay++;
    shard.underWay += cost;
    shard.publisher.readySession?.send(['spublish', message.channel, message.envelope], (reply) => {
      lane.underWay--;
      shard.underWay -= cost;
      this.onReply(lane, shard, message, reply);
      if (lane.underWay === 0 && !this.blocked.has(lane)) this.lanes.delete(lane.slot);
      this.schedule();
    });
  }

  private onReply(lane: Lane, shard: Shard, message: Message, reply: unknown): void {
    if (!(reply instanceof ReplyError)) {
      lane.isProbing = false;
      if (typeof reply === 'number' && lane.redirected.length > 0) this.dropOvertaken(lane);
    } else if (isRedirection(reply)) {
      if (reply.message.startsWith('CLUSTERDOWN')) shard.publisher.reportRefusal(reply);
      lane.redirected.push(detach(message));
      this.blocked.add(lane);
      this.topology.refresh(shard);
      return;
    } else shard.publisher.reportRefusal(reply);
    message.done();
  }

  /** The node has recovered between two messages. To send the earlier now would break their order. */
  private dropOvertaken(lane: Lane): void {
    const text = 'Redis refused a message, which is not sent again because a later one got through';
    this.onFault(adapterError(AdapterFault.Unavailable, text));
    for (const { done } of lane.redirected.splice(0)) done();
  }

  private schedule(): void {
    if (this.isScheduled || this.blocked.size === 0) return;
    this.isScheduled = true;
    setImmediate(() => {
      this.isScheduled = false;
      this.pump();
    });
  }
}

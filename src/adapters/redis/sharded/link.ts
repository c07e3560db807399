import type { Store } from '../../../store/store.js';
import type { Answered, BrokerLink, BrokerLinkListener, Done } from '../../link.js';
import { ScriptRunner } from '../script-runner.js';
import { RedisStore } from '../store.js';
import type { NodeDialer } from './nodes.js';
import { ShardedPublisher } from './publisher.js';
import { slotOf } from './slot.js';
import { ShardedSubscriber } from './subscriber.js';
import { Topology } from './topology.js';

/** The way to a Redis Cluster, by sharded pub/sub. Each slot is a lane. */
export class ShardedLink implements BrokerLink {
  readonly hasLanes = true;
  /** Messages wait in their lanes. */
  readonly canPublish = true;
  /** Once true, it stays so, since each channel comes back by itself. */
  canSubscribe = false;
  private readonly topology: Topology;
  private readonly publisher: ShardedPublisher;
  private readonly subscriber: ShardedSubscriber;
  private readonly scripts: ScriptRunner;

  constructor(
    dialer: NodeDialer,
    prefix: string,
    readonly maxMessageBytes: number,
    private readonly listener: BrokerLinkListener,
  ) {
    const onFault = (error: Error): void => listener.onFault(error);
    this.topology = new Topology(dialer, {
      onMessage: (channel, envelope) => listener.onEnvelope(envelope, slotOf(channel)),
      onEvicted: (shard, channel) => this.subscriber.onEvicted(shard, channel),
      onReady: () => this.resume(),
      onRefreshed: () => {
        this.publisher.onRefreshed();
        this.resume();
      },
      onPublisherDown: () => this.topology.refresh(),
      onSubscriberDown: (shard) => {
        this.subscriber.onDown(shard);
        this.topology.refresh();
      },
      onUnreachable: () => {
        if (!this.canSubscribe) listener.onSubscriberDown();
      },
      onFault,
    });
    this.publisher = new ShardedPublisher(this.topology, onFault);
    this.subscriber = new ShardedSubscriber(this.topology, listener);
    this.scripts = new ScriptRunner(
      {
        isSharded: true,
        sessionFor: (slot) => this.topology.ownerOf(slot)?.publisher.readySession,
        onMisdirected: () => this.topology.refresh(),
        onFault,
      },
      prefix,
      dialer.timeout,
    );
  }

  get isDegraded(): boolean {
    return !this.topology.isConnected;
  }

  publish([channel]: string[], envelope: Buffer, done: Done): void {
    this.publisher.publish(channel, envelope, done);
  }

  subscribe(channels: string[], done: Answered): void {
    this.subscriber.subscribe(channels, done);
  }

  unsubscribe(channels: string[], done: Answered): void {
    this.subscriber.unsubscribe(channels, done);
  }

  hears(channel: string): boolean {
    return this.subscriber.shardOf(channel)?.subscriber.isResponsive() === true;
  }

  openStore(): Store {
    return new RedisStore(this.scripts, this.maxMessageBytes);
  }

  close(): void {
    this.canSubscribe = false;
    this.scripts.close();
    this.topology.close();
  }

  private resume(): void {
    this.publisher.pump();
    if (this.canSubscribe) this.subscriber.retry();
    else if (this.topology.isSettled) {
      this.canSubscribe = true;
      this.listener.onSubscriberReady();
    }
  }
}

import { RedisConnection } from '../connection.js';
import type { RedisTarget } from '../target.js';
import type { NodeAddress } from './nodes.js';

export interface ShardListener {
  onMessage(channel: Buffer, message: Buffer): void;
  onEvicted(shard: Shard, channel: string): void;
  /** One of its connections has become ready. */
  onReady(shard: Shard): void;
  onPublisherDown(shard: Shard): void;
  /** All of its subscriptions are gone. */
  onSubscriberDown(shard: Shard): void;
  onFault(error: Error): void;
}

/** The two connections to one primary of a Cluster. */
export class Shard {
  readonly publisher: RedisConnection;
  readonly subscriber: RedisConnection;
  /** The cost of the messages that it has yet to confirm. */
  underWay = 0;
  private hasFailed = false;

  constructor(
    readonly node: NodeAddress,
    target: RedisTarget,
    listener: ShardListener,
  ) {
    const onReady = (): void => listener.onReady(this);
    const { onMessage, onFault } = listener;
    this.publisher = new RedisConnection(target, {
      onReady,
      onDown: () => {
        this.hasFailed = true;
        listener.onPublisherDown(this);
      },
      onFault,
    });
    this.subscriber = new RedisConnection(target, {
      onReady,
      onMessage,
      onEvicted: (channel) => listener.onEvicted(this, channel),
      onDown: () => {
        this.hasFailed = true;
        listener.onSubscriberDown(this);
      },
      onFault,
    });
  }

  get isReady(): boolean {
    return this.publisher.isReady && this.subscriber.isReady;
  }

  /** Whether its first attempts to connect are over. */
  get isSettled(): boolean {
    return this.hasFailed || this.isReady;
  }

  close(): void {
    this.publisher.close();
    this.subscriber.close();
  }
}

import type { Store } from '../../store/store.js';
import type { Answered, Done, Link, LinkListener } from '../link.js';
import { RedisConnection, type RedisTarget } from './connection.js';
import { FailoverMonitor } from './failover.js';
import { ScriptRunner } from './script-runner.js';
import { RedisStore } from './store.js';

/** One connection for each direction. Each keeps its order across all channels. */
export class RedisLink implements Link {
  private readonly publisher: RedisConnection;
  private readonly subscriber: RedisConnection;
  private readonly failover: FailoverMonitor;
  private readonly scripts: ScriptRunner;

  /** `prefix` starts the names of the channels that the Redis user may use. */
  constructor(
    target: RedisTarget,
    prefix: string,
    readonly maxMessageBytes: number,
    listener: LinkListener,
  ) {
    const onFault = (error: Error): void => listener.onFault(error);
    this.subscriber = new RedisConnection(target, {
      onReady: (client) => {
        client.on('messageBuffer', (channel, envelope) => {
          if (!this.failover.isProbe(channel, envelope)) listener.onEnvelope(envelope);
        });
        listener.onSubscriberReady();
        this.failover.onSubscriberReady();
      },
      onDown: () => listener.onSubscriberDown(),
      onFault,
    });
    this.publisher = new RedisConnection(target, {
      onReady: () => {
        this.failover.onPublisherReady();
        listener.onPublisherReady();
      },
      onDown: () => this.failover.onPublisherDown(),
      onFault,
    });
    this.failover = new FailoverMonitor(target, prefix, this.publisher, this.subscriber, onFault);
    const scriptHost = {
      client: () => this.publisher.readyClient,
      onReadOnly: () => this.failover.onPublished(),
      onFault,
    };
    // It takes one `timeout` to notice a silent Redis, and the next connection gets another.
    this.scripts = new ScriptRunner(scriptHost, prefix, 2 * target.timeout);
  }

  get canPublish(): boolean {
    return this.publisher.isReady;
  }

  get canSubscribe(): boolean {
    return this.subscriber.isReady;
  }

  publish(channels: string[], envelope: Buffer, done: Done): void {
    this.publisher.run((client) => {
      if (channels.length === 1) return client.publish(channels[0], envelope);
      // Outside a transaction, a subscriber that changes channels could slip between the copies.
      return Promise.all([
        client.call('multi'),
        ...channels.map((channel) => client.publish(channel, envelope)),
        client.call('exec'),
      ]);
    }, done);
    this.failover.onPublished();
  }

  subscribe(channels: string[], done: Answered): void {
    this.subscriber.run((client) => client.subscribe(...channels), done);
  }

  unsubscribe(channels: string[], done: Answered): void {
    this.subscriber.run((client) => client.unsubscribe(...channels), done);
  }

  verify(): Promise<void> | undefined {
    return this.failover.verify();
  }

  openStore(prefix: string): Store {
    return new RedisStore(this.scripts, prefix);
  }

  close(): void {
    this.scripts.close();
    this.failover.close();
    this.publisher.close();
    this.subscriber.close();
  }
}

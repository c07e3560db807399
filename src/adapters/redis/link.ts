import type { Store } from '../../store/store.js';
import type { Answered, BrokerLink, BrokerLinkListener, Done } from '../link.js';
import { RedisConnection } from './connection.js';
import { FailoverMonitor } from './failover.js';
import type { RespClient } from './resp/client.js';
import { ScriptRunner } from './script-runner.js';
import { RedisStore } from './store.js';
import type { RedisTarget } from './target.js';

/** One connection for each direction. Each keeps its order across all channels. */
export class RedisLink implements BrokerLink {
  private readonly publisher: RedisConnection;
  private readonly subscriber: RedisConnection;
  private readonly failover: FailoverMonitor;
  private readonly scripts: ScriptRunner;

  /** `prefix` starts the names of the channels that the Redis user may use. */
  constructor(
    target: RedisTarget,
    prefix: string,
    readonly maxMessageBytes: number,
    listener: BrokerLinkListener,
  ) {
    const onFault = (error: Error): void => listener.onFault(error);
    this.subscriber = new RedisConnection(target, {
      onMessage: (channel, envelope) => {
        if (!this.failover.isProbe(channel, envelope)) listener.onEnvelope(envelope);
      },
      onReady: () => {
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
      isSharded: false,
      sessionFor: () => this.publisher.readySession,
      onMisdirected: () => this.failover.onPublished(),
      onFault,
    };
    this.scripts = new ScriptRunner(scriptHost, prefix, target.timeout);
  }

  get canPublish(): boolean {
    return this.publisher.isReady;
  }

  get canSubscribe(): boolean {
    return this.subscriber.isReady;
  }

  publish(channels: string[], envelope: Buffer, done: Done): void {
    const { publisher } = this;
    const session = publisher.readySession as RespClient;
    if (channels.length === 1) {
      session.send(['publish', channels[0], envelope], publisher.checked(done));
    } else {
      // Outside a transaction, a subscriber that changes channels could slip between the copies.
      const onQueued = publisher.checked();
      session.send(['multi'], onQueued);
      for (const channel of channels) session.send(['publish', channel, envelope], onQueued);
      session.send(['exec'], publisher.checked(done));
    }
    this.failover.onPublished();
  }

  subscribe(channels: string[], done: Answered): void {
    this.change('subscribe', channels, done);
  }

  unsubscribe(channels: string[], done: Answered): void {
    this.change('unsubscribe', channels, done);
  }

  hears(): boolean {
    return this.subscriber.isResponsive();
  }

  verify(): Promise<void> | undefined {
    return this.failover.verify();
  }

  openStore(): Store {
    return new RedisStore(this.scripts, this.maxMessageBytes);
  }

  close(): void {
    this.scripts.close();
    this.failover.close();
    this.publisher.close();
    this.subscriber.close();
  }

  /** It is written at once, since messages are missed until a subscription holds. */
  private change(name: 'subscribe' | 'unsubscribe', channels: string[], done: Answered): void {
    const session = this.subscriber.readySession as RespClient;
    session.change(name, channels, this.subscriber.checked(done));
    session.flush();
  }
}

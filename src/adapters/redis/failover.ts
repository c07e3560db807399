import { randomUUID } from 'node:crypto';
import { clearInterval, clearTimeout, setInterval, setTimeout } from '../../util/real-timers.js';
import { AdapterFault, adapterError } from '../faults.js';
import { RedisConnection, TICKS_PER_TIMEOUT } from './connection.js';
import type { RedisTarget } from './target.js';

/** How long after a message the role is checked. One check serves all messages of that time. */
const CHECK_DELAY = 100;

/**
 * Moves a link's connections to the primary. A Redis that has become a replica keeps its clients
 * and accepts their messages, but passes none of them to the primary's subscribers.
 *
 * While the address leads to a replica, that is used: the other servers are likely to be there too.
 */
export class FailoverMonitor {
  private readonly probeChannel: string;
  private readonly interval: NodeJS.Timeout;
  private nextCheck: NodeJS.Timeout | undefined;
  /** The check behind the latest messages, while it is under way. */
  private lastCheck: Promise<void> | undefined;
  /** A third connection, which dials until the address leads to a primary. */
  private search: RedisConnection | undefined;
  private publisherHasFailed = false;

  constructor(
    private readonly target: RedisTarget,
    prefix: string,
    private readonly publisher: RedisConnection,
    private readonly subscriber: RedisConnection,
    private readonly onFault: (error: Error) => void,
  ) {
    this.probeChannel = `${prefix}probe:${randomUUID()}`;
    this.interval = setInterval(() => this.checkRole(), target.timeout / TICKS_PER_TIMEOUT).unref();
  }

  isProbe(channel: Buffer, message: Buffer): boolean {
    return message.length === 0 && channel.toString() === this.probeChannel;
  }

  onSubscriberReady(): void {
    if (this.subscriber.isReplica) this.searchForPrimary();
  }

  onPublisherReady(): void {
    if (this.publisher.isReplica) this.searchForPrimary();
    if (this.publisherHasFailed) this.checkSameRedis();
  }

  onPublisherDown(): void {
    this.publisherHasFailed = true;
  }

  onPublished(): void {
    this.nextCheck ??= setTimeout(() => this.verify(), CHECK_DELAY).unref();
  }

  /** Resolves when the role has been checked behind all messages. Gives nothing if it has been. */
  verify(): Promise<void> | undefined {
    if (this.nextCheck) {
      clearTimeout(this.nextCheck);
      this.nextCheck = undefined;
      const check: Promise<void> = this.checkRole().then(() => {
        if (this.lastCheck === check) this.lastCheck = undefined;
      });
      this.lastCheck = check;
    }
    return this.lastCheck;
  }

  close(): void {
    clearInterval(this.interval);
    clearTimeout(this.nextCheck);
    this.search?.close();
  }

  /** Only the publisher can ask, so it answers for both connections. */
  private async checkRole(): Promise<void> {
    const { publisher, subscriber } = this;
    if (!publisher.isReady) return;
    const wasReplica = publisher.isReplica;
    await publisher.checkRole();
    if (wasReplica || !publisher.isReplica) return;
    const reason = 'it has become a replica, so messages may not have reached all servers';
    publisher.redial(reason);
    subscriber.redial(reason);
  }

  /**
   * A publisher that has dialled again may have left the subscriber behind on a former primary.
   * Redis counts only its own subscribers in the answer to PUBLISH.
   */
  private checkSameRedis(): void {
    const { publisher, subscriber, probeChannel } = this;
    const [sender, receiver] = [publisher.readySession, subscriber.readySession];
    if (!sender || !receiver) return;
    // A connection that broke reports that itself, and is checked when it is back.
    receiver.change('subscribe', [probeChannel], async (reply) => {
      if (reply instanceof Error) return;
      const receivers = await sender.call(['publish', probeChannel, '']).catch(() => undefined);
      if (receiver !== subscriber.readySession) return;
      if (receivers === 0) subscriber.redial('the address now leads to another Redis');
      else receiver.change('unsubscribe', [probeChannel], () => {});
    });
  }

  private searchForPrimary(): void {
    if (this.search) return;
    const text = `Redis at ${this.target.address} is a replica, so messages reach only the servers that use it too`;
    this.onFault(adapterError(AdapterFault.Unavailable, text));
    const search: RedisConnection = new RedisConnection(this.target, {
      onReady: () => {
        if (search.isReplica) return void search.redial('it is still a replica');
        search.close();
        this.search = undefined;
        for (const connection of [this.publisher, this.subscriber]) {
          if (connection.isReplica) connection.redial('the address now leads to a primary');
        }
      },
    });
    this.search = search;
  }
}

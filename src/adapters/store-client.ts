import { parseEvent } from '../store/format.js';
import {
  type Command,
  isWrite,
  type ResultOf,
  type Store,
  type StoreClient,
  type TopicListener,
} from '../store/store.js';
import { Rooms } from '../util/rooms.js';
import { textSize } from '../util/text-size.js';
import { AdapterFault, adapterError, malformed, unknownVersion } from './faults.js';
import type { BrokerLink } from './link.js';
import { type AdapterSettings, channelPrefix, topicChannel, topicOf } from './options.js';
import type { Subscriptions } from './subscriptions.js';

/** What waits beside the text, as measured with Redis stalled: an append, its topic's queue, and a read. */
const APPEND_OVERHEAD = 1024;
const TOPIC_OVERHEAD = 896;
const READ_OVERHEAD = 5120;
/** A read waits in encoded form, which names the topic in each key. */
const NAMES_PER_READ = 8;

function costOfRead(topic: string): number {
  return READ_OVERHEAD + NAMES_PER_READ * textSize(topic);
}

/** An adapter's way to the topics that its broker keeps. */
export class BrokerStoreClient implements StoreClient {
  isClosed = false;
  private readonly prefix: string;
  private readonly listeners: Rooms<TopicListener>;
  /** Each topic that is followed may have its two polls waiting besides, since all can fall due at once. */
  private allowance = 0;
  private lastAppendedTo = '';
  private onWritten: (() => void) | undefined;
  /** The cost of the unanswered writes, and of the rest, so that a flood of one spares the other. */
  private readonly waiting = { writes: 0, others: 0 };

  constructor(
    private readonly store: Store,
    private readonly link: Pick<BrokerLink, 'canPublish'>,
    private readonly subscriptions: Subscriptions,
    private readonly settings: AdapterSettings,
    private readonly onFault: (error: Error) => void,
  ) {
    this.prefix = channelPrefix(settings);
    this.listeners = new Rooms({
      subscribe: (topic) => {
        this.allowance += 2 * costOfRead(topic);
        subscriptions.add(topicChannel(this.prefix, topic));
      },
      unsubscribe: (topic) => {
        this.allowance -= 2 * costOfRead(topic);
        subscriptions.remove(topicChannel(this.prefix, topic));
      },
    });
  }

  get maxMessageBytes(): number | undefined {
    return this.store.maxMessageBytes;
  }

  get headRenewal(): number | undefined {
    return this.store.headRenewal;
  }

  get isReachable(): boolean {
    return this.link.canPublish;
  }

  execute<Given extends Command>(
    command: Given,
    after?: Promise<unknown>,
  ): Promise<ResultOf<Given>> {
    const lane = isWrite(command) ? 'writes' : 'others';
    if (this.isClosed) {
      return Promise.reject(adapterError(AdapterFault.Unavailable, 'The server has closed'));
    }
    const limit = this.settings.maxQueuedBytes + (lane === 'others' ? this.allowance : 0);
    if (this.waiting[lane] >= limit) {
      const text =
        'The store of topics was not asked, because "maxQueuedBytes" are waiting already';
      return Promise.reject(adapterError(AdapterFault.Dropped, text));
    }
    const cost = this.costOf(command);
    const result = after?.then(() => this.store.execute(command)) ?? this.store.execute(command);
    this.waiting[lane] += cost;
    const release = (): void => {
      this.waiting[lane] -= cost;
      if (this.waiting.writes === 0) this.onWritten?.();
    };
    result.then(release, release);
    return result;
  }

  subscribe(topic: string, listener: TopicListener): Promise<void> | undefined {
    this.listeners.join(listener, topic);
    return this.subscriptions.whenAnswered(topicChannel(this.prefix, topic));
  }

  unsubscribe(topic: string, listener: TopicListener): void {
    this.listeners.leave(listener, topic);
  }

  hears(topic: string): boolean {
    return this.subscriptions.hears(topicChannel(this.prefix, topic));
  }

  receive(bytes: Buffer): void {
    const event = parseEvent(bytes.toString());
    if (event === undefined) this.onFault(malformed());
    else if (typeof event === 'number') this.onFault(unknownVersion(event));
    else for (const listener of this.listeners.membersOf(event.topic)) listener.onEvent(event);
  }

  /** What was published while the subscriber was down can be read once it hears the rest. */
  onSubscriberReady(): void {
    for (const topic of this.listeners.names) {
      Promise.resolve(this.subscriptions.whenAnswered(topicChannel(this.prefix, topic))).then(
        () => {
          for (const listener of this.listeners.membersOf(topic)) listener.onRestored();
        },
      );
    }
  }

  onResubscribed(channel: string): void {
    const topic = topicOf(this.prefix, channel);
    if (topic === undefined) return;
    for (const listener of this.listeners.membersOf(topic)) listener.onRestored();
  }

  /** Takes no more commands. Gives the wait for the writes that are under way, if there are any. */
  close(): Promise<unknown> | undefined {
    this.isClosed = true;
    if (this.waiting.writes === 0) return undefined;
    return new Promise<void>((resolve) => {
      this.onWritten = resolve;
    });
  }

  private costOf(command: Command): number {
    if (command.op !== 'append') return costOfRead(command.topic);
    const queue = command.topic === this.lastAppendedTo ? 0 : TOPIC_OVERHEAD;
    this.lastAppendedTo = command.topic;
    return APPEND_OVERHEAD + queue + textSize(command.topic) + textSize(command.payload);
  }
}

import { Rooms } from '../server/rooms.js';
import { parseEvent } from '../store/format.js';
import type { Command, ResultOf, Store, StoreClient, TopicListener } from '../store/store.js';
import { AdapterFault, adapterError, malformed, unknownVersion } from './faults.js';
import { type AdapterSettings, channelPrefix, topicChannel, topicOf } from './options.js';
import type { Subscriptions } from './subscriptions.js';

/** About what a waiting command takes beside its payload. */
const OVERHEAD = 512;

/** An adapter's way to the topics that its broker keeps. */
export class BrokerStoreClient implements StoreClient {
  isClosed = false;
  private readonly prefix: string;
  private readonly listeners: Rooms<TopicListener>;
  private readonly appends = new Set<Promise<unknown>>();
  /** The cost of the unanswered appends, and of the rest, so that a flood of one spares the other. */
  private readonly waiting = { appends: 0, others: 0 };

  constructor(
    private readonly store: Store,
    private readonly subscriptions: Subscriptions,
    private readonly settings: AdapterSettings,
    private readonly onFault: (error: Error) => void,
  ) {
    this.prefix = channelPrefix(settings);
    this.listeners = new Rooms({
      subscribe: (topic) => subscriptions.add(topicChannel(this.prefix, topic)),
      unsubscribe: (topic) => subscriptions.remove(topicChannel(this.prefix, topic)),
    });
  }

  async execute<Given extends Command>(command: Given): Promise<ResultOf<Given>> {
    const isAppend = command.op === 'append';
    const lane = isAppend ? 'appends' : 'others';
    if (this.isClosed) throw adapterError(AdapterFault.Unavailable, 'The server has closed');
    if (this.waiting[lane] >= this.settings.maxQueuedBytes) {
      const text =
        'The store of topics was not asked, because "maxQueuedBytes" are waiting already';
      throw adapterError(AdapterFault.Dropped, text);
    }
    const cost = OVERHEAD + (isAppend ? command.payload.length : 0);
    const result = this.store.execute(command);
    this.waiting[lane] += cost;
    if (isAppend) this.appends.add(result);
    try {
      return await result;
    } finally {
      this.waiting[lane] -= cost;
      this.appends.delete(result);
    }
  }

  subscribe(topic: string, listener: TopicListener): Promise<void> | undefined {
    this.listeners.join(listener, topic);
    return this.subscriptions.whenAnswered(topicChannel(this.prefix, topic));
  }

  unsubscribe(topic: string, listener: TopicListener): void {
    this.listeners.leave(listener, topic);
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

  /** Takes no more commands. Gives the wait for the appends that are under way, if there are any. */
  close(): Promise<unknown> | undefined {
    this.isClosed = true;
    return this.appends.size > 0 ? Promise.allSettled(this.appends) : undefined;
  }
}

import { parseEntry } from '../../store/format.js';
import { EventType, type StoreEvent, type TopicListener } from '../../store/store.js';
import { RPC_ROOM_PREFIX } from '../../util/rooms.js';
import { TOPIC_EVENT, type TopicAddress } from '../wire/topics.js';
import { TopicEvents } from './events.js';
import type { Graces } from './graces.js';
import { TopicHistory } from './history.js';
import type { TopicHost } from './host.js';
import type { KindSettings } from './options.js';
import { TopicPresence } from './presence.js';
import { type Subscriber, sendToAll } from './subscriber.js';
import { delay } from './timing.js';

/** Joins go on without the store's events after this long. Polls make up for them. */
const SUBSCRIBE_WAIT = 1000;

/** One topic on this server. It exists while it has subscribers here. */
export class LocalTopic implements TopicListener {
  readonly #subscribers = new Set<Subscriber>();
  /** Those that get each new entry of the history. */
  readonly #live = new Set<Subscriber>();
  readonly #events: TopicEvents;
  readonly #history: TopicHistory | undefined;
  readonly #presence: TopicPresence | undefined;
  readonly #subscribed: Promise<void> | undefined;
  /** The key that has been announced for the next message. */
  #latest: string | undefined;

  /** `name` is the topic's name in the store. */
  constructor(
    private readonly host: TopicHost,
    private readonly name: string,
    address: TopicAddress,
    { retention, presence, maxMembers }: KindSettings,
    graces: Graces,
    private readonly onClose: () => void,
  ) {
    const { store } = host;
    const events = new TopicEvents(host, address);
    this.#events = events;
    this.#history = retention && new TopicHistory(host, name, retention, events, this.#live);
    this.#presence =
      presence &&
      new TopicPresence(host.poller, name, events, maxMembers, graces, () => this.#closeIfIdle());
    const subscribed = store.subscribe(name, this);
    this.#subscribed = subscribed && Promise.race([subscribed, delay(SUBSCRIBE_WAIT)]);
  }

  /**
   * Resolves when the subscriber has been sent all that it asked for, and the members. The
   * caller must end the subscriber if this rejects.
   */
  async admit(subscriber: Subscriber): Promise<void> {
    const [history, presence] = [this.#history, this.#presence];
    this.#subscribers.add(subscriber);
    this.host.counts.subscribers++;
    subscriber.onEnd = (mayReturn) => this.#remove(subscriber, mayReturn);
    await this.#subscribed;
    await Promise.all([
      history?.prepare(subscriber.request),
      presence && !presence.replica.isLoaded && presence.replica.update(),
    ]);
    subscriber.throwIfEnded();
    if (presence) {
      subscriber.listIn({
        add: (info) => presence.add(subscriber, info),
        remove: () => {
          presence.remove(subscriber, false);
          presence.list.watch(subscriber);
        },
      });
    }

    if (history) await history.catchUp(subscriber);
    else this.#startWithoutHistory(subscriber);
    subscriber.throwIfEnded();
    if (presence) await Promise.all([presence.list.watch(subscriber), presence.replica.update()]);
  }

  /** `user` is JSON. */
  endGrace(user: string): void {
    this.#presence?.endGrace(user);
  }

  onEvent({ type, body }: StoreEvent): void {
    if (type === EventType.Presence) this.#presence?.replica.hear(body);
    else if (type === EventType.Erasure) this.#history?.feed.onErasure();
    else if (type === EventType.Key) this.#latest = body;
    else if (type === EventType.KeyedMessage) this.#passOnKeyed(body);
    else if (type === EventType.Message) this.#passOn(body);
    else if (type !== EventType.Entry) return;
    else if (this.#history) this.#history.feed.hear(body);
    // While a deploy adds or removes `history`, servers differ about it.
    else this.#passOn(parseEntry(body).payload);
  }

  onRestored(): void {
    this.#history?.feed.poll.invalidate();
    this.#presence?.replica.poll.invalidate();
  }

  /** Without its key, it would overtake the message that it is to replace. */
  #passOnKeyed(payload: string): void {
    const latest = this.#latest;
    this.#latest = undefined;
    if (latest !== undefined) this.#passOn(payload, RPC_ROOM_PREFIX + latest);
  }

  /** A message that has no position does not wait for a replay. */
  #passOn(payload: string, latest?: string): void {
    const begun = [...this.#subscribers].filter(({ hasBegun }) => hasBegun);
    if (begun.length > 0) sendToAll(begun, this.#events.message(payload, undefined), latest);
  }

  #startWithoutHistory(subscriber: Subscriber): void {
    subscriber.begin(undefined);
    if (subscriber.request.since !== undefined) subscriber.tell(TOPIC_EVENT.gap, {});
  }

  #remove(subscriber: Subscriber, mayReturn: boolean): void {
    this.#subscribers.delete(subscriber);
    this.host.counts.subscribers--;
    this.#live.delete(subscriber);
    this.#presence?.remove(subscriber, mayReturn);
    this.#closeIfIdle();
  }

  #closeIfIdle(): void {
    if (this.#subscribers.size > 0 || this.#presence?.isEmpty === false) return;
    this.#history?.close();
    this.#presence?.replica.close();
    this.host.store.unsubscribe(this.name, this);
    this.onClose();
  }
}

import type { Store } from '../../store/store.js';
import { clearTimeout, setTimeout } from '../../util/real-timers.js';
import { fault } from '../errors.js';
import type { TopicEvents } from './events.js';
import { MemberList } from './member-list.js';
import { PresenceReplica } from './presence-replica.js';
import { Roster } from './roster.js';
import type { Subscriber } from './subscriber.js';

/** How long a user whose last connection was lost stays present, in case it comes back. */
const GRACE = 5000;

interface LocalUser {
  readonly subscribers: Set<Subscriber>;
  info: string;
  /** Runs while a lost connection is given time. */
  grace: NodeJS.Timeout | undefined;
}

/** One topic's presence on this server. It counts each user once, however many connections it has. */
export class TopicPresence {
  readonly replica: PresenceReplica;
  readonly list: MemberList;
  readonly #roster: Roster;
  readonly #users = new Map<string, LocalUser>();

  constructor(
    store: Store,
    topic: string,
    events: TopicEvents,
    private readonly maxMembers: number,
    private readonly onGraceOver: () => void,
  ) {
    this.#roster = new Roster((user) => this.list.onChange(user));
    this.list = new MemberList(events, (user) => this.#roster.infoOf(user));
    this.replica = new PresenceReplica(store, topic, this.#roster);
  }

  get isEmpty(): boolean {
    return this.#users.size === 0;
  }

  /** `info` is JSON. Throws if the list is full. */
  add(subscriber: Subscriber, info: string): void {
    const user = JSON.stringify(subscriber.user);
    if (this.#roster.size >= this.maxMembers && this.#roster.infoOf(user) === undefined) {
      throw fault('limit', 'maxMembers');
    }
    const local = this.#users.get(user) ?? { subscribers: new Set(), info: '', grace: undefined };
    this.#users.set(user, local);
    local.subscribers.add(subscriber);
    clearTimeout(local.grace);
    local.grace = undefined;
    if (local.info !== info) this.replica.set(user, info);
    local.info = info;
  }

  remove(subscriber: Subscriber, mayReturn: boolean): void {
    this.list.unwatch(subscriber);
    const user = JSON.stringify(subscriber.user);
    const local = this.#users.get(user);
    if (!local?.subscribers.delete(subscriber)) return;
    clearTimeout(local.grace);
    local.grace = mayReturn ? setTimeout(() => this.endGrace(user), GRACE).unref() : undefined;
    this.#dropIfGone(user, local);
  }

  /** Stops waiting for a user's lost connection. `user` is JSON. */
  endGrace(user: string): void {
    const local = this.#users.get(user);
    if (!local?.grace) return;
    clearTimeout(local.grace);
    local.grace = undefined;
    this.#dropIfGone(user, local);
    this.onGraceOver();
  }

  #dropIfGone(user: string, { subscribers, grace }: LocalUser): void {
    if (subscribers.size > 0 || grace) return;
    this.#users.delete(user);
    this.replica.set(user, '');
  }
}

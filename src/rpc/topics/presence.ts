import { performance } from '../../util/real-timers.js';
import { fault } from '../errors.js';
import type { TopicEvents } from './events.js';
import type { Graces } from './graces.js';
import { MemberList } from './member-list.js';
import type { Poller } from './poller.js';
import type { PresenceRecord } from './presence-record.js';
import { PresenceReplica } from './presence-replica.js';
import { Roster } from './roster.js';
import type { Subscriber } from './subscriber.js';

interface LocalUser {
  /** Those of its open connections, the newest last. There are none during a grace. */
  readonly records: Map<Subscriber, PresenceRecord>;
  /** The one that the store is told. */
  record: PresenceRecord;
  readonly listedAt: number;
}

/** One topic's presence on this server. It counts each user once, however many connections it has. */
export class TopicPresence {
  readonly replica: PresenceReplica;
  readonly list: MemberList;
  readonly #roster: Roster;
  readonly #users = new Map<string, LocalUser>();

  constructor(
    poller: Poller,
    topic: string,
    events: TopicEvents,
    private readonly maxMembers: number,
    private readonly graces: Graces,
    private readonly onGraceOver: () => void,
  ) {
    this.#roster = new Roster((user) => this.list.onChange(user));
    this.list = new MemberList(events, (user) => this.#roster.recordOf(user)?.info);
    this.replica = new PresenceReplica(poller, topic, this.#roster);
  }

  get isEmpty(): boolean {
    return this.#users.size === 0;
  }

  /** Adds a subscriber, or changes its `info`, which is JSON. Throws if the list is full. */
  add(subscriber: Subscriber, info: string): void {
    if (subscriber.isEnded) return;
    const user = JSON.stringify(subscriber.user);
    if (this.#roster.size >= this.maxMembers && !this.#roster.recordOf(user)) {
      throw fault('limit', 'maxMembers');
    }
    const record = { info, time: this.#roster.nextTime(user), isLost: false };
    if (this.graces.cancel(user, this)) this.#users.delete(user);
    const local = this.#users.get(user) ?? {
      records: new Map(),
      record,
      listedAt: performance.now(),
    };
    this.#users.set(user, local);
    local.records.delete(subscriber);
    local.records.set(subscriber, record);
    this.#show(user, local, record);
  }

  remove(subscriber: Subscriber, mayReturn: boolean): void {
    this.list.unwatch(subscriber);
    const user = JSON.stringify(subscriber.user);
    const local = this.#users.get(user);
    const record = local?.records.get(subscriber);
    if (!local || !record) return;
    local.records.delete(subscriber);
    if (local.records.size > 0) {
      if (record !== local.record) return;
      this.#show(user, local, [...local.records.values()].pop() as PresenceRecord);
    } else if (mayReturn && this.graces.start(user, this, performance.now() - local.listedAt)) {
      this.#showLost(user, local);
    } else {
      this.#drop(user);
    }
  }

  /** Stops waiting for a user's lost connection. `user` is JSON. */
  endGrace(user: string): void {
    if (!this.graces.cancel(user, this)) return;
    this.#drop(user);
    this.onGraceOver();
  }

  #show(user: string, local: LocalUser, record: PresenceRecord): void {
    local.record = record;
    this.replica.set(user, record);
  }

  #showLost(user: string, local: LocalUser): void {
    const time = this.#roster.nextTime(user);
    this.#show(user, local, { info: local.record.info, time, isLost: true });
  }

  #drop(user: string): void {
    this.#users.delete(user);
    this.replica.set(user, undefined);
  }
}

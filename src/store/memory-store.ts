import { ExpiringMap, MemoryBudget } from './expiring-map.js';
import { NO_HISTORY } from './format.js';
import { HEAP_SHARES } from './heap-shares.js';
import { HEAD_MEMORY, type Head, MemoryHistory, MemoryKeys, newHead } from './memory-history.js';
import { MemoryPresence } from './memory-presence.js';
import {
  type Append,
  type Command,
  type Erase,
  EventType,
  eventTypeOf,
  HEAD_GRACE,
  HEAD_RENEWAL,
  MIN_KEY_TTL,
  PRESENCE_LEASE,
  type PresenceResult,
  type Read,
  type ReadResult,
  type ResultOf,
  type Store,
  type StoreEvent,
  type UpdatePresence,
} from './store.js';

/** For all stores of the process. A peer can often choose the topic that a handler publishes to. */
const BUDGETS = {
  histories: new MemoryBudget<MemoryHistory>(HEAP_SHARES.histories),
  keys: new MemoryBudget<MemoryKeys>(HEAP_SHARES.keys),
  /** Joining a topic creates its head, so a peer can make these without publishing anything. */
  heads: new MemoryBudget<Head>(HEAP_SHARES.heads),
  /** Servers bound these, by the members that they hold. */
  presences: new MemoryBudget<MemoryPresence>(Number.POSITIVE_INFINITY),
};

/** A store's data. Budgets and timers refer to it, and it must not keep the store alive in turn. */
class Tables {
  readonly histories = new ExpiringMap(BUDGETS.histories, {
    onEvict: (topic, { head, time }, ttl) => this.keepHead(topic, ttl, () => ({ head, time })),
  });
  /** Of the topics that have no entries. To lose one would give its members a gap. */
  readonly heads = new ExpiringMap(BUDGETS.heads, {
    isNeeded: (topic) => this.store.deref()?.hasListeners(topic) === true,
  });
  readonly keys = new ExpiringMap(BUDGETS.keys);
  readonly presences = new ExpiringMap(BUDGETS.presences);

  constructor(private readonly store: WeakRef<MemoryStore>) {}

  keepHead(topic: string, ttl: number, create: () => Head): Head {
    const head = this.heads.keep(topic, ttl, create);
    this.heads.weigh(topic, HEAD_MEMORY);
    return head;
  }

  clear(): void {
    for (const table of [this.histories, this.heads, this.keys, this.presences]) table.clear();
  }
}

/** A history can still be read after its server has closed. It goes when nothing can ask for it. */
const abandoned = new FinalizationRegistry<Tables>((tables) => tables.clear());

/** Keeps topics in this process: for a server without an adapter, or in a cluster's primary. */
export class MemoryStore implements Store {
  private readonly tables: Tables = new Tables(new WeakRef(this));

  constructor(
    private readonly publish: (event: StoreEvent) => void,
    readonly hasListeners: (topic: string) => boolean = () => false,
  ) {
    abandoned.register(this, this.tables);
  }

  async execute<Given extends Command>(command: Given): Promise<ResultOf<Given>> {
    return this.run(command) as ResultOf<Given>;
  }

  private run(command: Command): ResultOf<Command> {
    switch (command.op) {
      case 'append':
        return this.append(command);
      case 'read':
        return this.read(command);
      case 'erase':
        return void this.erase(command);
      case 'page':
        return this.tables.histories.get(command.topic)?.page(command) ?? [];
      case 'presence':
        return this.updatePresence(command);
    }
  }

  private append(command: Append): string {
    const { topic, retention, payload, key, latest } = command;
    const { histories, heads, keys } = this.tables;
    const known = key === undefined ? undefined : keys.get(topic)?.positions.get(key);
    if (known !== undefined) return known;
    const type = eventTypeOf(command);
    let [body, position] = [payload, ''];
    if (retention && type === EventType.Entry) {
      const [head, ttl = 0] = heads.take(topic) ?? [];
      const create = (): MemoryHistory =>
        new MemoryHistory(head ?? newHead(), HEAP_SHARES.histories);
      const history = histories.keep(topic, Math.max(ttl, retention.ttl), create);
      body = history.append(payload, retention);
      position = history.head;
      histories.weigh(topic, history.memory);
    }
    if (key !== undefined) {
      const ttl = Math.max(retention?.ttl ?? 0, MIN_KEY_TTL);
      const seen = keys.keep(topic, ttl, () => new MemoryKeys(HEAP_SHARES.keys));
      seen.add(key, position, ttl);
      keys.weigh(topic, seen.memory);
    }
    if (latest !== undefined) this.publish({ type: EventType.Key, topic, body: latest });
    this.publish({ type, topic, body });
    return position;
  }

  private erase({ topic, position }: Erase): void {
    const { histories } = this.tables;
    const history = histories.get(topic);
    history?.erase(position);
    if (history) histories.weigh(topic, history.memory);
    // Servers may have cached a message that the history has dropped.
    this.publish({ type: EventType.Erasure, topic, body: '' });
  }

  private read({ topic, retention, keep }: Read): ReadResult {
    const { histories, heads } = this.tables;
    const ttl = retention.ttl + HEAD_RENEWAL + HEAD_GRACE;
    const history = histories.get(topic);
    if (!history) {
      const head = keep ? this.tables.keepHead(topic, ttl, newHead) : heads.get(topic);
      return { head: NO_HISTORY, time: 0, ...head };
    }
    history.expire(retention);
    if (keep) {
      histories.keep(topic, ttl, () => history);
      histories.weigh(topic, history.memory);
    }
    return { head: history.head, time: history.time, erasure: history.erasure };
  }

  private updatePresence(command: UpdatePresence): PresenceResult {
    const { presences } = this.tables;
    const { topic, revision } = command;
    const presence = revision
      ? presences.keep(topic, PRESENCE_LEASE, () => new MemoryPresence())
      : (presences.get(topic) ?? new MemoryPresence());
    const result = presence.update(command, (body) =>
      this.publish({ type: EventType.Presence, topic, body }),
    );
    if (result.epoch === '') presences.take(topic);
    return result;
  }
}

import { ExpiringMap } from './expiring-map.js';
import { NO_HISTORY } from './format.js';
import { MemoryHistory, MemoryKeys } from './memory-history.js';
import { MemoryPresence } from './memory-presence.js';
import {
  type Append,
  type Command,
  EventType,
  HEAD_GRACE,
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

/** Joining a topic creates its head, so a peer can make these without publishing anything. */
const MAX_EMPTY_HISTORIES = 250_000;

/** For all topics together. A peer can often choose the topic that a handler publishes to. */
const MAX_HISTORY_MEMORY = 256 * 1024 * 1024;
const MAX_KEY_MEMORY = 128 * 1024 * 1024;

/** Keeps topics in this process: for a server without an adapter, or in a cluster's primary. */
export class MemoryStore implements Store {
  private readonly histories = new ExpiringMap<MemoryHistory>(
    MAX_HISTORY_MEMORY,
    (topic, history, ttl) => this.emptyHistories.keep(topic, ttl, () => history.clear()),
  );
  private readonly emptyHistories = new ExpiringMap<MemoryHistory>(MAX_EMPTY_HISTORIES);
  private readonly keys = new ExpiringMap<MemoryKeys>(MAX_KEY_MEMORY);
  private readonly presences = new ExpiringMap<MemoryPresence>();

  constructor(private readonly publish: (event: StoreEvent) => void) {}

  async execute<Given extends Command>(command: Given): Promise<ResultOf<Given>> {
    return this.run(command) as ResultOf<Given>;
  }

  private run(command: Command): ResultOf<Command> {
    switch (command.op) {
      case 'append':
        return this.append(command);
      case 'read':
        return this.read(command);
      case 'range': {
        const { topic, upTo, count, retention } = command;
        return this.histories.get(topic)?.range(upTo, count, retention) ?? [];
      }
      case 'page':
        return this.histories.get(command.topic)?.page(command) ?? [];
      case 'presence':
        return this.updatePresence(command);
    }
  }

  private append({ topic, retention, payload, key }: Append): string {
    const known = key === undefined ? undefined : this.keys.get(topic)?.positions.get(key);
    if (known !== undefined) return known;
    let event: StoreEvent = { type: EventType.Message, topic, body: payload };
    let position = '';
    if (retention) {
      const [empty, ttl = 0] = this.emptyHistories.take(topic) ?? [];
      const create = (): MemoryHistory => empty ?? new MemoryHistory();
      const history = this.histories.keep(topic, Math.max(ttl, retention.ttl), create);
      event = { type: EventType.Entry, topic, body: history.append(payload, retention) };
      position = history.head;
      this.histories.weigh(topic, history.memory);
    }
    if (key !== undefined) {
      const ttl = Math.max(retention?.ttl ?? 0, MIN_KEY_TTL);
      const keys = this.keys.keep(topic, ttl, () => new MemoryKeys());
      keys.add(key, position, ttl);
      this.keys.weigh(topic, keys.memory);
    }
    this.publish(event);
    return position;
  }

  private read({ topic, retention, after, keep }: Read): ReadResult {
    const histories = this.histories.get(topic) ? this.histories : this.emptyHistories;
    const history = keep
      ? histories.keep(topic, retention.ttl + HEAD_GRACE, () => new MemoryHistory())
      : histories.get(topic);
    return history?.read(after, retention) ?? { head: NO_HISTORY, time: 0, entries: [] };
  }

  private updatePresence(command: UpdatePresence): PresenceResult {
    const { topic, revision } = command;
    const presence = revision
      ? this.presences.keep(topic, PRESENCE_LEASE, () => new MemoryPresence())
      : (this.presences.get(topic) ?? new MemoryPresence());
    return presence.update(command, (body) =>
      this.publish({ type: EventType.Presence, topic, body }),
    );
  }
}

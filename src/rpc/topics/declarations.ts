// The processes that share a store tell each other which topics they serve, and how, so that a
// disagreement does not pass in silence. They are members of a presence that has no topic.
import { parsePresence } from '../../store/format.js';
import type { PresenceResult, Retention, Store, UpdatePresence } from '../../store/store.js';
import { uniqueTag } from '../../store/tag.js';
import { POLL_INTERVAL, Poll, type Poller } from './poller.js';

const TOPIC = '[]';

/** A kind of topic or, without a kind, the users of a server. */
export interface Declaration {
  readonly path: string;
  readonly namespace?: string;
  readonly kind?: string;
  readonly history?: Retention | undefined;
}

export function isSameSubject(one: Declaration, other: Declaration): boolean {
  return one.path === other.path && one.namespace === other.namespace && one.kind === other.kind;
}

export function warnOfMismatch(text: string): void {
  process.emitWarning(text, { code: 'FLEETWS_ERR_RPC_MISMATCH' });
}

/** What to tell the application, if one of the `others` keeps a different history. */
export function historyMismatch(own: Declaration, others: Declaration[]): string | undefined {
  const describe = ({ history }: Declaration): string => JSON.stringify(history) ?? 'none';
  const other = others.find((it) => isSameSubject(own, it) && describe(it) !== describe(own));
  return (
    other &&
    `The "history" of the topic "${own.kind}" is ${describe(own)} here, and ${describe(other)} on a server that shares the adapter`
  );
}

function parseAll(lines: string[]): Declaration[] {
  return lines.map((line) => JSON.parse(parsePresence(line)[1]));
}

/** The lines of all holders. It changes nothing. */
export async function readPresence(store: Store, topic: string): Promise<string[]> {
  const nothing = { holder: uniqueTag(), base: '', revision: '', changes: [] };
  return (await store.execute({ op: 'presence', topic, ...nothing, snapshot: true })).lines;
}

/** Those of the servers that run. */
export async function readDeclarations(store: Store): Promise<Declaration[]> {
  return parseAll(await readPresence(store, TOPIC));
}

/**
 * Keeps one server's declarations in the store. That also shows a flush, or a failover that has
 * broken no connection, without a question about each topic.
 */
export class Declarations {
  readonly #own = new Map<string, Declaration>();
  readonly #unchecked = new Set<Declaration>();
  readonly #holder = uniqueTag();
  readonly #poll: Poll;
  /** Changes with them. */
  #revision = '';
  /** The one that the store has. */
  #stored = '';
  #epoch = '';

  constructor(private readonly poller: Poller) {
    const task = (): Promise<void> => this.#update();
    this.#poll = new Poll(poller, { interval: POLL_INTERVAL, pause: 0, task });
  }

  add(declaration: Declaration): void {
    const { path, namespace, kind } = declaration;
    this.#own.set(JSON.stringify([path, namespace, kind]), declaration);
    this.#unchecked.add(declaration);
    this.#revision = uniqueTag();
    this.#poll.run();
  }

  /** Those of one namespace. */
  remove(namespace: string): void {
    for (const [key, declaration] of this.#own) {
      if (declaration.namespace !== namespace) continue;
      this.#own.delete(key);
      this.#revision = uniqueTag();
    }
  }

  close(): void {
    this.#poll.stop();
    this.#own.clear();
    this.#revision = '';
    this.#poll.run();
  }

  async #update(): Promise<void> {
    const base = this.#stored;
    if (base === this.#revision) {
      if ((await this.#send({ base, revision: base })).accepted) return;
      this.#stored = '';
    }
    const unchecked = [...this.#unchecked];
    const changes = Array.from(this.#own.values(), (it) => [JSON.stringify(it), 'null'] as const);
    const revision = this.#revision;
    const { lines } = await this.#send({ revision, changes, snapshot: unchecked.length > 0 });
    this.#stored = revision;
    const all = parseAll(lines);
    for (const declaration of unchecked) {
      this.#unchecked.delete(declaration);
      const mismatch = historyMismatch(declaration, all);
      if (mismatch) warnOfMismatch(`${mismatch}. Each publish cuts it to what its process keeps`);
    }
  }

  async #send(fields: Partial<UpdatePresence>): Promise<PresenceResult> {
    const defaults = { base: '', revision: '', changes: [], snapshot: false };
    const command = { topic: TOPIC, holder: this.#holder, ...defaults, ...fields };
    const result = await this.poller.store.execute({ ...command, op: 'presence' });
    const hasChanged = this.#epoch !== '' && result.epoch !== this.#epoch;
    this.#epoch = result.epoch;
    if (hasChanged) this.poller.invalidateAll(this.#poll);
    return result;
  }
}

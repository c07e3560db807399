import { inspect } from 'node:util';
import type { Drainer } from '../../server/shutdown.js';
import { nextTick } from '../../util/real-timers.js';
import { ClosedConnectionBacklog } from '../peer/closed-backlog.js';
import type { SessionSettings } from '../peer/owner.js';
import { CloseCode } from '../peer/session.js';
import { hubOf, type TopicHub } from '../topics/hub.js';
import { type UserIdSource, UserRegistry } from '../topics/users.js';
import { drainCalls } from './drain.js';
import { emitSafely } from './emit.js';
import type { AcceptedLink, AnyServer, LinkSource } from './link-source.js';
import type { NamespaceState } from './namespace-state.js';
import { roomName } from './naming.js';
import { ServedSession } from './served-session.js';

/** The namespaces of one RpcServer, and what they share. It also routes new links to them. */
export class NamespaceRegistry {
  readonly namespaces = new Map<string, NamespaceState>();
  readonly connections = new Set<ServedSession>();
  readonly closedBacklog = new ClosedConnectionBacklog();
  readonly linkSources: LinkSource[] = [];
  readonly users: UserRegistry | undefined;
  readonly #drainer: Drainer = (closers) => drainCalls(this.connections, closers);
  #root: NamespaceState | undefined;
  #hub: TopicHub | undefined;

  constructor(
    readonly settings: SessionSettings,
    /** Where the root namespace is, without a slash at the end. */
    readonly path: string,
    readonly server: AnyServer,
    userId: UserIdSource | undefined,
  ) {
    this.users = userId && new UserRegistry(this, userId);
    // It must hear from the start when another server disconnects a user.
    if (userId) this.#hub = hubOf(this, server);
  }

  /** Nothing unless it has topics or users. */
  get topicCounts(): TopicHub['counts'] | undefined {
    return this.#hub?.counts;
  }

  get hub(): TopicHub {
    this.#hub ??= hubOf(this, this.server);
    return this.#hub;
  }

  roomOf(...audience: unknown[]): string {
    return roomName(this.settings, this.path, audience);
  }

  addLinkSource(source: LinkSource): void {
    this.linkSources.push(source);
    source.open((accepted) => this.accept(accepted), this.#drainer);
  }

  add(namespace: NamespaceState): void {
    this.#root ??= namespace;
    this.namespaces.set(namespace.name, namespace);
    if (namespace.channel === undefined) return;
    const members = [...this.connections].flatMap((connection) => connection.enter([namespace]));
    // Whoever is making the channel has yet to add its listeners.
    nextTick(() => {
      for (const member of members) member.announce();
    });
  }

  isOpen(namespace: NamespaceState): boolean {
    return this.namespaces.get(namespace.name) === namespace;
  }

  /** With the root, everything closes. */
  close(namespace: NamespaceState): void {
    if (!this.isOpen(namespace)) return;
    this.namespaces.delete(namespace.name);
    namespace.onClose();
    this.#hub?.closeNamespace(namespace.name);
    for (const member of namespace.members) member.close(CloseCode.GoingAway, 'Namespace closed');
    if (namespace !== this.#root) return;
    this.#hub?.close();
    for (const source of this.linkSources) source.close();
    for (const other of this.namespaces.values()) this.close(other);
  }

  report(error: unknown, peer: unknown, name: string | undefined): void {
    if (this.#root && emitSafely(this.#root.emitter, 'handlerError', error, { peer, name })) return;
    process.emitWarning(name === undefined ? 'RPC failed' : `The handler of "${name}" failed`, {
      code: 'FLEETWS_ERR_RPC_HANDLER',
      detail: inspect(error),
    });
  }

  accept({ link, name, request, identity }: AcceptedLink): ServedSession | undefined {
    const namespaces = this.#namespacesAt(name);
    if (namespaces.length === 0)
      return void link.close(CloseCode.PolicyViolation, 'Unknown namespace');
    const connection = new ServedSession(this, link, identity);
    this.connections.add(connection);
    for (const member of connection.enter(namespaces)) member.announce(request);
    return connection;
  }

  #namespacesAt(name: string | undefined): NamespaceState[] {
    if (this.settings.dialect.channels) return [...this.namespaces.values()];
    const namespace = name === undefined ? undefined : this.namespaces.get(name);
    return namespace ? [namespace] : [];
  }
}

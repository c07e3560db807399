import { internalsOf } from '../../server/internals.js';
import { localStoreClient } from '../../store/local-client.js';
import type { StoreClient } from '../../store/store.js';
import { checkOption, codedError } from '../../util/coded-error.js';
import type { JoinOptions, TopicView } from '../client/topic-view.js';
import { unsupported } from '../errors.js';
import type { Settings } from '../options.js';
import type { AnyServer } from '../server/link-source.js';
import type { TopicAddress } from '../wire/topics.js';
import { Declarations } from './declarations.js';
import { Graces } from './graces.js';
import { TopicCounts, type TopicHost } from './host.js';
import { LocalTopic } from './local-topic.js';
import type { KindSettings } from './options.js';
import { Poller } from './poller.js';
import { type Removal, RemovalLog } from './removal-log.js';
import { ReplayBudget } from './replay-cache.js';
import type { UserRegistry } from './users.js';
import { Watcher } from './watcher.js';

/** What the hub needs of its server. */
interface HubOwner {
  readonly settings: Settings;
  readonly path: string;
  readonly users: UserRegistry | undefined;
  report(error: unknown, peer: unknown, name: string | undefined): void;
}

export function requireStore(store: StoreClient | undefined): StoreClient {
  if (store) return store;
  const text =
    'Topics and users need fleetws/redis, fleetws/cluster with a primary that has them, or no adapter';
  throw codedError('FLEETWS_ERR_RPC_UNSUPPORTED', text);
}

export function hubOf(owner: HubOwner, server: AnyServer): TopicHub {
  const { dialect } = owner.settings;
  if (!dialect.topics) throw unsupported(dialect.name, 'topics or users');
  if (!server.options.adapter) return new TopicHub(owner, localStoreClient(), 'alone');
  return new TopicHub(owner, requireStore(internalsOf(server)?.broker?.openStore()), 'server');
}

/** What all topics of one RpcServer or publisher share. Only one that has topics or users makes it. */
export class TopicHub implements TopicHost {
  readonly settings: Settings;
  readonly poller: Poller;
  readonly budget = new ReplayBudget();
  readonly counts = new TopicCounts();
  readonly #topics = new Map<string, LocalTopic>();
  /** With their namespaces. */
  readonly #watchers = new Map<Watcher, string>();
  readonly #graces = new Graces();
  readonly #removals: RemovalLog | undefined;
  readonly #declarations: Declarations | undefined;

  constructor(
    private readonly owner: HubOwner,
    readonly store: StoreClient,
    role: 'alone' | 'server' | 'publisher',
  ) {
    const { settings, path, users } = owner;
    this.settings = settings;
    this.poller = new Poller(store);
    if (role === 'server') this.#declarations = new Declarations(this.poller);
    if (role === 'alone' || !users) return;
    const name = JSON.stringify([path]);
    this.#removals = new RemovalLog(this.poller, name, (removal) => this.#carryOut(removal));
    this.#declarations?.add({ path });
  }

  declare(namespace: string, kind: string, { retention }: KindSettings): void {
    this.#declarations?.add({ path: this.owner.path, namespace, kind, history: retention });
  }

  /** Throws if the server has no `userId`. */
  requireUsers(purpose: string): UserRegistry {
    checkOption(
      'userId',
      `an option of the RpcServer, for ${purpose}`,
      this.owner.users !== undefined,
    );
    return this.owner.users as UserRegistry;
  }

  /** A topic's name in the store. */
  nameOf(namespace: string, { kind, id }: TopicAddress): string {
    return JSON.stringify([this.owner.path, namespace, kind, id]);
  }

  /** The caller must admit a subscriber at once, since a topic closes only when one leaves. */
  open(namespace: string, { kind, id }: TopicAddress, settings: KindSettings): LocalTopic {
    const name = this.nameOf(namespace, { kind, id });
    const onClose = (): unknown => this.#topics.delete(name);
    const topic =
      this.#topics.get(name) ??
      new LocalTopic(this, name, { kind, id }, settings, this.#graces, onClose);
    this.#topics.set(name, topic);
    return topic;
  }

  watch(
    namespace: string,
    address: TopicAddress,
    settings: KindSettings,
    options: JoinOptions,
  ): TopicView {
    const open = (): LocalTopic => this.open(namespace, address, settings);
    const watcher: Watcher = new Watcher(this, address, options, open, () =>
      this.#watchers.delete(watcher),
    );
    this.#watchers.set(watcher, namespace);
    return watcher.view;
  }

  /** Takes effect here at once, and resolves when the store has it for the other servers. */
  async remove(removal: Removal): Promise<void> {
    this.#carryOut(removal);
    await this.#removals?.append(removal);
  }

  #carryOut(removal: Removal): void {
    const { topic } = removal;
    const user = JSON.stringify(removal.user);
    this.requireUsers('removing users').carryOut(removal);
    // A user whose connection was just lost is still listed.
    if (topic) this.#topics.get(this.nameOf(topic.namespace, topic))?.endGrace(user);
    else this.#graces.endAll(user);
  }

  catchUpOnRemovals(): Promise<unknown> | undefined {
    return this.#removals?.sync();
  }

  report(error: unknown): void {
    this.owner.report(error, undefined, undefined);
  }

  closeNamespace(name: string): void {
    for (const [watcher, namespace] of this.#watchers) if (namespace === name) watcher.close();
    this.#declarations?.remove(name);
  }

  close(): void {
    for (const watcher of this.#watchers.keys()) watcher.close();
    this.#removals?.close();
    this.#declarations?.close();
  }
}

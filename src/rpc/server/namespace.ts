import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { checkOption, codedError } from '../../util/coded-error.js';
import { Emitter } from '../../util/emitter.js';
import type {
  AnyApi,
  Arguments,
  CredentialsOf,
  HandlerOptions,
  MessageOf,
  MethodHandler,
  MethodOptions,
  NameIn,
  ParamsOf,
  PresenceOf,
  ResultOf,
  RpcApi,
  StreamHandler,
  TopicsOf,
  Unchecked,
} from '../api.js';
import { unsupported } from '../errors.js';
import { checkFunction, checkName } from '../options.js';
import { checkProtected, duplicate } from '../peer/handlers.js';
import { resolveKind, type TopicOptions } from '../topics/options.js';
import { RpcTopics } from '../topics/topic.js';
import { BUILT_IN } from '../wire/messages.js';
import { ID_EXPECTED, isId } from '../wire/topics.js';
import { addLoginBuiltIns, addTopicBuiltIns } from './built-ins.js';
import { endExpiredLogins } from './expiry.js';
import type { ServerLink } from './link-source.js';
import type { NamespaceRegistry } from './namespace-registry.js';
import { NamespaceState } from './namespace-state.js';
import { RpcPeer } from './peer.js';

export interface RpcPublishOptions {
  /** Peers to leave out. */
  except?: RpcPeer<Unchecked> | Iterable<RpcPeer<Unchecked>> | undefined;
}

export interface NamespaceEvents<Api extends RpcApi> {
  connection: [peer: RpcPeer<Api>, request: IncomingMessage | undefined];
  disconnect: [peer: RpcPeer<Api>];
}

function linksOf(except: RpcPublishOptions['except'] = []): ServerLink[] {
  const peers = Symbol.iterator in Object(except) ? [...(except as Iterable<unknown>)] : [except];
  const valid = peers.every((peer) => peer instanceof RpcPeer);
  checkOption('except', 'a peer or an iterable of peers', valid);
  return (peers as RpcPeer[]).map((peer) => RpcPeer.membershipOf(peer).link);
}

/** A namespace or channel, with methods, events, streams, peers and a login of its own. */
export class RpcNamespace<
  Api extends RpcApi = AnyApi,
  Events extends Record<keyof Events, unknown[]> = NamespaceEvents<Api>,
> extends Emitter<Events> {
  readonly name: string;
  readonly #registry: NamespaceRegistry;
  readonly #state: NamespaceState;

  /** @internal */
  constructor(registry: NamespaceRegistry, name: string) {
    super();
    this.name = name;
    this.#registry = registry;
    this.#state = new NamespaceState(registry, name, this);
    registry.add(this.#state);
  }

  /** @internal */
  static stateOf(namespace: RpcNamespace<Unchecked>): NamespaceState {
    return namespace.#state;
  }

  /** @internal */
  static registryOf(namespace: RpcNamespace<Unchecked>): NamespaceRegistry {
    return namespace.#registry;
  }

  /** A snapshot of the peers in this process. */
  peers(): Set<RpcPeer<Api>> {
    return new Set(Array.from(this.#state.members, ({ peer }) => peer as RpcPeer<Unchecked>));
  }

  /** The names of the declared events. */
  events(): string[] {
    return [...this.#state.events.keys()];
  }

  /** Offers a method, for calls and notifications. */
  register<
    Name extends NameIn<Api['methods']>,
    Params extends ParamsOf<Api['methods'][Name]> = ParamsOf<Api['methods'][Name]>,
  >(
    name: Name,
    handler: MethodHandler<NoInfer<Params>, ResultOf<Api['methods'][Name]>, RpcPeer<Api>>,
    options?: MethodOptions<Params>,
  ): void {
    this.#state.methods.register(name, handler, options);
  }

  /** Accepts streams of this name. A handler that throws or rejects resets its stream. */
  registerStream<
    Name extends NameIn<Api['streams']>,
    Args extends Api['streams'][Name] = Api['streams'][Name],
  >(
    name: Name,
    handler: StreamHandler<Duplex, NoInfer<Args>, RpcPeer<Api>>,
    options?: HandlerOptions<Args>,
  ): void {
    const { dialect } = this.#registry.settings;
    if (!dialect.streams) throw unsupported(dialect.name, 'streams');
    this.#state.streams.register(name, handler, options);
  }

  /** Decides logins to this namespace alone. Only `true` lets a peer in. */
  setAuth(check: MethodHandler<CredentialsOf<Api>, boolean, RpcPeer<Api>>): void {
    const { dialect } = this.#registry.settings;
    checkFunction('check', check);
    if (dialect.lacks?.includes(BUILT_IN.login)) throw unsupported(dialect.name, 'logins');
    addLoginBuiltIns(this.#state.methods, check as Unchecked);
  }

  /** Declares an event. A protected one goes only to peers that are logged in. */
  event(name: NameIn<Api['events']>, options: { protected?: boolean | undefined } = {}): void {
    checkName(name);
    checkProtected(options.protected);
    if (this.#state.events.has(name)) throw duplicate(name);
    this.#state.declare(name, options.protected ?? false);
  }

  /** Sends an event to its subscribers, in every process that shares the adapter. */
  publish<Name extends NameIn<Api['events']>>(
    name: Name,
    ...[data, options]: Arguments<Api['events'][Name], [options?: RpcPublishOptions]>
  ): void {
    this.#send(name, data, options, this.#registry.settings.dialect.subscriptions);
  }

  /** Like `publish`, but to peers that have not subscribed as well. */
  broadcast<Name extends NameIn<Api['events']>>(
    name: Name,
    ...[data, options]: Arguments<Api['events'][Name], [options?: RpcPublishOptions]>
  ): void {
    this.#send(name, data, options, false);
  }

  /** Declares a kind of topic, such as a chat room, which clients join by its id. */
  topic<Kind extends NameIn<TopicsOf<Api>>>(
    kind: Kind,
    options: TopicOptions<RpcPeer<Api>, PresenceOf<TopicsOf<Api>[Kind]>>,
  ): RpcTopics<MessageOf<TopicsOf<Api>[Kind]>, PresenceOf<TopicsOf<Api>[Kind]>> {
    const { topicKinds, methods } = this.#state;
    checkOption('kind', ID_EXPECTED, isId(kind));
    const settings = resolveKind(options);
    const { hub } = this.#registry;
    if (settings.presence) hub.requireUsers('presence');
    if (topicKinds.has(kind)) throw duplicate(kind);
    topicKinds.set(kind, settings);
    hub.declare(this.name, kind, settings);
    addTopicBuiltIns(methods, hub, topicKinds);
    return new RpcTopics(hub, this.name, kind, settings);
  }

  /** Removes the namespace and closes its peers. Closing the RpcServer closes all of them. */
  close(): void {
    this.#registry.close(this.#state);
  }

  #send(
    name: string,
    params: unknown,
    options: RpcPublishOptions | undefined,
    subscribersOnly: boolean,
  ): void {
    const { settings, linkSources } = this.#registry;
    const { channel, events, everyone, loggedIn } = this.#state;
    const event = events.get(name);
    // The last peers' `disconnect` listeners may still publish, when the name is free for reuse.
    if (!this.#state.isOpen) return;
    if (!event) {
      throw codedError('FLEETWS_ERR_RPC_UNKNOWN_EVENT', `The event "${name}" is not declared`);
    }
    const except = linksOf(options?.except);
    const data = settings.dialect.encode({ kind: 'event', channel, name, params });
    const entitled = event.protected ? loggedIn : everyone;
    endExpiredLogins();
    for (const source of linkSources) {
      source.publish(subscribersOnly ? event.room : entitled, data, except);
    }
  }
}

import type { Adapter } from '../../server/adapter.js';
import { type Broker, kBroker } from '../../server/internals.js';
import { toBuffer } from '../../util/bytes.js';
import { type CodedError, checkOption, isObject } from '../../util/coded-error.js';
import { Emitter } from '../../util/emitter.js';
import type { AnyApi, MessageOf, NameIn, PresenceOf, RpcApi, TopicsOf } from '../api.js';
import { closedError } from '../errors.js';
import { checkName, type PeerOptions, resolveSettings } from '../options.js';
import { duplicate } from '../peer/handlers.js';
import { checkEventForm, checkPath, ROOT, roomName } from '../server/naming.js';
import type { EventForm } from '../wire/dialect.js';
import type { EncodedMessage } from '../wire/link.js';
import { ID_EXPECTED, isId } from '../wire/topics.js';
import { AgreementCheck } from './agreement.js';
import { requireStore, TopicHub } from './hub.js';
import { resolveKind, type TopicOptions } from './options.js';
import { RpcTopics } from './topic.js';
import { RpcUser } from './user.js';
import { UserRegistry } from './users.js';

/** All but `adapter` are those of the RpcServer, and must be the same. */
export interface RpcPublisherOptions
  extends Pick<PeerOptions, 'codec' | 'maxDepth' | 'maxMessageSize'> {
  /** One of its own, with the `name` that the servers' have. */
  adapter: Adapter;
  /** Default `/`. */
  path?: string | undefined;
  events?: EventForm | undefined;
}

interface PublisherEvents {
  /** Without a listener, either is a warning. */
  adapterError: [error: CodedError];
  /** A listener of `watch` has thrown, or a message could not be decoded. */
  handlerError: [error: unknown];
}

/** Reaches topics and users from a process that has no sockets. */
export class RpcPublisher<Api extends RpcApi = AnyApi> extends Emitter<PublisherEvents> {
  readonly #adapter: Adapter;
  readonly #path: string;
  readonly #hub: TopicHub;
  readonly #users: AgreementCheck;
  readonly #kinds = new Set<string>();
  #closed: Promise<void> | undefined;

  /** @internal */
  constructor(options: RpcPublisherOptions) {
    super();
    checkOption('options', 'an object with adapter', isObject(options));
    const { adapter, codec, maxDepth, maxMessageSize, path: given = ROOT, events } = options;
    checkOption('adapter', 'an adapter', typeof adapter?.open === 'function');
    const path = checkPath(given);
    const peerOptions = { codec, maxDepth, maxMessageSize };
    const [settings] = resolveSettings(peerOptions, true, checkEventForm(events));
    const broker = (adapter as { [kBroker]?: Broker })[kBroker];
    if (broker)
      adapter.open({ deliver() {}, report: (error) => this.#report('adapterError', error) });
    this.#adapter = adapter;
    this.#path = path;

    const report = (error: unknown): void => this.#report('handlerError', error);
    const roomOf = (...audience: unknown[]): string => roomName(settings, path, audience);
    const linkSources = [
      { publish: (room: string, data: EncodedMessage) => this.#send(room, data) },
    ];
    const users = new UserRegistry({ settings, linkSources, roomOf, report }, () => undefined);
    const store = broker?.openStore();
    if (broker && !store) adapter.close();
    this.#hub = new TopicHub({ settings, path, users, report }, requireStore(store), 'publisher');
    this.#users = new AgreementCheck(this.#hub.store, { path });
  }

  /** A kind of topic that the servers have declared, with their `history`. */
  topic<Kind extends NameIn<TopicsOf<Api>>>(
    kind: Kind,
    options: Pick<TopicOptions, 'history'> & { namespace?: string | undefined } = {},
  ): RpcTopics<MessageOf<TopicsOf<Api>[Kind]>, PresenceOf<TopicsOf<Api>[Kind]>> {
    checkOption('kind', ID_EXPECTED, isId(kind));
    checkOption('options', 'an object', isObject(options));
    const { history, namespace = ROOT } = options;
    checkName(namespace);
    const settings = resolveKind({ authorize: () => false, history });
    const key = JSON.stringify([namespace, kind]);
    if (this.#kinds.has(key)) throw duplicate(kind);
    this.#kinds.add(key);
    const declaration = { path: this.#path, namespace, kind, history: settings.retention };
    const check = new AgreementCheck(this.#hub.store, declaration);
    return new RpcTopics(this.#hub, namespace, kind, settings, check);
  }

  /** All connections of a user, on any server. */
  user(id: string | number): RpcUser<Api> {
    this.#users.run();
    return new RpcUser(this.#hub, id);
  }

  /** Resolves when what was published has been passed on, or two seconds have gone by. */
  close(): Promise<void> {
    if (!this.#closed) this.#hub.close();
    this.#closed ??= Promise.resolve(this.#adapter.close());
    return this.#closed;
  }

  #send(room: string, data: EncodedMessage): void {
    if (this.#closed) throw closedError('publisher');
    const isBinary = typeof data !== 'string';
    this.#adapter.publish({ rooms: [room], data: toBuffer(data), isBinary, compress: true });
  }

  #report(event: keyof PublisherEvents, error: unknown): void {
    if (!this.emit(event, error)) process.emitWarning(error instanceof Error ? error : `${error}`);
  }
}

/** Publishes to the topics and users of the servers that share an adapter, without being one. */
export function createPublisher<Api extends RpcApi = AnyApi>(
  options: RpcPublisherOptions,
): RpcPublisher<Api> {
  return new RpcPublisher(options);
}

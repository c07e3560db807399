import type { IncomingMessage, ServerResponse } from 'node:http';
import { getHeapStatistics } from 'node:v8';
import { checkOption } from '../../util/coded-error.js';
import type { AnyApi, IdentityOf, RpcApi } from '../api.js';
import { callTracer } from '../call-tracer.js';
import { closedError, unsupported } from '../errors.js';
import {
  checkCount,
  checkFunction,
  checkName,
  type PeerOptions,
  resolveSettings,
} from '../options.js';
import { CallBudget } from '../peer/call-budget.js';
import { toDuplex } from '../streams/duplex.js';
import { RpcUser } from '../topics/user.js';
import type { EventForm } from '../wire/dialect.js';
import { HttpRequest } from './http-request.js';
import { type AnyServer, WebSocketLinkSource } from './link-source.js';
import { type NamespaceEvents, RpcNamespace } from './namespace.js';
import { NamespaceRegistry } from './namespace-registry.js';
import { checkEventForm, checkPath, ROOT } from './naming.js';
import type { RpcPeer } from './peer.js';

/** Of the interface, only the identity, so that a function for any peer fits. */
interface IdentifiedPeer<Identity> extends RpcPeer {
  identity: Identity;
}

export type RpcServerOptions<Api extends RpcApi = AnyApi> = PeerOptions & {
  /** Where the root namespace is. Sockets outside it are left alone. By default, the server's. */
  path?: string | undefined;
  /** `'notifications'` sends events in standard JSON-RPC form. Default `'rpc-websockets'`. */
  events?: EventForm | undefined;
  /** What the running and waiting calls of all peers may take. Default: a quarter of V8's heap limit; 0 for none. */
  maxCallMemory?: number | undefined;
  /** Says which user a peer is, for presence, `user()` and the keys of retried calls. */
  userId?:
    | ((peer: IdentifiedPeer<IdentityOf<Api>>) => string | number | null | undefined)
    | undefined;
};

interface ServerEvents<Api extends RpcApi> extends NamespaceEvents<Api> {
  /** For all of its namespaces. Without a listener, it is a warning. */
  handlerError: [error: unknown, origin: { peer: RpcPeer | undefined; name: string | undefined }];
}

/** Serves calls, events and streams on a `Server`. It is also the root namespace. */
export class RpcServer<Api extends RpcApi = AnyApi> extends RpcNamespace<Api, ServerEvents<Api>> {
  readonly #registry: NamespaceRegistry;
  readonly #sockets: WebSocketLinkSource;

  constructor(server: AnyServer, options: RpcServerOptions<NoInfer<Api>> = {}) {
    checkOption('server', 'a fleetws Server', typeof server?.publish === 'function');
    const { path = server.options.path || ROOT, userId } = options;
    const root = checkPath(path);
    if (userId !== undefined) checkFunction('userId', userId);
    const events = checkEventForm(options.events);
    const maxCallMemory =
      options.maxCallMemory ?? Math.floor(getHeapStatistics().heap_size_limit / 4);
    checkCount('maxCallMemory', maxCallMemory, 0, Number.MAX_SAFE_INTEGER);
    const budget = maxCallMemory > 0 ? new CallBudget(maxCallMemory) : undefined;
    const [settings] = resolveSettings(options, true, events);
    const registry = new NamespaceRegistry(
      { ...settings, wrapStream: toDuplex, tracer: callTracer, budget },
      root,
      server,
      userId,
    );
    super(registry, ROOT);
    this.#registry = registry;
    this.#sockets = new WebSocketLinkSource(server, path);
    registry.addLinkSource(this.#sockets);
  }

  /** Serves a call, a notification or a batch that comes by HTTP POST to a namespace's path. */
  handleRequest(request: IncomingMessage, response: ServerResponse): void {
    const { name } = this.#registry.settings.dialect;
    if (name !== 'json-rpc') throw unsupported(name, 'calls over HTTP');
    new HttpRequest(this.#registry, this.#sockets.nameOf(request), request, response).serve();
  }

  /** The namespace at a path or, in a dialect with channels, a channel. It is made on first use. */
  of<Other extends RpcApi = AnyApi>(name: string): RpcNamespace<Other> {
    const { namespaces, settings } = this.#registry;
    checkName(name);
    if (!namespaces.has(ROOT)) throw closedError('RpcServer');
    if (!settings.dialect.channels && !name.startsWith('/')) {
      throw unsupported(settings.dialect.name, 'channels, and a namespace starts with /');
    }
    const known = namespaces.get(name)?.emitter as RpcNamespace<Other> | undefined;
    return known ?? new RpcNamespace<Other>(this.#registry, name);
  }

  /** All connections of a user, on any server. It needs the option `userId`. */
  user(id: string | number): RpcUser<Api> {
    return new RpcUser(this.#registry.hub, id);
  }

  /** The names of the open namespaces or channels, with `/` for the root. */
  namespaces(): string[] {
    return [...this.#registry.namespaces.keys()];
  }
}

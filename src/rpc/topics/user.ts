import type { AnyApi, Arguments, NameIn, ParamsOf, RpcApi } from '../api.js';
import type { TopicHub } from './hub.js';
import { toUserId, type UserRegistry } from './users.js';

/** All connections of one user, in all namespaces and on all servers. */
export class RpcUser<Api extends RpcApi = AnyApi> {
  readonly id: string;
  readonly #hub: TopicHub;
  readonly #users: UserRegistry;

  /** @internal */
  constructor(hub: TopicHub, id: string | number) {
    this.#users = hub.requireUsers('rpc.user()');
    this.#hub = hub;
    this.id = toUserId('id', id);
  }

  /** Reaches a client's method of that name, or else its listeners. A user who is offline gets nothing. */
  notify<Name extends NameIn<Api['events']>>(
    name: Name,
    ...data: Arguments<Api['events'][Name]>
  ): void;
  notify<Name extends NameIn<Api['clientMethods']>>(
    name: Name,
    ...params: Arguments<ParamsOf<Api['clientMethods'][Name]>>
  ): void;
  notify(name: string, params?: unknown): void {
    this.#users.notify(this.id, name, params);
  }

  /** Closes the connections. Those clients do not connect again by themselves. */
  disconnect(): Promise<void> {
    return this.#hub.remove({ user: this.id });
  }
}

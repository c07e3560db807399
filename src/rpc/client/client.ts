import type { ReconnectingCloseEvent } from '../../client/events.js';
import type { CodedError } from '../../util/coded-error.js';
import type { AnyApi, MessageOf, NameIn, PresenceOf, RpcApi, TopicsOf } from '../api.js';
import { unsupported } from '../errors.js';
import { checkName } from '../options.js';
import type { LogoutReason } from '../wire/messages.js';
import { ClientChannel } from './channel.js';
import { JoinedTopic } from './joined-topic.js';
import type { SessionManager } from './session-manager.js';
import type { JoinOptions } from './topic-view.js';

interface ClientEvents {
  /** Once for each connection, when it has logged in and subscribed again. */
  open: [];
  close: [event: ReconnectingCloseEvent];
  /**
   * The server has ended the login, and it was not renewed. For a channel's login, the channel's
   * name follows. Without a listener, it is an `error`.
   */
  logout: [reason: LogoutReason, channel?: string];
  /** Without a listener, nothing is thrown. */
  error: [error: CodedError];
  /** A handler or a listener has thrown. Without a listener, it goes to the console. */
  handlerError: [error: unknown, origin: { peer: unknown; name: string | undefined }];
}

const OWN_EVENTS: readonly string[] = [
  'open',
  'close',
  'logout',
  'error',
  'handlerError',
] satisfies (keyof ClientEvents)[];

type Listener<Name extends keyof ClientEvents> = (...args: ClientEvents[Name]) => unknown;

/** All of RpcClient but the choice of its platform. */
export class BaseClient<Api extends RpcApi, Stream> extends ClientChannel<Api, Stream> {
  readonly #sessions: SessionManager;
  readonly #warnedOf = new Set<string>();

  /** @internal */
  constructor(sessions: SessionManager) {
    super(sessions, undefined);
    this.#sessions = sessions;
  }

  /** Whether a call would be sent at once. */
  get connected(): boolean {
    return this.#sessions.ready !== undefined;
  }

  /** A channel of the same connection, in a dialect that has them. */
  of<Other extends RpcApi = AnyApi>(name: string): ClientChannel<Other, Stream> {
    const { settings, endpoints } = this.#sessions;
    checkName(name);
    if (!settings.dialect.channels) {
      throw unsupported(settings.dialect.name, "channels: connect to the namespace's path");
    }
    const channel = name === '/' ? undefined : name;
    const known = endpoints.get(channel)?.peer as ClientChannel<Other, Stream> | undefined;
    return known ?? new ClientChannel(this.#sessions, channel);
  }

  /** Joins a topic, on this connection and all later ones. Add its listeners before any `await`. */
  join<Kind extends NameIn<TopicsOf<Api>>>(
    kind: Kind,
    id: string,
    options: JoinOptions = {},
  ): JoinedTopic<MessageOf<TopicsOf<Api>[Kind]>, PresenceOf<TopicsOf<Api>[Kind]>> {
    const sessions = this.#sessions;
    const view = sessions.topics.join({ kind, id }, options, (error, event) =>
      sessions.report(error, this, event),
    );
    sessions.requireHeartbeat();
    return new JoinedTopic(view);
  }

  /** Starts a client that is closed, or cuts short the wait for the next attempt. */
  connect(): void {
    this.#sessions.connect();
  }

  /** Fails all calls and streams, and stops until `connect()`. */
  close(code?: number, reason?: string): void {
    this.#sessions.close(code, reason);
  }

  /** Hears the client's own events. Those of the server go to `listen`. */
  on<Name extends keyof ClientEvents>(name: Name, listener: Listener<Name>): this {
    return this.#add(name, listener, false);
  }

  once<Name extends keyof ClientEvents>(name: Name, listener: Listener<Name>): this {
    return this.#add(name, listener, true);
  }

  off<Name extends keyof ClientEvents>(name: Name, listener: Listener<Name>): this {
    this.#sessions.listeners.remove(name, listener);
    return this;
  }

  /** `off`, by the name that `once` of `node:events` looks for. */
  removeListener<Name extends keyof ClientEvents>(name: Name, listener: Listener<Name>): this {
    return this.off(name, listener);
  }

  #add<Name extends keyof ClientEvents>(name: Name, listener: Listener<Name>, once: boolean): this {
    this.#sessions.listeners.add(name, listener, once);
    if (OWN_EVENTS.includes(name) || this.#warnedOf.has(name)) return this;
    this.#warnedOf.add(name);
    console.warn(
      `fleetws: an RpcClient never emits "${name}", only ${OWN_EVENTS.join(', ')}. ` +
        `To hear a server's event, use client.listen("${name}", listener).`,
    );
    return this;
  }
}

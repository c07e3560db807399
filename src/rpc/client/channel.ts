import type {
  CallOptions,
  HandlerOptions,
  LoginOf,
  MethodHandler,
  MethodOptions,
  NameIn,
  ParamsOf,
  ResultOf,
  RpcApi,
  StreamHandler,
} from '../api.js';
import { unsupported } from '../errors.js';
import { checkCount, checkName } from '../options.js';
import { Caller } from '../peer/caller.js';
import { HandlerTable } from '../peer/handlers.js';
import type { SessionSettings } from '../peer/owner.js';
import type { ChannelName } from '../wire/messages.js';
import { Listeners } from './listeners.js';
import { RestorableState } from './restorable-state.js';
import type { ClientEndpoint, SessionManager } from './session-manager.js';

/** A client's side of a namespace or channel. */
export class ClientChannel<Api extends RpcApi, Stream> extends Caller<
  Api['methods'],
  Api['streams'],
  Stream
> {
  readonly #settings: SessionSettings;
  readonly #endpoint: ClientEndpoint;
  readonly #listeners = new Listeners();

  /** @internal */
  constructor(sessions: SessionManager, channel: ChannelName) {
    super(sessions, channel);
    this.#settings = sessions.settings;
    const state = new RestorableState(sessions, channel);
    this.#endpoint = {
      methods: new HandlerTable(),
      streams: new HandlerTable(),
      authenticated: true,
      peer: this,
      state,
      onEvent: (name, data) => {
        const isBuiltIn = name.startsWith('rpc.');
        if (isBuiltIn && (sessions.onBuiltInEvent(name, data) || state.login.onNotice(name, data)))
          return;
        this.#listeners.emit(name, [data], (error) => sessions.report(error, this, name));
      },
    };
    sessions.endpoints.set(channel, this.#endpoint);
  }

  /** Offers the server a method. */
  register<
    Name extends NameIn<Api['clientMethods']>,
    Params extends ParamsOf<Api['clientMethods'][Name]> = ParamsOf<Api['clientMethods'][Name]>,
  >(
    name: Name,
    handler: MethodHandler<NoInfer<Params>, ResultOf<Api['clientMethods'][Name]>, this>,
    options?: Omit<MethodOptions<Params>, 'protected'>,
  ): void {
    this.#endpoint.methods.register(name, handler, options);
  }

  /** Accepts the server's streams of this name. A handler that throws or rejects resets its stream. */
  registerStream<
    Name extends NameIn<Api['clientStreams']>,
    Args extends Api['clientStreams'][Name] = Api['clientStreams'][Name],
  >(
    name: Name,
    handler: StreamHandler<Stream, NoInfer<Args>, this>,
    options?: Omit<HandlerOptions<Args>, 'protected'>,
  ): void {
    const { dialect } = this.#settings;
    if (!dialect.streams) throw unsupported(dialect.name, 'streams');
    this.#endpoint.streams.register(name, handler, options);
  }

  /** Hears an event, whether subscribed to or broadcast. Returns a function that stops that. */
  listen<Name extends NameIn<Api['events']>>(
    name: Name,
    listener: (data: Api['events'][Name]) => unknown,
  ): () => void {
    this.#listeners.add(name, listener);
    return () => this.#listeners.remove(name, listener);
  }

  /** Asks for an event, on this connection and all later ones. `listen` hears it. */
  async subscribe(name: NameIn<Api['events']>, options?: CallOptions): Promise<void> {
    this.#checkSubscription(name);
    await this.#endpoint.state.subscribe(name, options);
  }

  async unsubscribe(name: NameIn<Api['events']>, options?: CallOptions): Promise<void> {
    this.#checkSubscription(name);
    await this.#endpoint.state.unsubscribe(name, options);
  }

  /**
   * Logs in, on this connection and all later ones. A function is asked for fresh credentials for
   * each of those, and before the login expires.
   */
  login(credentials: LoginOf<Api>, options?: CallOptions): Promise<void> {
    return this.#endpoint.state.login.login(credentials, options);
  }

  /** Also ends protected subscriptions and streams, and leaves the worker pool. */
  logout(options?: CallOptions): Promise<void> {
    return this.#endpoint.state.logout(options);
  }

  /** Becomes a worker of the namespace's pool, on this connection and all later ones. */
  async joinPool(options: CallOptions & { concurrency?: number | undefined } = {}): Promise<void> {
    const { concurrency = this.#settings.maxCalls } = options;
    await this.#endpoint.state.joinPool(checkCount('concurrency', concurrency, 1), options);
  }

  #checkSubscription(name: string): void {
    const { dialect } = this.#settings;
    checkName(name);
    if (!dialect.subscriptions) {
      throw unsupported(dialect.name, 'subscriptions: every client gets every event');
    }
  }
}

// The types that carry one interface to both ends.

/** What an application's interface may have. Methods are `name(params): result`. */
export interface RpcApi {
  /** What the server offers. */
  methods?: object;
  /** From the name of each event to its data. */
  events?: object;
  /** From the name of each stream that the server accepts to its arguments. */
  streams?: object;
  clientMethods?: object;
  clientStreams?: object;
  /** From each kind of topic to `{ message, presence }`: the data of its messages and of its members. */
  topics?: object;
  /** What `peer.identity` is. */
  identity?: unknown;
  /** The credentials, which `client.login` sends and `setAuth` gets. */
  login?: unknown;
}

// biome-ignore lint/suspicious/noExplicitAny: without an interface, nothing is checked
export type Unchecked = any;

export interface AnyApi {
  methods: Record<string, (params: Unchecked) => Unchecked>;
  events: Record<string, Unchecked>;
  streams: Record<string, Unchecked>;
  clientMethods: Record<string, (params: Unchecked) => Unchecked>;
  clientStreams: Record<string, Unchecked>;
  topics?: Record<string, { message: Unchecked; presence: Unchecked }>;
}

export type NameIn<Section> = keyof Section & string;
export type ParamsOf<Method> = Method extends (...args: infer Args) => unknown ? Args[0] : never;
export type ResultOf<Method> = Method extends (...args: never) => infer R ? Awaited<R> : never;

export type TopicsOf<Api extends RpcApi> = NonNullable<Api['topics']>;
export type MessageOf<Topic> = Topic extends { message: infer Data } ? Data : unknown;
export type PresenceOf<Topic> = Topic extends { presence: infer Info } ? Info : unknown;

/**
 * `Then` if the interface says what `Member` is. Take its `type`: code that is generic in `Api` can
 * use a member of an unresolved conditional type, but can do nothing with that type itself.
 */
type IfDeclared<Member, Then, Otherwise> = unknown extends Member
  ? { type: Otherwise }
  : { type: Then };

type Given<Credentials> = Credentials | (() => Credentials | PromiseLike<Credentials>);

export type IdentityOf<Api extends RpcApi> = IfDeclared<
  Api['identity'],
  Api['identity'],
  Unchecked
>['type'];
export type CredentialsOf<Api extends RpcApi> = IfDeclared<
  Api['login'],
  NonNullable<Api['login']>,
  Unchecked
>['type'];
/** The credentials, or a function that gives them. */
export type LoginOf<Api extends RpcApi> = IfDeclared<
  Api['login'],
  Given<NonNullable<Api['login']>>,
  Given<object>
>['type'];

/** A value, which may be left out if `undefined` would do, and what follows it. */
export type Arguments<Value, Rest extends unknown[] = []> = undefined extends Value
  ? [value?: Value, ...rest: Rest]
  : [value: Value, ...rest: Rest];

export interface CallOptions {
  /** Milliseconds, with any wait for a connection; 0 for no limit. */
  timeout?: number | undefined;
  signal?: AbortSignal | undefined;
  /** For a client's `call`: sends it again, with the same `key`, if its connection is lost. */
  retry?: boolean | undefined;
}

export interface RpcContext<Peer> {
  readonly peer: Peer;
  /** Aborts when the caller gives up, or the connection closes. */
  readonly signal: AbortSignal;
  /** Set for a call with `retry`. It is the same each time that this user sends that call. */
  readonly key?: string | undefined;
}

interface Issue {
  readonly message: string;
  readonly path?: ReadonlyArray<PropertyKey | { readonly key: PropertyKey }> | undefined;
}

export type ValidationResult<Output> =
  | { readonly value: Output; readonly issues?: undefined }
  | { readonly issues: ReadonlyArray<Issue> };

/** As much of Standard Schema, version 1, as is needed. */
export interface Schema<Output> {
  readonly '~standard': {
    readonly validate: (
      value: unknown,
    ) => ValidationResult<Output> | Promise<ValidationResult<Output>>;
  };
}

export interface HandlerOptions<Params> {
  /** A Standard Schema validator. The handler gets its output. */
  params?: Schema<Params> | undefined;
  /** Only for peers that have logged in. */
  protected?: boolean | undefined;
}

export interface MethodOptions<Params> extends HandlerOptions<Params> {
  /** A peer's calls of all such methods run one at a time, in the order of their arrival. */
  ordered?: boolean | undefined;
}

export type MethodHandler<Params, Result, Peer> = (
  params: Params,
  context: RpcContext<Peer>,
) => Result | PromiseLike<Result>;

export type StreamHandler<Stream, Args, Peer> = (
  stream: Stream,
  args: Args,
  context: RpcContext<Peer>,
) => unknown;

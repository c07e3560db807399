// The messages that peers exchange, and the contract of a dialect, which gives them a wire format.
import type { RpcError } from '../errors.js';
import type { Wire } from './link.js';
import type { NumberLiteral } from './number-literal.js';
import type { Serializer } from './serializer.js';

/** The methods that the library itself calls and answers. A dialect may spell them its own way. */
export const BUILT_IN = {
  login: 'rpc.login',
  logout: 'rpc.logout',
  subscribe: 'rpc.on',
  unsubscribe: 'rpc.off',
  cancel: 'rpc.cancel',
  openStream: 'rpc.stream',
  joinPool: 'rpc.worker',
  listMethods: '__listMethods',
} as const;

/** A `bigint` comes only from a codec. */
export type Id = string | number | bigint | NumberLiteral | null;

/** `undefined` is the connection's own namespace. */
export type Channel = string | undefined;

export interface Call {
  readonly kind: 'call';
  /** A notification has none. */
  readonly id: Id | undefined;
  readonly channel: Channel;
  readonly name: string;
  readonly params: unknown;
}

export type Reply =
  | { readonly kind: 'result'; readonly id: Id; readonly result: unknown }
  | { readonly kind: 'failure'; readonly id: Id; readonly error: RpcError };

/** A dialect that writes events like notifications decodes them as such. */
export interface EventMessage {
  readonly kind: 'event';
  readonly channel: Channel;
  readonly name: string;
  readonly params: unknown;
}

export type Envelope = Call | Reply | EventMessage;

/** A stream is opened by a call of `BUILT_IN.openStream`, and goes on with these. */
export type StreamMessage = { readonly kind: 'stream'; readonly stream: number } & (
  | { readonly action: 'data'; readonly bytes: Uint8Array }
  | { readonly action: 'end' }
  | { readonly action: 'reset'; readonly error: RpcError }
  | { readonly action: 'credit'; readonly amount: number }
);

/** Bad input that is to be answered with `error`. */
export interface Invalid {
  readonly kind: 'invalid';
  readonly id: Id;
  readonly error: RpcError;
}

/** A piece of a stream that could not be read, and without which the stream must not go on. */
export interface Gap {
  readonly kind: 'gap';
  readonly stream: number;
  readonly error: RpcError;
}

export type Inbound = Envelope | StreamMessage | Invalid | Gap;

export interface StreamFormat {
  /** Without it, no credit is sent or awaited, and a reader that falls behind pauses the link. */
  readonly flowControl: boolean;
  encode(message: StreamMessage): Wire;
}

/** A wire format. It keeps no state, so one serves all connections of a server. */
export interface Dialect {
  readonly name: string;
  /** Whether messages name a channel. If not, the URL's path chooses a namespace. */
  readonly channels: boolean;
  /** If not, every peer counts as subscribed to every event. */
  readonly subscriptions: boolean;
  readonly streams?: StreamFormat;
  /** The built-in methods that a client cannot call, and that a server must not count on. */
  readonly lacks?: readonly string[];
  /** The built-in methods that are sent as notifications, and taken to succeed. */
  readonly unanswered?: readonly string[];
  /** Throws if the message cannot be expressed. */
  encode(message: Envelope): Wire;
  /** Makes a batch of encoded messages. */
  join?(messages: Wire[]): Wire;
  /** Gives an array for a batch, and nothing for what is to be ignored. It must not throw. */
  decode(data: Wire): Inbound | Inbound[] | undefined;
}

export type DialectFactory = (context: {
  serializer: Serializer;
  isServer: boolean;
  maxBatch: number;
  maxMessageSize: number;
}) => Dialect;

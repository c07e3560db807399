// The messages that peers exchange, whatever their dialect.
import type { RpcError } from '../errors.js';
import type { NumberLiteral } from './number-literal.js';

/** The methods that the library itself calls and answers. A dialect may spell them its own way. */
export const BUILT_IN = {
  login: 'rpc.login',
  renew: 'rpc.renew',
  logout: 'rpc.logout',
  subscribe: 'rpc.on',
  unsubscribe: 'rpc.off',
  cancel: 'rpc.cancel',
  openStream: 'rpc.stream',
  join: 'rpc.join',
  leave: 'rpc.leave',
  joinPool: 'rpc.worker',
  listMethods: '__listMethods',
} as const;

/**
 * The notifications that a server sends about a login. docs/reference/rpc-wire.md describes them.
 */
export const LOGIN_NOTICE = { expires: 'rpc.expires', ended: 'rpc.loggedOut' } as const;

/** The time ran out, `setAuthenticated(false)` was called, or `setAuth` did not accept it again. */
export type LogoutReason = 'expired' | 'revoked' | 'refused';

/** A `bigint` comes only from a codec. */
export type Id = string | number | bigint | NumberLiteral | null;

/** `undefined` is the connection's own namespace. */
export type ChannelName = string | undefined;

export interface Call {
  readonly kind: 'call';
  /** A notification has none. */
  readonly id: Id | undefined;
  readonly channel: ChannelName;
  readonly name: string;
  readonly params: unknown;
  /** The same each time that a call is sent again. */
  readonly key?: string | undefined;
}

export type Reply =
  | { readonly kind: 'result'; readonly id: Id; readonly result: unknown }
  | { readonly kind: 'failure'; readonly id: Id; readonly error: RpcError };

/** A dialect that writes events like notifications decodes them as such. */
export interface EventMessage {
  readonly kind: 'event';
  readonly channel: ChannelName;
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

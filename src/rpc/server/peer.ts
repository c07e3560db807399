import { randomUUID } from 'node:crypto';
import type { Duplex } from 'node:stream';
import type { WebSocket } from '../../socket/websocket.js';
import { checkOption } from '../../util/coded-error.js';
import type { AnyApi, IdentityOf, RpcApi, Unchecked } from '../api.js';
import { Caller } from '../peer/caller.js';
import { CloseCode } from '../peer/session.js';
import type { Membership } from './membership.js';

/** A client, as one namespace or channel of the server sees it. */
export class RpcPeer<Api extends RpcApi = AnyApi> extends Caller<
  Api['clientMethods'],
  Api['clientStreams'],
  Duplex
> {
  /** What the server's `authenticate` returned. A login may put something else here. */
  identity: IdentityOf<Api>;
  readonly #membership: Membership;
  #id: string | undefined;

  /** @internal */
  constructor(membership: Membership, identity: unknown) {
    super(membership, membership.namespace.channel);
    this.#membership = membership;
    this.identity = identity as IdentityOf<Api>;
  }

  /** @internal */
  static membershipOf(peer: RpcPeer<Unchecked>): Membership {
    return peer.#membership;
  }

  /** Random, and chosen by the server. */
  get id(): string {
    this.#id ??= randomUUID();
    return this.#id;
  }

  /** The connection, if it is a WebSocket. */
  get socket(): WebSocket | undefined {
    return this.#membership.link.socket;
  }

  get authenticated(): boolean {
    return this.#membership.authenticated;
  }

  /** Logs the peer in without asking, or out, which ends its protected subscriptions and streams. */
  setAuthenticated(authenticated: boolean): void {
    checkOption('authenticated', 'a boolean', typeof authenticated === 'boolean');
    if (authenticated) this.#membership.login.grant();
    else this.#membership.login.end('revoked');
  }

  /**
   * Ends the login at a time, in milliseconds since 1970, unless the client has renewed it by then.
   * Within `setAuth`, it is about the login that is being checked.
   */
  expireLoginAt(time: number | Date): void {
    const at = time instanceof Date ? time.getTime() : time;
    const isValid = typeof at === 'number' && !Number.isNaN(at);
    checkOption('time', 'a Date, or a number of milliseconds since 1970', isValid);
    this.#membership.login.expireAt(at);
  }

  /** Asks `presence(peer)` again for each topic that it has joined, and throws what that throws. */
  refreshPresence(): void {
    this.#membership.identify();
    this.#membership.topics?.refreshPresence();
  }

  /** Closes the connection. A channel's peer only leaves that channel. */
  close(code: number = CloseCode.Normal, reason = ''): void {
    this.#membership.close(code, reason);
  }
}

// The one way by which the optional layers reach what a server does not make public.

import type { ServerResponse } from 'node:http';
import type { SharedMessage } from '../socket/outbound/shared-message.js';
import type { WebSocket } from '../socket/websocket.js';
import type { StoreClient } from '../store/store.js';
import { withCode } from '../util/errors.js';
import type { Admission } from './admission.js';
import type { ConnectionRegistry } from './connection-registry.js';
import type { HandshakeDeadlines } from './deadlines.js';
import type { Drainer } from './shutdown.js';

/** Copies of fleetws in one process share these keys. A change to either interface needs a new number. */
export const kInternals: unique symbol = Symbol.for('fleetws.server.1');
export const kBroker: unique symbol = Symbol.for('fleetws.broker.1');

/** What a built-in adapter has under `kBroker`, beyond what every adapter does. */
export interface Broker {
  /** Whether it can publish, and hears the other servers' broadcasts. */
  isConnected(): boolean;
  /**
   * Resolves when a subscription that is on its way holds, or has failed and been reported. Gives
   * nothing if there is no such subscription, or the way to the other servers is known to be down.
   */
  whenSubscribed(room: string): Promise<void> | undefined;
  /** Stays subscribed to a room, with or without members, until the result is called. */
  keepSubscribed(room: string): () => void;
  /** Gives nothing if it cannot keep topics. */
  openStore(): StoreClient | undefined;
}

export interface ServerInternals {
  readonly admission: Admission;
  readonly deadlines: HandshakeDeadlines;
  readonly registry: ConnectionRegistry;
  readonly broker: Broker | undefined;
  /** The layers through which a shutdown passes the server's sockets. */
  readonly drainers: Set<Drainer>;
  isRunning(): boolean;
  /** Has the server wait for a plain request as for a connection, when it closes or shuts down. */
  track(response: ServerResponse): void;
  /** A message that is framed once, for any number of calls of `sendShared`. */
  share(payload: Buffer, isBinary: boolean): SharedMessage;
  /** False if the peer reads too slowly for it. */
  sendShared(socket: WebSocket, message: SharedMessage, latest?: string): boolean;
}

/** Nothing for a server of another release, of which only the public members can be used. */
export function internalsOf(server: object): ServerInternals | undefined {
  return (server as { [kInternals]?: ServerInternals })[kInternals];
}

/** For what cannot be done without. */
export function requireInternals(server: object, feature: string): ServerInternals {
  const internals = internalsOf(server);
  if (internals) return internals;
  throw withCode(
    new Error(`${feature} need a Server of the same release of fleetws`),
    'FLEETWS_ERR_UNAVAILABLE',
  );
}

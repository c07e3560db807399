import type { Unchecked } from '../api.js';
import type { ClientPlatform } from './session-manager.js';

type Platform = ClientPlatform<Unchecked, unknown>;

declare const brand: unique symbol;

/** A way to reach a server other than by WebSocket, such as `tcpTransport` of `fleetws/gateway`. */
export interface RpcTransport {
  /** It exists only as a type, so that no object of the application's passes for a transport. */
  readonly [brand]: true;
  /** @internal */
  readonly reconnector: Platform['reconnector'];
  /** @internal */
  readonly link: Platform['link'];
}

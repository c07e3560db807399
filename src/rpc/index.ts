import type { Duplex } from 'node:stream';
import { ReconnectingWebSocket } from '../client/index.js';
import type { NodeOptions } from '../client/node-options.js';
import { objectOrEmpty, type ReadableProtocols, type UrlSource } from '../client/options.js';
import type { WebSocket } from '../socket/websocket.js';
import { checkOption } from '../util/coded-error.js';
import type { AnyApi, RpcApi } from './api.js';
import { BaseClient } from './client/client.js';
import { type ClientPlatform, SessionManager } from './client/session-manager.js';
import type { RpcTransport } from './client/transport.js';
import type { PeerOptions } from './options.js';
import { SocketLink } from './socket-link.js';
import { toDuplex } from './streams/duplex.js';

export { RpcError } from './errors.js';
export type { RpcNamespace } from './server/namespace.js';
export type { RpcPeer } from './server/peer.js';
export { RpcServer, type RpcServerOptions } from './server/server.js';
export { WorkerPool, type WorkerPoolOptions } from './server/worker-pool.js';
export type { TopicOptions } from './topics/options.js';
export {
  createPublisher,
  type RpcPublisher,
  type RpcPublisherOptions,
} from './topics/publisher.js';
export type { RpcTopics } from './topics/topic.js';
export type { RpcUser } from './topics/user.js';
export type * from './types.js';

/** Whatever is not about RPC goes to the ReconnectingWebSocket. */
export type RpcClientOptions = PeerOptions &
  ReadableProtocols &
  Omit<NodeOptions, 'prepare' | 'slowConsumer' | 'timeout'> & {
    /** Takes the place of WebSocket. */
    transport?: RpcTransport | undefined;
  };

const NODE: ClientPlatform<WebSocket, Duplex> = {
  pings: true,
  reconnector: (url, options) =>
    new ReconnectingWebSocket(url, { ...options, slowConsumer: 'close' }),
  link: (socket) => new SocketLink(socket, false),
  wrapStream: toDuplex,
};

/** Calls a server, hears its events, and connects again when the connection is lost. */
export class RpcClient<Api extends RpcApi = AnyApi> extends BaseClient<Api, Duplex> {
  constructor(url: UrlSource, options: RpcClientOptions = {}) {
    const { transport, ...rest } = objectOrEmpty('options', options);
    const usable = transport === undefined || typeof transport?.link === 'function';
    checkOption('transport', 'a transport, such as tcpTransport({ framing })', usable);
    super(
      new SessionManager(transport ? { ...NODE, ...transport, pings: false } : NODE, url, rest),
    );
  }
}

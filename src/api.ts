// What `fleetws` exports besides the WebSocket class, whose namespace repeats these names: see
// scripts/declare-namespace.js. That can only alias those exported without the `type` modifier.
import { engine as chosenEngine } from './engine/index.js';

export { AddressInfo } from 'node:net';
export { extension, subprotocol } from './compat/headers.js';
export { PerMessageDeflate } from './compat/permessage-deflate.js';
export { Receiver } from './compat/receiver.js';
export { Sender } from './compat/sender.js';
export { createWebSocketStream } from './compat/stream.js';
export { Diagnosis, diagnose } from './diagnose.js';
export { PerMessageDeflateOptions } from './protocol/deflate-negotiation.js';
export { Adapter } from './server/adapter.js';
export { ConnectionLimits } from './server/connection-limits.js';
export { ServerStats } from './server/connection-registry.js';
export {
  ServerOptions,
  VerifyClientCallbackAsync,
  VerifyClientCallbackSync,
} from './server/options.js';
export { Origins } from './server/origins.js';
export { PublishOptions } from './server/publication.js';
export { Refusal } from './server/refusal.js';
export { Server, Server as WebSocketServer } from './server/server.js';
export { FromSocketOptions } from './socket/adopt.js';
export { CertMeta, ClientOptions, FinishRequestCallback } from './socket/dial/options.js';
export {
  CloseEvent,
  Data,
  ErrorEvent,
  Event,
  EventListenerOptions,
  MessageEvent,
  WebSocketEventMap,
} from './socket/event-target.js';
export { Extension } from './socket/extensions/extension.js';
export { RawData } from './socket/inbound/binary-type.js';
export { Message } from './socket/inbound/message-iterator.js';
export { RateLimit } from './socket/inbound/rate-limiter.js';
export { HeartbeatOptions, SlowConsumerAction } from './socket/options.js';
export { Sendable } from './socket/outbound/payload.js';
export { SendOptions } from './socket/websocket.js';

/** Whether the addon or its TypeScript twin parses, masks and compresses. */
export const engine: 'native' | 'fallback' = chosenEngine.name;

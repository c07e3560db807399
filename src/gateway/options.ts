import type { IncomingMessage, ServerResponse } from 'node:http';
import type { TlsOptions } from 'node:tls';
import type { AnyServer } from '../rpc/server/link-source.js';
import type { Origins } from '../server/origins.js';
import { invalidOption } from '../util/errors.js';
import { checkChoice, checkDelay, checkInteger, checkType } from '../util/validate.js';
import { HTTP_SNIFF_BYTES } from './detectors.js';
import { type FramingName, framingOf } from './framing/index.js';
import type { GatewayProtocol } from './sniffer.js';

type Next = (error?: unknown) => void;

/** docs/reference/gateway.md explains each option. Times are in milliseconds. */
export interface GatewayOptions {
  /** With it, every protocol is also accepted inside TLS. */
  tls?: TlsOptions | undefined;
  /** `false` turns away what is not HTTP, WebSocket, TLS or one of `protocols`. */
  raw?: boolean | undefined;
  /** Of raw connections. Default `'none'`. */
  framing?: FramingName | undefined;
  /** Gets the WebSocket connections. It must have been made with `noServer`. */
  server?: AnyServer | undefined;
  /** Gets every HTTP request first. `next()` leaves one to the gateway, as in Express. */
  onRequest?:
    | ((request: IncomingMessage, response: ServerResponse, next: Next) => void)
    | undefined;
  /** For WebSockets and HTTP messages. With `server`, that server's are used. */
  origins?: Origins | undefined;
  /** Asked in order, and before the gateway's own. */
  protocols?: readonly GatewayProtocol[] | undefined;
  /** Default 4 MiB. */
  maxMessageSize?: number | undefined;
  /** Unread bytes at which a connection is closed; 0 for no limit. Default 64 MiB. */
  maxBufferedAmount?: number | undefined;
  /** TCP connections of all kinds. No limit by default. */
  maxConnections?: number | undefined;
  /** The most that a detector is shown. Default 4,096. */
  maxSniffBytes?: number | undefined;
  /** The silence after which an undecided connection is raw. Default 1,000. */
  sniffTimeout?: number | undefined;
  /** For each of sniffing, a TLS handshake and HTTP headers. Default 10,000. */
  handshakeTimeout?: number | undefined;
  /** How long an HTTP message waits for its reply; 0 for no limit. Default 30,000. */
  replyTimeout?: number | undefined;
  /** How long a raw client that has finished sending waits for replies. Default 5,000. */
  halfCloseTimeout?: number | undefined;
  /** Drops a raw connection without traffic for this long. No limit by default. */
  idleTimeout?: number | undefined;
}

const MIB = 1024 * 1024;

export const DEFAULT_MAX_MESSAGE_SIZE = 4 * MIB;

function isProtocol(protocol: Partial<GatewayProtocol> | null): boolean {
  return typeof protocol?.detect === 'function' && typeof protocol.handle === 'function';
}

function checkOptions(options: GatewayOptions): void {
  checkType('options', options, 'object');
  const { server, origins, protocols = [] } = options;
  checkType('tls', options.tls, 'object');
  checkChoice('raw', options.raw, [true, false]);
  checkType('onRequest', options.onRequest, 'function');
  if (server !== undefined && !server?.options?.noServer) {
    throw invalidOption('server', 'a Server with "noServer"', server);
  }
  if (server && origins !== undefined) {
    throw invalidOption('origins', 'given to "server" if there is one', origins);
  }
  if (!Array.isArray(protocols) || !protocols.every(isProtocol)) {
    throw invalidOption('protocols', 'a list of objects with detect and handle', protocols);
  }
  checkInteger('maxMessageSize', options.maxMessageSize, 1);
  checkInteger('maxBufferedAmount', options.maxBufferedAmount, 0);
  checkInteger('maxConnections', options.maxConnections, 1);
  checkInteger('maxSniffBytes', options.maxSniffBytes, HTTP_SNIFF_BYTES);
  checkDelay('sniffTimeout', options.sniffTimeout, 1);
  checkDelay('handshakeTimeout', options.handshakeTimeout, 1);
  checkDelay('replyTimeout', options.replyTimeout, 0);
  checkDelay('halfCloseTimeout', options.halfCloseTimeout, 0);
  checkDelay('idleTimeout', options.idleTimeout, 0);
}

/** The options with their defaults. Throws if one is wrong. */
export function resolveSettings(options: GatewayOptions) {
  checkOptions(options);
  const { raw = true, framing = 'none', handshakeTimeout = 10_000 } = options;
  return {
    raw,
    framingName: framing,
    framing: framingOf(framing),
    origins: options.server ? options.server.options.origins : options.origins,
    maxMessageSize: options.maxMessageSize ?? DEFAULT_MAX_MESSAGE_SIZE,
    maxBufferedAmount: options.maxBufferedAmount ?? 64 * MIB,
    maxSniffBytes: options.maxSniffBytes ?? 4096,
    // Without raw connections, there is no reason to hurry a silent client.
    sniffTimeout: raw ? (options.sniffTimeout ?? 1000) : handshakeTimeout,
    handshakeTimeout,
    replyTimeout: options.replyTimeout ?? 30_000,
    halfCloseTimeout: options.halfCloseTimeout ?? 5000,
    idleTimeout: options.idleTimeout ?? 0,
  };
}

export type Settings = Readonly<ReturnType<typeof resolveSettings>>;

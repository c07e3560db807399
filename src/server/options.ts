import type * as http from 'node:http';
import type * as http2 from 'node:http2';
import type * as https from 'node:https';
import { isToken } from '../protocol/header-lists.js';
import { checkRateLimit, type RateLimit } from '../socket/inbound/rate-limiter.js';
import {
  checkSocketOptions,
  DEFAULT_MAX_BUFFERED_AMOUNT,
  SOCKET_DEFAULTS,
  type SocketOptions,
} from '../socket/options.js';
import { defaultSendMemory } from '../socket/outbound/send-budget.js';
import { WebSocket } from '../socket/websocket.js';
import { checkIoThreads } from '../transport/thread-count.js';
import { invalidOption } from '../util/errors.js';
import { checkChoice, checkDelay, checkInteger, checkKeys, checkType } from '../util/validate.js';
import type { Adapter } from './adapter.js';
import type { ConnectionLimits } from './connection-limits.js';
import { warnOfForeignOptions, warnOfIgnored } from './ignored-options.js';
import type { Origins } from './origins.js';
import type { Refusal } from './refusal.js';

export interface ClientInfo<Request> {
  origin: string;
  secure: boolean;
  req: Request;
}

export type VerifyClientCallbackSync<Request extends http.IncomingMessage = http.IncomingMessage> =
  (info: ClientInfo<Request>) => boolean;

export type VerifyClientCallbackAsync<Request extends http.IncomingMessage = http.IncomingMessage> =
  (
    info: ClientInfo<Request>,
    callback: (
      accept: boolean,
      status?: number,
      message?: string,
      headers?: http.OutgoingHttpHeaders,
    ) => void,
  ) => void;

type Verdict<Identity> = Identity | Refusal | false | null | undefined;

/** docs/reference/api.md explains each option. */
export interface ServerOptions<
  Socket extends typeof WebSocket = typeof WebSocket,
  Request extends typeof http.IncomingMessage = typeof http.IncomingMessage,
  Identity = unknown,
> extends SocketOptions {
  /** Exactly one of `port`, `server` and `noServer` must be given. */
  port?: number | undefined;
  server?: http.Server<Request> | https.Server<Request> | undefined;
  noServer?: boolean | undefined;
  host?: string | undefined;
  backlog?: number | undefined;
  path?: string | undefined;
  clientTracking?: boolean | undefined;
  verifyClient?:
    | VerifyClientCallbackAsync<InstanceType<Request>>
    | VerifyClientCallbackSync<InstanceType<Request>>
    | undefined;
  handleProtocols?: (protocols: Set<string>, request: InstanceType<Request>) => string | false;
  WebSocket?: Socket | undefined;
  /** Makes the server's own port speak `wss://`. */
  tls?: https.ServerOptions | undefined;
  /** Serves plain HTTP on the server's own port. By default, that is answered with 426. */
  onRequest?: http.RequestListener | undefined;
  /** Lets several processes or threads listen on the same port. */
  reusePort?: boolean | undefined;
  /** The most bytes that a request's headers may take on the server's own port. */
  maxHeaderSize?: number | undefined;
  /** Milliseconds until the upgrade must be done; 0 for no limit. */
  handshakeTimeout?: number | undefined;
  origins?: Origins | undefined;
  /** A truthy result admits the client, and is the third argument of `connection`. */
  authenticate?:
    | ((request: InstanceType<Request>) => Verdict<Identity> | Promise<Verdict<Identity>>)
    | undefined;
  maxConnections?: number | ConnectionLimits | undefined;
  /** Addresses, CIDR ranges and `'unix'`, whose `addressHeader` or PROXY header is believed. */
  trustedProxies?: readonly string[] | undefined;
  /** The header in which `trustedProxies` name the client. Default `'x-forwarded-for'`. */
  addressHeader?: string | undefined;
  /** On the server's own port, `trustedProxies` begin each connection with a PROXY header. */
  proxyProtocol?: boolean | undefined;
  rateLimit?: RateLimit | undefined;
  /** Bytes that all unfinished incoming messages may hold together; 0 for no limit. */
  maxReceiveMemory?: number | undefined;
  /** Bytes that may wait for all peers together; 0 for no limit. */
  maxSendMemory?: number | undefined;
  /** Milliseconds that a message may wait, in each direction, to be handled with others. */
  batchWindow?: number | undefined;
  /** The most threads that may read and write beside the event loop; 0 for none. Default `'auto'`. */
  ioThreads?: number | 'auto' | undefined;
  adapter?: Adapter | undefined;
}

/** For a server on `node:http2`. Its requests are Node's stand-ins for an `IncomingMessage`. */
export type Http2ServerOptions<
  Socket extends typeof WebSocket,
  Request extends typeof http.IncomingMessage,
  Identity,
> = Omit<ServerOptions<Socket, Request, Identity>, 'server'> & {
  server: http2.Http2Server | http2.Http2SecureServer;
};

const ADAPTER_METHODS = ['open', 'publish', 'subscribe', 'unsubscribe', 'close'] as const;
const MAX_BATCH_WINDOW = 1000;
const MIB = 1024 * 1024;
const DEFAULT_HANDSHAKE_TIMEOUT = 10_000;

const DEFAULTS = {
  ...SOCKET_DEFAULTS,
  perMessageDeflate: false,
  clientTracking: true,
  noServer: false,
  handleProtocols: null,
  verifyClient: null,
  backlog: null,
  server: null,
  host: null,
  path: null,
  port: null,
  WebSocket,
};

function checkConnectionLimits(limits: number | ConnectionLimits | undefined): void {
  if (typeof limits !== 'object') {
    checkInteger('maxConnections', limits, 0);
    return;
  }
  checkKeys('maxConnections', limits, ['total', 'perAddress']);
  checkInteger('maxConnections.total', limits.total, 0);
  checkInteger('maxConnections.perAddress', limits.perAddress, 0);
}

function checkAddressHeader({ addressHeader: name, trustedProxies }: ServerOptions): void {
  if (name === undefined) return;
  // That header has a syntax of its own, in which no address would ever be found.
  if (typeof name !== 'string' || !isToken(name) || /^forwarded$/i.test(name)) {
    throw invalidOption('addressHeader', 'the name of a header that holds plain addresses', name);
  }
  if (trustedProxies?.length) return;
  throw invalidOption('trustedProxies', 'given with "addressHeader"', trustedProxies);
}

function checkPortOptions(options: ServerOptions): void {
  checkChoice('reusePort', options.reusePort, [true, false]);
  checkInteger('maxHeaderSize', options.maxHeaderSize, 1);
  checkChoice('proxyProtocol', options.proxyProtocol, [true, false]);
  if (options.proxyProtocol && !options.trustedProxies?.length) {
    throw invalidOption('trustedProxies', 'given with "proxyProtocol"', options.trustedProxies);
  }
}

function checkPortOptionsAbsent(options: ServerOptions): void {
  for (const name of ['tls', 'onRequest'] as const) {
    if (!options[name]) continue;
    throw invalidOption(name, 'left out unless "port" is given', typeof options[name]);
  }
  // The first release ignored these, whatever their values.
  for (const name of ['reusePort', 'maxHeaderSize', 'proxyProtocol'] as const) {
    if (options[name]) warnOfIgnored(name, ', because it needs "port"');
  }
}

function checkServerOptions(options: ServerOptions): void {
  const { port, server, noServer, maxConnections, adapter } = options;
  if ([port !== null && port !== undefined, server, noServer].filter(Boolean).length !== 1) {
    throw new TypeError(
      'One and only one of the "port", "server", or "noServer" options must be specified',
    );
  }
  checkSocketOptions(options);
  checkType('tls', options.tls, 'object');
  checkType('onRequest', options.onRequest, 'function');
  if (ownsPort(options)) checkPortOptions(options);
  else checkPortOptionsAbsent(options);
  checkDelay('handshakeTimeout', options.handshakeTimeout, 0);
  checkType('authenticate', options.authenticate, 'function');
  checkConnectionLimits(maxConnections);
  checkAddressHeader(options);
  checkInteger('batchWindow', options.batchWindow, 0);
  if ((options.batchWindow ?? 0) > MAX_BATCH_WINDOW) {
    throw invalidOption(
      'batchWindow',
      `at most ${MAX_BATCH_WINDOW} milliseconds`,
      options.batchWindow,
    );
  }
  checkIoThreads(options.ioThreads);
  checkRateLimit(options.rateLimit);
  checkInteger('maxReceiveMemory', options.maxReceiveMemory, 0);
  checkInteger('maxSendMemory', options.maxSendMemory, 0);
  if (
    adapter !== undefined &&
    ADAPTER_METHODS.some((name) => typeof adapter?.[name] !== 'function')
  ) {
    throw invalidOption('adapter', 'an adapter, such as redisAdapter({ url })', adapter);
  }
}

export function ownsPort({ server, noServer }: ServerOptions): boolean {
  return !server && !noServer;
}

/** The options with their defaults. Throws if one is wrong. */
export function resolveServerOptions(given: object | undefined): ServerOptions {
  const options = { ...DEFAULTS, ...given } as unknown as ServerOptions;
  checkServerOptions(options);
  warnOfForeignOptions(options);
  if (options.perMessageDeflate === true) options.perMessageDeflate = {};
  options.maxBufferedAmount ??= DEFAULT_MAX_BUFFERED_AMOUNT;
  options.maxReceiveMemory ??= 512 * MIB;
  options.maxSendMemory ??= options.maxBufferedAmount === 0 ? 0 : defaultSendMemory();
  options.handshakeTimeout ??=
    ownsPort(options) || options.authenticate ? DEFAULT_HANDSHAKE_TIMEOUT : 0;
  return options;
}

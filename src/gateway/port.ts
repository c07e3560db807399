import {
  createServer,
  type Server as HttpServer,
  IncomingMessage,
  type ServerResponse,
} from 'node:http';
import type { Socket } from 'node:net';
import { createServer as createTlsServer, type TlsOptions } from 'node:tls';
import { HandshakeDeadlines } from '../server/deadlines.js';
import { upgradeFilter } from '../transport/node/upgrade-filter.js';
import { watchTlsContext } from '../transport/tls-context.js';
import { detectHttp, detectTls } from './detectors.js';
import { unknownProtocol } from './errors.js';
import type { GatewayOptions, Settings } from './options.js';
import { type GatewayProtocol, Sniffer, type SniffListener } from './sniffer.js';

/** Raw connections have no heartbeat, so the kernel looks for peers that have vanished. */
export const KEEP_ALIVE = { keepAlive: true, keepAliveInitialDelay: 30_000, noDelay: true };

/** Node's default, which `headersTimeout` may not exceed. */
const REQUEST_TIMEOUT = 300_000;
const TIMEOUT_CHECK_INTERVAL = 1000;

/** Accepts TCP connections, and routes each to its protocol, through TLS if need be. */
export class Port {
  /** It is also what listens, since Node enforces HTTP time-outs only on a server that does. */
  readonly http: HttpServer;
  readonly #tcpSockets = new Set<Socket>();
  /** The connections that have made an HTTP request, with the last response until it is sent. */
  readonly #lastResponses = new Map<Socket, ServerResponse | undefined>();
  #draining = false;
  readonly #sniffer: Sniffer;
  readonly #tlsDeadlines: HandshakeDeadlines;
  readonly #plain: GatewayProtocol[];
  readonly #secure: GatewayProtocol[];

  constructor(
    { tls, protocols = [], maxConnections }: GatewayOptions,
    settings: Settings,
    private readonly listener: SniffListener,
  ) {
    const { handshakeTimeout } = settings;
    this.#sniffer = new Sniffer(settings, listener);
    this.#tlsDeadlines = new HandshakeDeadlines(handshakeTimeout);
    this.http = createServer({
      ...KEEP_ALIVE,
      ...upgradeFilter(IncomingMessage, { connectIsPlain: true }),
      headersTimeout: Math.min(Math.ceil(handshakeTimeout), REQUEST_TIMEOUT),
      connectionsCheckingInterval: TIMEOUT_CHECK_INTERVAL,
    });
    if (maxConnections) this.http.maxConnections = maxConnections;
    this.http.on('request', ({ socket }, response) => this.#track(socket, response));
    this.http.on('upgrade', ({ socket }) => this.#lastResponses.delete(socket));
    // `close` calls this. Node's own would cut off a response that has ended but is still queued.
    this.http.closeIdleConnections = () => {
      for (const [socket, response] of this.#lastResponses) if (!response) socket.destroy();
    };
    const [serveHttp] = this.http.listeners('connection');
    this.http.removeAllListeners('connection').on('connection', (socket) => this.#accept(socket));

    const common: GatewayProtocol[] = [
      ...protocols,
      {
        detect: detectHttp,
        handle: (socket) => serveHttp.call(this.http, socket),
      },
    ];
    const noTls: GatewayProtocol = {
      detect: detectTls,
      handle: (socket) =>
        this.#fail(unknownProtocol('A client began TLS, which is not served here'), socket),
    };
    this.#secure = [...common, noTls];
    this.#plain = [...common, tls ? this.#createTls(tls) : noTls];
  }

  get isDraining(): boolean {
    return this.#draining;
  }

  /** Drops the connections that have no protocol yet, and ends HTTP ones after their responses. */
  drain(): void {
    this.#draining = true;
    for (const response of this.#lastResponses.values())
      if (response) response.shouldKeepAlive = false;
    this.#tlsDeadlines.expireAll();
    this.#sniffer.dropAll();
  }

  dropAll(): void {
    for (const socket of this.#tcpSockets) socket.destroy();
  }

  #createTls(options: TlsOptions): GatewayProtocol {
    const server = createTlsServer(options, (socket) => {
      this.#tlsDeadlines.stop(socket);
      this.#sniffer.sniff(socket, this.#secure);
    });
    watchTlsContext(this.http, server);
    server.on('tlsClientError', (error, socket) => this.#fail(error, socket));
    return {
      detect: detectTls,
      handle: (socket) => {
        this.#tlsDeadlines.start(socket);
        server.emit('connection', socket);
      },
    };
  }

  #track(socket: Socket, response: ServerResponse): void {
    if (this.#draining) response.shouldKeepAlive = false;
    if (!this.#lastResponses.has(socket))
      socket.once('close', () => this.#lastResponses.delete(socket));
    this.#lastResponses.set(socket, response);
    response.once('close', () => {
      if (this.#lastResponses.get(socket) !== response) return;
      this.#lastResponses.set(socket, undefined);
      // Its headers may have promised keep-alive before the shutdown began.
      if (this.#draining) socket.destroySoon();
    });
  }

  #accept(socket: Socket): void {
    this.#tcpSockets.add(socket);
    socket.once('close', () => this.#tcpSockets.delete(socket));
    this.#sniffer.sniff(socket, this.#plain);
  }

  #fail(error: Error, socket: Socket): void {
    this.listener.onError(error, socket);
    socket.destroy();
  }
}

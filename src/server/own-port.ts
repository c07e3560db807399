import { channel } from 'node:diagnostics_channel';
import { EventEmitter } from 'node:events';
import http, { type IncomingMessage, type ServerResponse } from 'node:http';
import https from 'node:https';
import type { Duplex } from 'node:stream';
import type { SecureContextOptions } from 'node:tls';
import type { AcceptListener, Acceptor } from '../transport/accept/acceptor.js';
import type { BareSocket } from '../transport/accept/bare-socket.js';
import { listen, noteListenRefusal } from '../transport/accept/listen.js';
import { upgradeFilter } from '../transport/node/upgrade-filter.js';
import type { Scheduler } from '../transport/scheduler.js';
import type { ClientAddresses } from './client-address.js';
import type { HandshakeDeadlines } from './deadlines.js';
import type { ServerOptions } from './options.js';
import { ProxyReader } from './proxy-reader.js';
import { renewTlsOptions } from './tls-options.js';

/** After this many milliseconds, a silent client goes to Node, whose own time-outs then apply too. */
const MAX_SILENCE = 5000;

const NEW_SOCKETS = channel('net.server.socket');

/** The Server, as its port sees it. */
export interface PortOwner {
  /** Whether anything but the Server's own `handleUpgrade` would see an upgrade. */
  isUpgradeIntercepted(): boolean;
  readonly addresses: ClientAddresses;
  onUpgrade(request: IncomingMessage, socket: BareSocket, head: Buffer): void;
}

/** A port that a Server owns, and the HTTP server behind it. */
export class OwnPort implements AcceptListener {
  readonly http: http.Server;
  readonly maxHeaderSize: number;
  readonly silenceLimit: number;
  private readonly usualListeners: number;
  private readonly proxyReader: ProxyReader | undefined;
  private acceptor: Acceptor | undefined;
  private plainStatus = 426;

  constructor(
    private readonly options: ServerOptions,
    private readonly deadlines: HandshakeDeadlines,
    private readonly owner: PortOwner,
  ) {
    const { tls, onRequest, maxHeaderSize } = options;
    const settings = {
      ...tls,
      ...(onRequest && upgradeFilter(tls?.IncomingMessage)),
      ...(maxHeaderSize && { maxHeaderSize }),
    };
    const server = tls ? https.createServer(settings) : http.createServer(settings);
    if (options.proxyProtocol) this.proxyReader = new ProxyReader(server, owner.addresses);
    server.on('connection', (stream) => deadlines.start(stream));
    // Plain HTTP that the application serves is not a handshake. Node's own time-outs cover it.
    if (onRequest) server.on('request', (request) => deadlines.stop(request.socket));
    server.on('request', onRequest ?? ((_request, response) => this.requireUpgrade(response)));
    const { closeAllConnections } = server;
    server.closeAllConnections = () => {
      this.dropSilent();
      closeAllConnections.call(server);
    };
    this.http = server;
    this.maxHeaderSize = maxHeaderSize ?? http.maxHeaderSize;
    this.silenceLimit = Math.min(options.handshakeTimeout || MAX_SILENCE, MAX_SILENCE);
    this.usualListeners = server.listenerCount('connection');
  }

  listen(scheduler: Scheduler, onListening: (() => void) | undefined): void {
    if (this.proxyReader) noteListenRefusal('it has the proxyProtocol option');
    const accepting =
      this.options.tls || this.proxyReader ? undefined : { scheduler, listener: this };
    listen(this.http, this.options, accepting, onListening);
  }

  /** Only for a port with `tls`. If it throws, the present context stays. */
  setSecureContext(changes: SecureContextOptions): void {
    const tls = renewTlsOptions(this.options.tls as SecureContextOptions, changes);
    (this.http as https.Server).setSecureContext(tls);
    this.options.tls = tls;
  }

  /** Drops the connections that have yet to send their request, and that Node's server lacks. */
  dropSilent(): void {
    this.proxyReader?.dropWaiting();
    this.acceptor?.dropSilent();
  }

  /** Without `onRequest`, plain HTTP gets 503 from now on. */
  failHealthChecks(): void {
    this.plainStatus = 503;
  }

  private requireUpgrade(response: ServerResponse): void {
    const body = http.STATUS_CODES[this.plainStatus] as string;
    response.writeHead(this.plainStatus, {
      Connection: 'Upgrade',
      'Content-Length': body.length,
      'Content-Type': 'text/plain',
      Upgrade: 'websocket',
    });
    response.end(body);
  }

  // For the acceptor

  needsNode(): string | undefined {
    const server = this.http;
    if (this.owner.isUpgradeIntercepted()) return 'the application handles or watches its upgrades';
    if (
      server.listenerCount('connection') !== this.usualListeners ||
      server.listenerCount('clientError') > 0
    ) {
      return 'the application listens to its HTTP server for connections or their errors';
    }
    if (server.emit !== EventEmitter.prototype.emit || NEW_SOCKETS.hasSubscribers) {
      return 'a tracer is watching its HTTP server';
    }
    const isLimited =
      server.maxConnections !== undefined || server.maxHeadersCount !== null || server.timeout > 0;
    return isLimited ? 'the application has set limits on its HTTP server' : undefined;
  }

  onStart(acceptor: Acceptor): void {
    this.acceptor = acceptor;
  }

  onMaterialized(socket: BareSocket, successor: Duplex): void {
    this.deadlines.move(socket, successor);
    this.deadlines.start(successor, this.ageOf(socket));
  }

  onUpgrade(request: IncomingMessage, socket: BareSocket, head: Buffer): void {
    try {
      this.owner.onUpgrade(request, socket, head);
    } finally {
      // A handshake that ends within the call needs no timer. Any other does, even one that threw.
      if (socket.isPending) this.deadlines.start(socket, this.ageOf(socket));
    }
  }

  /** Its request may have to wait for a window, which is not the client's doing. */
  private ageOf(socket: BareSocket): number {
    return socket.age - (this.options.batchWindow ?? 0);
  }
}

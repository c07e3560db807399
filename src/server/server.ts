import type { Server as HttpServer, IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Duplex } from 'node:stream';
import { CloseCode } from '../protocol/close.js';
import { DEFLATE_EXTENSION } from '../protocol/deflate-negotiation.js';
import { acceptKey, isOneLine } from '../protocol/handshake.js';
import { formatExtension } from '../protocol/header-lists.js';
import type { Connection } from '../socket/connection.js';
import { kConnection } from '../socket/keys.js';
import type { SlowConsumerAction } from '../socket/options.js';
import { ReadyState } from '../socket/ready-state.js';
import { WebSocket } from '../socket/websocket.js';
import { BareSocket } from '../transport/accept/bare-socket.js';
import { hasOwner } from '../transport/node/hooks.js';
import { handshakeHeadersOf } from '../transport/node/lazy-request.js';
import { Emitter } from '../util/emitter.js';
import { invalidOption } from '../util/errors.js';
import { nextTick } from '../util/real-timers.js';
import { checkDelay, checkType } from '../util/validate.js';
import { Admission } from './admission.js';
import { ConnectionRegistry, type ServerStats } from './connection-registry.js';
import { HandshakeDeadlines } from './deadlines.js';
import { ageOf, currentOf, duplexOf, type HandshakeStream, isOpen } from './handshake-stream.js';
import { ownsPort, resolveServerOptions, type ServerOptions } from './options.js';
import { OwnPort } from './own-port.js';
import {
  checkRoom,
  excludedBy,
  type Publishable,
  type PublishOptions,
  toPublication,
} from './publication.js';
import { Refusal, refuse } from './refusal.js';
import { checkUpgradeRequest, type Offer, readOffer } from './upgrade-request.js';

export interface ServerEvents<Socket, Request, Identity> {
  listening: [];
  /** `identity` is what `authenticate` returned. */
  connection: [socket: Socket, request: Request, identity: Identity];
  /** The lines of a 101 response, which listeners may change. */
  headers: [headers: string[], request: Request];
  /** A malformed handshake. A listener takes over the duty to answer it and to close the stream. */
  wsClientError: [error: Error, stream: Duplex, request: Request];
  /** `authenticate` or an `origins` function threw, and the client was answered with 500. */
  admissionError: [error: unknown, request: Request];
  adapterError: [error: Error];
  slowConsumer: [socket: Socket, action: SlowConsumerAction];
  error: [error: Error];
  close: [];
}

/** Optional without `authenticate`, so that an override of `handleUpgrade` written for `ws` fits. */
type IdentityArgument<Identity> = unknown extends Identity
  ? [identity?: unknown]
  : [identity: Identity];

type OnUpgraded<Socket extends typeof WebSocket, Request extends typeof IncomingMessage> = (
  socket: InstanceType<Socket>,
  request: InstanceType<Request>,
  ...identity: [unknown?]
) => void;

const DEFAULT_SHUTDOWN_TIMEOUT = 5000;

const { setSocket } = WebSocket.prototype;

const enum State {
  Running,
  Closing,
  Closed,
}

function destroySelf(this: Duplex): void {
  this.destroy();
}

/** Accepts WebSocket connections, on a port of its own or for an HTTP server of yours. */
export class Server<
  Socket extends typeof WebSocket = typeof WebSocket,
  Request extends typeof IncomingMessage = typeof IncomingMessage,
  Identity = unknown,
> extends Emitter<ServerEvents<InstanceType<Socket>, InstanceType<Request>, Identity>> {
  options: ServerOptions<Socket, Request, Identity>;
  /** The open sockets. It is absent if `clientTracking` is off. */
  declare clients: Set<InstanceType<Socket>>;
  /** Never set, but declared by @types/ws. */
  declare path: string;
  /**
   * The HTTP server, until `close`. The name is that of `ws`, where programs reach for it.
   * @internal
   */
  _server: HttpServer | null;

  readonly #registry: ConnectionRegistry;
  readonly #admission: Admission;
  readonly #deadlines: HandshakeDeadlines;
  readonly #ownPort: OwnPort | undefined;
  #state = State.Running;
  /** What stands in for `clients` until that is first read. */
  #clientsGetter: (() => unknown) | undefined;
  /** Runs when no connection is left. */
  #onEmpty: (() => void)[] = [];
  #adapterClosed: Promise<void> | undefined;
  #shutdown: Promise<void> | undefined;

  constructor(port: number, onListening?: () => void);
  constructor(
    port: number,
    options?: ServerOptions<Socket, Request, Identity>,
    onListening?: () => void,
  );
  constructor(options?: ServerOptions<Socket, Request, Identity>, onListening?: () => void);
  constructor(...args: unknown[]) {
    super();
    const port = ['number', 'string'].includes(typeof args[0]) ? { port: args.shift() } : {};
    const given = typeof args[0] === 'function' ? undefined : (args.shift() as object | undefined);
    const options = resolveServerOptions({ ...given, ...port });

    this.options = options as ServerOptions<Socket, Request, Identity>;
    this.#admission = new Admission(this as unknown as Server, options);
    this.#deadlines = new HandshakeDeadlines(options.handshakeTimeout as number);
    this.#registry = new ConnectionRegistry(this, options, (connection) =>
      this.#onRemoved(connection),
    );
    if (options.clientTracking) this.#trackClients();

    this.#ownPort = ownsPort(options)
      ? new OwnPort(options, this.#deadlines, {
          isUpgradeIntercepted: () => this.#isUpgradeIntercepted(),
          onUpgrade: (request, socket, head) =>
            this.#upgrade(request as InstanceType<Request>, socket, head, this.#onConnection),
        })
      : undefined;
    this._server = this.#ownPort?.http ?? (options.server as HttpServer | undefined) ?? null;
    options.adapter?.open({
      deliver: (message) => this.#registry.deliver(message),
      report: (error) => this.#reportAdapterError(error),
    });
    try {
      this.#ownPort?.listen(this.#registry.scheduler, args[0] as () => void);
      this.#relayEvents('on');
    } catch (error) {
      options.adapter?.close();
      throw error;
    }
  }

  address(): AddressInfo | string | null {
    if (this.options.noServer) throw new Error('The server is operating in "noServer" mode');
    return this._server?.address() ?? null;
  }

  /** Whether a request is for this server. By default, it compares the path with `options.path`. */
  shouldHandle(request: InstanceType<Request>): boolean | Promise<boolean> {
    const { path } = this.options;
    return !path || request.url?.split('?', 1)[0] === path;
  }

  /** Completes the handshake and passes the socket to `callback`, or else answers with an error. */
  handleUpgrade(
    request: InstanceType<Request>,
    stream: Duplex,
    head: Buffer,
    callback: (
      socket: InstanceType<Socket>,
      request: InstanceType<Request>,
      ...identity: IdentityArgument<Identity>
    ) => void,
  ): void {
    stream.on('error', destroySelf);
    this.#upgrade(request, stream, head, callback as OnUpgraded<Socket, Request>);
  }

  #upgrade(
    request: InstanceType<Request>,
    stream: HandshakeStream,
    head: Buffer,
    callback: OnUpgraded<Socket, Request>,
  ): void {
    const fault = checkUpgradeRequest(request);
    if (!fault && !this.shouldHandle(request)) {
      refuse(stream, 400);
      return;
    }
    const offer = fault ?? readOffer(request, this.options as ServerOptions);
    if (offer instanceof Refusal) {
      const handled = this.emit(
        'wsClientError',
        new Error(offer.message),
        duplexOf(stream),
        request,
      );
      if (!handled) refuse(stream, offer.status, offer.message, offer.headers);
      return;
    }
    if (this.options.verifyClient || this.options.authenticate)
      this.#deadlines.start(currentOf(stream), ageOf(stream));
    this.#admission.admit(request, stream, (...identity) => {
      const socket = this.#accept(request, stream, head, offer);
      if (socket) callback(socket, request, ...identity);
    });
  }

  /** Sends a message to every open socket, of every server that shares the adapter. */
  broadcast(data: Publishable, options?: PublishOptions): void {
    this.#publish(undefined, data, options);
  }

  /** Sends a message to the members of one room or several. Each gets it once. */
  publish(rooms: string | Iterable<string>, data: Publishable, options?: PublishOptions): void {
    const several = typeof rooms === 'object' && rooms !== null && Symbol.iterator in rooms;
    this.#publish((several ? [...new Set(rooms)] : [rooms]).map(checkRoom), data, options);
  }

  /** Adds a socket to a room, until it leaves or closes. */
  join(socket: WebSocket, room: string): void {
    const connection = this.#connectionOf(socket);
    checkRoom(room);
    if (connection.readyState !== ReadyState.Closed) this.#registry.rooms.join(connection, room);
  }

  leave(socket: WebSocket, room: string): void {
    this.#registry.rooms.leave(this.#connectionOf(socket), checkRoom(room));
  }

  /** A snapshot of a room's members on this server. */
  members(room: string): Set<InstanceType<Socket>> {
    const members = this.#registry.rooms.membersOf(checkRoom(room));
    return new Set(Array.from(members, ({ events }) => events as InstanceType<Socket>));
  }

  /** A snapshot of a socket's rooms. They are left before its `close` event. */
  roomsOf(socket: WebSocket): Set<string> {
    return new Set(this.#registry.rooms.roomsOf(this.#connectionOf(socket)));
  }

  /** The client's IP address: the peer's, or the forwarded one if the peer is a trusted proxy. */
  clientAddress(request: IncomingMessage): string | undefined {
    return this.#admission.addresses.of(request);
  }

  stats(): ServerStats {
    return this.#registry.stats();
  }

  /** Stops accepting connections. Open ones go on, and `close` is emitted when they have ended. */
  close(callback?: (error?: Error) => void): void {
    if (this.#state === State.Closed) {
      if (callback) this.once('close', () => callback(new Error('The server is not running')));
      nextTick(() => this.#emitClose());
      return;
    }
    if (callback) this.once('close', callback);
    if (this.#state === State.Closing) return;
    this.#state = State.Closing;
    this.#relayEvents('off');
    this._server = null;

    const finish = (): void => nextTick(() => this.#emitClose());
    if (this.#ownPort) this.#ownPort.http.close(() => this.#whenEmpty(finish));
    else if (this.#clientsPending || this.clients) this.#whenEmpty(finish);
    else finish();
  }

  /**
   * Stops accepting connections, and closes the open ones with 1001 behind what is queued for them.
   * Those that have not ended after `timeout` milliseconds are dropped.
   */
  async shutdown(options: { timeout?: number } = {}): Promise<void> {
    checkType('options', options, 'object');
    const { timeout = DEFAULT_SHUTDOWN_TIMEOUT } = options;
    checkDelay('timeout', timeout, 0);
    const deadline = setTimeout(() => {
      for (const connection of this.#registry.connections.toArray()) connection.expire();
      this.#ownPort?.http.closeAllConnections();
    }, timeout);
    this.#shutdown ??= this.#drain();
    await this.#shutdown;
    clearTimeout(deadline);
  }

  async #drain(): Promise<void> {
    const closed = this.#state === State.Closed || new Promise((resolve) => this.close(resolve));
    this.#deadlines.expireAll();
    this.#ownPort?.dropSilent();
    for (const connection of this.#registry.connections.toArray())
      connection.close(CloseCode.GoingAway);
    await Promise.all([closed, new Promise<void>((resolve) => this.#whenEmpty(resolve))]);
    await this.#closeAdapter();
  }

  /** Keeping the set slows down every handshake, so that begins when it is first read. */
  #trackClients(): void {
    const settle = (value: unknown): unknown => {
      Object.defineProperty(this, 'clients', { value, writable: true });
      return value;
    };
    const get = (): unknown =>
      settle(new Set(this.#registry.connections.toArray().map(({ events }) => events)));
    this.#clientsGetter = get;
    Object.defineProperty(this, 'clients', {
      get,
      set: settle,
      enumerable: true,
      configurable: true,
    });
  }

  /** Whether `clients` is there, but has been neither read nor replaced. */
  get #clientsPending(): boolean {
    if (Object.getOwnPropertyDescriptor(this, 'clients')?.get !== this.#clientsGetter)
      this.#clientsGetter = undefined;
    return this.#clientsGetter !== undefined;
  }

  #relayEvents(method: 'on' | 'off'): void {
    this._server?.[method]('listening', this.#onListening);
    this._server?.[method]('error', this.#onError);
    this._server?.[method]('upgrade', this.#onUpgrade);
  }

  #isUpgradeIntercepted(): boolean {
    const listeners = this.#ownPort?.http.listeners('upgrade');
    return (
      this.handleUpgrade !== handleUpgrade ||
      listeners?.length !== 1 ||
      listeners[0] !== this.#onUpgrade
    );
  }

  readonly #onListening = (): void => void this.emit('listening');

  readonly #onError = (error: NodeJS.ErrnoException): void => {
    // Running out of descriptors is something that peers can cause, and that passes.
    const passing = this.#ownPort && error.syscall === 'accept';
    if (!passing || this.listenerCount('error') > 0) this.emit('error', error);
  };

  readonly #onUpgrade = (request: InstanceType<Request>, stream: Duplex, head: Buffer): void => {
    this.handleUpgrade(request, stream, head, this.#onConnection);
  };

  readonly #onConnection = (...args: unknown[]): void => void this.emit('connection', ...args);

  #accept(
    request: InstanceType<Request>,
    stream: HandshakeStream,
    head: Buffer,
    { protocols, compression }: Offer,
  ): InstanceType<Socket> | undefined {
    if (!isOpen(stream)) return void stream.destroy();
    if (!(stream instanceof BareSocket) && hasOwner(stream)) {
      throw new Error(
        'server.handleUpgrade() was called more than once with the same socket, possibly due to a misconfiguration',
      );
    }
    if (this.#state !== State.Running) return void refuse(stream, 503);

    const { options } = this;
    const Class = options.WebSocket as unknown as new (...args: unknown[]) => InstanceType<Socket>;
    const socket = new Class(null, undefined, options);
    const connection = socket[kConnection];
    const lines = [
      'HTTP/1.1 101 Switching Protocols',
      'Upgrade: websocket',
      'Connection: Upgrade',
      `Sec-WebSocket-Accept: ${acceptKey(handshakeHeadersOf(request)['sec-websocket-key'] as string)}`,
    ];
    if (protocols) {
      const [first] = protocols;
      const chosen = options.handleProtocols ? options.handleProtocols(protocols, request) : first;
      connection.protocol = chosen || '';
      if (chosen) lines.push(`Sec-WebSocket-Protocol: ${chosen}`);
    }
    if (compression) {
      connection.compression = compression;
      lines.push(
        `Sec-WebSocket-Extensions: ${formatExtension(DEFLATE_EXTENSION, compression.params)}`,
      );
    }
    this.emit('headers', lines, request);
    if (!lines.every(isOneLine)) return void refuse(stream, 500);

    const response = `${lines.join('\r\n')}\r\n\r\n`;
    const current = currentOf(stream);
    this.#deadlines.stop(current);
    connection.host = this.#registry;
    // Frameworks and tracers that wrap `setSocket` expect a stream.
    if (current instanceof BareSocket && !current.destroyed && socket.setSocket === setSocket) {
      connection.openBare(current, response, head, options);
    } else {
      const duplex = duplexOf(current);
      duplex.write(response);
      socket.setSocket(duplex.off('error', destroySelf), head, options);
    }
    this.#registry.add(connection);
    this.#admission.counter?.transfer(stream, connection);
    if (!this.#clientsPending) this.clients?.add(socket);
    return socket;
  }

  #connectionOf(socket: WebSocket): Connection {
    const connection = socket?.[kConnection];
    if (connection?.host === this.#registry) return connection;
    throw invalidOption('socket', 'a socket that this server accepted', socket);
  }

  #publish(rooms: string[] | undefined, data: Publishable, options: PublishOptions = {}): void {
    checkType('options', options, 'object');
    const message = toPublication(rooms, data, options);
    this.#registry.deliver(message, excludedBy(options.except));
    if (!this.#adapterClosed && rooms?.length !== 0) this.options.adapter?.publish(message);
  }

  #reportAdapterError(error: Error): void {
    if (!this.emit('adapterError', error)) process.emitWarning(error);
  }

  #whenEmpty(action: () => void): void {
    if (this.#registry.connections.size === 0) action();
    else this.#onEmpty.push(action);
  }

  #onRemoved(connection: Connection): void {
    this.#admission.counter?.leave(connection);
    if (!this.#clientsPending) this.clients?.delete(connection.events as InstanceType<Socket>);
    if (this.#registry.connections.size > 0) return;
    // The last socket's `close` listeners come first, since they may still publish.
    for (const action of this.#onEmpty.splice(0)) nextTick(action);
  }

  #emitClose(): void {
    this.#state = State.Closed;
    this.#whenEmpty(() => nextTick(() => this.#closeAdapter()));
    this.emit('close');
  }

  #closeAdapter(): Promise<void> {
    this.#adapterClosed ??= Promise.resolve(this.options.adapter?.close());
    return this.#adapterClosed;
  }
}

const { handleUpgrade } = Server.prototype;

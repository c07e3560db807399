import type { Server as HttpServer, IncomingMessage } from 'node:http';
import type { Http2ServerRequest } from 'node:http2';
import type { AddressInfo } from 'node:net';
import type { Duplex } from 'node:stream';
import type { SecureContextOptions } from 'node:tls';
import { CloseCode } from '../protocol/close.js';
import { close, expire } from '../socket/close.js';
import type { Connection } from '../socket/connection.js';
import { kConnection } from '../socket/keys.js';
import type { SlowConsumerAction } from '../socket/options.js';
import { sendSharedLatest } from '../socket/outbound/latest-queue.js';
import { SharedMessage } from '../socket/outbound/shared-message.js';
import { sendShared } from '../socket/outbound/write.js';
import { ReadyState } from '../socket/ready-state.js';
import type { WebSocket } from '../socket/websocket.js';
import { watchTlsContext } from '../transport/tls-context.js';
import type { CodedError } from '../util/coded-error.js';
import { Emitter } from '../util/emitter.js';
import { invalidOption } from '../util/errors.js';
import { nextTick, performance } from '../util/real-timers.js';
import { isReservedRoom } from '../util/rooms.js';
import { checkType } from '../util/validate.js';
import { Admission } from './admission.js';
import { ClientSet } from './client-set.js';
import { ConnectionRegistry, type ServerStats } from './connection-registry.js';
import { HandshakeDeadlines } from './deadlines.js';
import { ADAPTER_ERRORS } from './diagnostics.js';
import { Http2Listener } from './http2-listener.js';
import { type Broker, kBroker, kInternals, type ServerInternals } from './internals.js';
import { OpenWork } from './open-work.js';
import {
  type Http2ServerOptions,
  ownsPort,
  resolveServerOptions,
  type ServerOptions,
} from './options.js';
import { OwnPort } from './own-port.js';
import {
  checkRoom,
  excludedBy,
  type Publishable,
  type PublishOptions,
  toPublication,
} from './publication.js';
import { Readiness } from './readiness.js';
import { type Closers, Shutdown, type ShutdownOptions } from './shutdown.js';
import { Siblings } from './siblings.js';
import { type OnUpgraded, Upgrader } from './upgrader.js';

export interface ServerEvents<Socket, Request, Identity> {
  listening: [];
  /** `identity` is what `authenticate` returned. */
  connection: [socket: Socket, request: Request, identity: Identity];
  /** The lines of a 101 response, which listeners may change. */
  headers: [headers: string[], request: Request];
  /** A malformed handshake. A listener takes over the duty to answer it and to close the stream. */
  wsClientError: [error: CodedError, stream: Duplex, request: Request];
  /** `authenticate`, an `origins` function or an extension threw, and the client was answered with 500. */
  admissionError: [error: unknown, request: Request];
  adapterError: [error: CodedError];
  slowConsumer: [socket: Socket, action: SlowConsumerAction];
  /** A room has got its first member on this server, or lost its last. */
  roomOpen: [room: string];
  roomClose: [room: string];
  error: [error: CodedError];
  close: [];
}

/** Optional without `authenticate`, so that an override of `handleUpgrade` written for `ws` fits. */
type IdentityArgument<Identity> = unknown extends Identity
  ? [identity?: unknown]
  : [identity: Identity];

const enum State {
  Running,
  Closing,
  Closed,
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
  /** @internal */
  declare readonly [kInternals]: ServerInternals;

  readonly #registry: ConnectionRegistry;
  readonly #admission: Admission;
  readonly #deadlines: HandshakeDeadlines;
  readonly #ownPort: OwnPort | undefined;
  #state = State.Running;
  readonly #clientSet = new ClientSet(this);
  readonly #upgrader: Upgrader;
  readonly #work: OpenWork;
  #adapterClosed: Promise<void> | undefined;
  readonly #readiness: Readiness;
  #shutdown: Shutdown | undefined;
  readonly #siblings: Siblings | undefined;

  /** A `port` that is not a number is the path of a Unix socket. */
  constructor(port: number | string, onListening?: () => void);
  constructor(
    port: number | string,
    options?: ServerOptions<Socket, Request, Identity>,
    onListening?: () => void,
  );
  constructor(options: Http2ServerOptions<Socket, Request, Identity>, onListening?: () => void);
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
    this.#work = new OpenWork(this.#registry.connections);
    this.#upgrader = new Upgrader(
      this as unknown as Server,
      this.#admission,
      this.#deadlines,
      this.#registry,
      {
        isRunning: () => this.#state === State.Running,
        onAdded: (socket) => void this.#clientSet.current?.add(socket),
      },
    );
    if (options.clientTracking) this.#clientSet.define(this.#registry);

    this.#ownPort = ownsPort(options)
      ? new OwnPort(options, this.#deadlines, {
          addresses: this.#admission.addresses,
          isUpgradeIntercepted: () => this.#isUpgradeIntercepted(),
          onUpgrade: (request, socket, head) =>
            this.#upgrader.upgrade(request, socket, head, this.#onConnection),
        })
      : undefined;
    this._server = this.#ownPort?.http ?? (options.server as HttpServer | undefined) ?? null;
    this.#siblings = this._server ? Siblings.of(this._server, Server.prototype) : undefined;
    if (this._server && 'setSecureContext' in this._server) watchTlsContext(this._server);
    const broker = (options.adapter as { [kBroker]?: Broker } | undefined)?.[kBroker];
    this.#readiness = new Readiness(() => this._server?.listening ?? true, broker);
    Object.defineProperty(this, kInternals, { value: this.#createInternals(broker) });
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

  /**
   * Resolves when the server listens and its adapter is connected, however long that takes. Rejects
   * if listening fails or the server closes first.
   */
  ready(): Promise<void> {
    return this.#readiness.wait();
  }

  /** Changes the `tls` options for new connections to the server's own port. The rest are kept. */
  setSecureContext(tls: SecureContextOptions): void {
    if (!this.#ownPort || !this.options.tls) {
      throw invalidOption('tls', 'given to the server for "setSecureContext"', undefined);
    }
    this.#ownPort.setSecureContext(tls);
  }

  /** Whether a request is for this server. By default, it compares the path with `options.path`. */
  shouldHandle(request: InstanceType<Request>): boolean | Promise<boolean> {
    const { path } = this.options;
    return !path || request.url?.split('?', 1)[0] === path;
  }

  /**
   * Completes the handshake and passes the socket to `callback`, or else answers with an error. With
   * a request of HTTP/2, give its `stream` and an empty `head`.
   */
  handleUpgrade(
    request: InstanceType<Request> | Http2ServerRequest,
    stream: Duplex,
    head: Buffer,
    callback: (
      socket: InstanceType<Socket>,
      request: InstanceType<Request>,
      ...identity: IdentityArgument<Identity>
    ) => void,
  ): void {
    const onUpgraded = callback as unknown as OnUpgraded;
    this.#upgrader.upgrade(request as IncomingMessage, stream, head, onUpgraded);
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

  /** Starts to write what has been sent, without waiting for the end of the turn or the window. */
  flushWrites(): void {
    this.#registry.scheduler.outbox.submit(true);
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

  /** How many members a room has on this server. */
  memberCount(room: string): number {
    return this.#registry.rooms.membersOf(checkRoom(room)).size;
  }

  /** A snapshot of the names of the rooms that have members on this server. */
  roomNames(): string[] {
    return [...this.#registry.rooms.names].filter((room) => !isReservedRoom(room));
  }

  /** A snapshot of a socket's rooms. They are left before its `close` event. */
  roomsOf(socket: WebSocket): Set<string> {
    return new Set(this.#registry.rooms.roomsOf(this.#connectionOf(socket)));
  }

  /** The client's IP address: the peer's, or the forwarded one if the peer is a trusted proxy. */
  clientAddress(request: IncomingMessage | Http2ServerRequest): string | undefined {
    return this.#admission.addresses.of(request as IncomingMessage);
  }

  stats(): ServerStats {
    return this.#registry.stats();
  }

  /** Stops accepting connections. Open ones go on, and `close` is emitted when they have ended. */
  close(callback?: (error?: CodedError) => void): void {
    if (this.#state === State.Closed) {
      if (callback) this.once('close', () => callback(new Error('The server is not running')));
      nextTick(() => this.#emitClose());
      return;
    }
    if (callback) this.once('close', callback);
    if (this.#state === State.Closing) return;
    this.#state = State.Closing;
    this.#readiness.onClose();
    this.#relayEvents('off');
    this._server = null;

    const finish = (): void => nextTick(() => this.#emitClose());
    if (this.#ownPort) this.#ownPort.http.close(() => this.#work.whenDone(finish));
    else if (this.#clientSet.exists) this.#work.whenDone(finish);
    else finish();
  }

  /**
   * After `delay`, stops accepting connections, and closes the open ones with 1001 over `spread`
   * milliseconds, each behind its running RPC calls and what is queued for it. Those left `timeout`
   * milliseconds later are dropped.
   */
  shutdown(options: ShutdownOptions = {}): Promise<void> {
    this.#shutdown ??= new Shutdown({
      announce: () => {
        this.#readiness.onClose();
        this.#ownPort?.failHealthChecks();
      },
      stop: () => this.#stop(),
      closers: () => this.#closers(),
      drainers: () => this[kInternals].drainers,
      dropAll: () => {
        for (const connection of this.#registry.connections.toArray()) expire(connection);
        for (const response of this.#work.responses) response.destroy();
        this.#ownPort?.http.closeAllConnections();
      },
    });
    return this.#shutdown.run(options);
  }

  #createInternals(broker: Broker | undefined): ServerInternals {
    return {
      admission: this.#admission,
      deadlines: this.#deadlines,
      registry: this.#registry,
      broker,
      drainers: new Set(),
      isRunning: () => this.#state === State.Running,
      track: (response) => this.#work.track(response),
      share: (payload, isBinary) =>
        new SharedMessage(payload, isBinary, true, this.options.fragmentSize),
      sendShared(socket, message, latest) {
        if (latest === undefined) return sendShared(socket[kConnection], message);
        sendSharedLatest(socket[kConnection], latest, message, performance.now());
        return true;
      },
    };
  }

  async #stop(): Promise<void> {
    const closed = this.#state === State.Closed || new Promise((resolve) => this.close(resolve));
    this.#deadlines.expireAll();
    this.#ownPort?.dropSilent();
    await Promise.all([closed, new Promise<void>((resolve) => this.#work.whenDone(resolve))]);
    await this.#closeAdapter();
  }

  #closers(): Closers {
    const closers: Closers = new Map();
    for (const connection of this.#registry.connections.toArray())
      closers.set(connection.events, () => close(connection, CloseCode.GoingAway));
    return closers;
  }

  #relayEvents(method: 'on' | 'off'): void {
    this._server?.[method]('listening', this.#onListening);
    this._server?.[method]('error', this.#onError);
    this._server?.[method]('upgrade', this.#onUpgrade);
    if (this._server) Http2Listener.of(this._server)?.[method](this.#onUpgrade);
    this.#siblings?.servers[method === 'on' ? 'add' : 'delete'](this);
  }

  #isUpgradeIntercepted(): boolean {
    const listeners = this.#ownPort?.http.listeners('upgrade');
    return (
      this.handleUpgrade !== handleUpgrade ||
      listeners?.length !== 1 ||
      listeners[0] !== this.#onUpgrade
    );
  }

  readonly #onListening = (): void => {
    this.#readiness.onListening();
    this.emit('listening');
  };

  readonly #onError = (error: NodeJS.ErrnoException): void => {
    // Running out of descriptors is something that peers can cause, and that passes.
    const passing = this.#ownPort && error.syscall === 'accept';
    // The application may have its own HTTP server try again, so only our port's failure lasts.
    const rejected =
      !this._server?.listening && this.#readiness.fail(error, Boolean(this.#ownPort));
    if (!(passing || rejected) || this.listenerCount('error') > 0) this.emit('error', error);
  };

  readonly #onUpgrade = (request: IncomingMessage, stream: Duplex, head: Buffer): void => {
    if (this.#siblings?.isFor(this, request) === false) return;
    this.handleUpgrade(request as InstanceType<Request>, stream, head, this.#onConnection);
  };

  readonly #onConnection = (...args: unknown[]): void => void this.emit('connection', ...args);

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
    if (ADAPTER_ERRORS.hasSubscribers) ADAPTER_ERRORS.publish({ server: this, error });
    if (!this.emit('adapterError', error)) process.emitWarning(error);
  }

  #onRemoved(connection: Connection): void {
    this.#admission.counter?.leave(connection);
    this.#clientSet.current?.delete(connection.events);
    this.#work.check();
  }

  #emitClose(): void {
    this.#state = State.Closed;
    this.#work.whenDone(() => nextTick(() => this.#closeAdapter()));
    this.emit('close');
  }

  #closeAdapter(): Promise<void> {
    this.#adapterClosed ??= Promise.resolve(this.options.adapter?.close());
    return this.#adapterClosed;
  }
}

const { handleUpgrade } = Server.prototype;

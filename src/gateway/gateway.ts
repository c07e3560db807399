import type { IncomingMessage } from 'node:http';
import type { AddressInfo, ListenOptions, Socket } from 'node:net';
import { CloseCode } from '../protocol/close.js';
import type { Unchecked } from '../rpc/api.js';
import { emitSafely } from '../rpc/server/emit.js';
import { admitPipelined } from '../rpc/server/http-memory.js';
import type { RpcNamespace } from '../rpc/server/namespace.js';
import type { Budgets } from '../server/connection-registry.js';
import { internalsOf } from '../server/internals.js';
import { refuse } from '../server/refusal.js';
import { Server } from '../server/server.js';
import { type Closers, Shutdown, type ShutdownOptions } from '../server/shutdown.js';
import type { WebSocket } from '../socket/websocket.js';
import { toBuffer } from '../util/bytes.js';
import type { CodedError } from '../util/coded-error.js';
import { Emitter } from '../util/emitter.js';
import { ClientErrors } from './client-errors.js';
import { closeWebSocket } from './close-websocket.js';
import { detectHttp, detectTls } from './detectors.js';
import { emitTracked } from './emit-tracked.js';
import { timedOut, unknownProtocol } from './errors.js';
import { FramedSocket } from './framed-socket.js';
import { HttpMessages } from './http-messages.js';
import { type GatewayOptions, resolveSettings, type Settings } from './options.js';
import { Port } from './port.js';
import { RawReply, type Reply, WebSocketReply } from './replies.js';
import { RawLinkSource } from './rpc/link-source.js';
import { type Source, sourceOf } from './source.js';

interface GatewayEvents {
  listening: [];
  /** A WebSocket or raw connection. An HTTP request is only a message. */
  connect: [reply: Reply, source: Source];
  message: [data: Buffer, reply: Reply, source: Source];
  disconnect: [reply: Reply, source: Source];
  /** Something went wrong with one client. Without a listener, nothing is thrown. */
  clientError: [error: CodedError, source: Source];
  error: [error: CodedError];
  close: [];
}

const HTTP_FAULTS: Record<string, number | undefined> = {
  ERR_HTTP_REQUEST_TIMEOUT: 408,
  HPE_HEADER_OVERFLOW: 431,
};

/** Serves HTTP, WebSocket and raw TCP, each also inside TLS, on one port. */
export class Gateway extends Emitter<GatewayEvents> {
  /** Has the WebSocket connections, with their rooms and statistics. */
  readonly server: Server;
  readonly #settings: Settings;
  readonly #budgets: Budgets;
  readonly #port: Port;
  readonly #rpc = new RawLinkSource();
  readonly #closers: Closers = new Map();
  #onEmpty: (() => void) | undefined;
  readonly #shutdown = new Shutdown({
    stop: () => this.#stop(),
    closers: () => new Map(this.#closers),
    drainers: () => [...(internalsOf(this.server)?.drainers ?? []), ...this.#rpc.drainers],
    dropAll: () => this.#port.dropAll(),
  });

  constructor(options: GatewayOptions = {}) {
    super();
    const settings = resolveSettings(options);
    const { origins, maxMessageSize: maxPayload, maxBufferedAmount } = settings;
    this.#settings = settings;
    this.server =
      options.server ?? new Server({ noServer: true, origins, maxPayload, maxBufferedAmount });
    this.#budgets = internalsOf(this.server)?.registry ?? {};
    this.#port = new Port(options, settings, {
      onUnclaimed: (socket, head) => this.#onUnclaimed(socket, head),
      onError: (error, socket) => this.#report(error, socket, 'unknown'),
    });
    const messages = new HttpMessages(settings, this.#budgets, {
      onMessage: (...args) => emitSafely(this, 'message', ...args),
      onError: (...args) => emitSafely(this, 'clientError', ...args),
    });
    const { onRequest = (_request, _response, next) => next() } = options;
    this.#port.http
      .on('request', (request, response) => {
        if (response.socket === null && !admitPipelined(request, response)) return;
        onRequest(request, response, (error) => messages.handle(request, response, error));
      })
      .on('upgrade', (request, stream, head) => {
        this.server.handleUpgrade(request, stream, head, this.#onWebSocket);
      })
      .on('clientError', (error, socket) => this.#onHttpError(error, socket as Socket))
      .on('listening', () => this.emit('listening'))
      .on('close', () => this.emit('close'))
      .on('error', (error: NodeJS.ErrnoException) => {
        // Running out of descriptors is something that peers can cause, and that passes.
        if (error.syscall !== 'accept' || this.listenerCount('error')) this.emit('error', error);
      });
  }

  listen(port?: number, host?: string, onListening?: () => void): this;
  listen(where: number | string | ListenOptions, onListening?: () => void): this;
  listen(...args: unknown[]): this {
    this.#port.http.listen(...(args as []));
    return this;
  }

  address(): AddressInfo | string | null {
    return this.#port.http.address();
  }

  /** From now on, new raw connections are peers of this RpcServer or namespace, and not messages. */
  serve(namespace: RpcNamespace<Unchecked>): this {
    this.#rpc.attachTo(namespace, this.#settings);
    return this;
  }

  /** Stops accepting connections. Open ones go on, and `close` is emitted when they have ended. */
  close(callback?: (error?: CodedError) => void): this {
    this.#port.http.close(callback);
    return this;
  }

  /**
   * After `delay`, stops accepting connections, and closes the open ones over `spread` milliseconds,
   * each behind its running calls and what is queued for it. Those left `timeout` milliseconds later
   * are dropped.
   */
  shutdown(options: ShutdownOptions = {}): Promise<void> {
    return this.#shutdown.run(options);
  }

  async #stop(): Promise<void> {
    const closed = new Promise((resolve) => this.close(resolve));
    this.#port.drain();
    await closed;
    // The port counts a connection as gone before its last events have been emitted.
    if (this.#closers.size === 0) return;
    await new Promise<void>((resolve) => {
      this.#onEmpty = resolve;
    });
  }

  readonly #onWebSocket = (socket: WebSocket, request: IncomingMessage, ...rest: unknown[]) => {
    const [identity] = rest;
    const source = sourceOf(request.socket, { protocol: 'websocket', socket, request, identity });
    const errors = this.#errorsOf(source);
    const reply = new WebSocketReply(socket, errors);
    socket.on('message', (data, isBinary) => {
      reply.prefersText = !isBinary;
      if (this.listenerCount('message') > 0) this.emit('message', toBuffer(data), reply, source);
    });
    socket.on('error', (error) => errors.fatal(error));
    socket.on('close', () => this.#disconnect(socket, reply, source));
    this.#connect(socket, reply, source, () => closeWebSocket(socket, CloseCode.GoingAway));
    this.server.emit('connection', socket, request, ...rest);
    // Its handshake was under way when the shutdown began.
    if (this.#port.isDraining) closeWebSocket(socket, CloseCode.GoingAway);
  };

  #onUnclaimed(socket: Socket, head: Buffer): void {
    if (this.#settings.raw) return void this.#onRaw(socket, head);
    // Health checks and browsers open connections that they never use.
    if (head.length > 0) {
      this.#report(unknownProtocol('A client began with unknown bytes'), socket, 'unknown');
    }
    socket.destroy();
  }

  #onRaw(socket: Socket, head: Buffer): void {
    const source = sourceOf(socket, { protocol: 'raw', socket });
    const framed = new FramedSocket(socket, this.#settings, this.#budgets);
    const errors = this.#errorsOf(source);
    const reply = new RawReply(framed, errors);
    framed.on('end', (error) => error && errors.fatal(error));
    framed.on('close', (error) => error && errors.failedClose(error));
    framed.on('close', () => this.#disconnect(framed, reply, source));
    // Browsers connect ahead of time. Their requests must not pass for raw messages, whose origin
    // nobody checks, and they try again on a new connection when this one is dropped.
    if (head.length === 0) {
      socket.once('data', (first: Buffer) => {
        if (!detectHttp(first) && !detectTls(first)) return;
        framed.destroy(unknownProtocol('A client began HTTP or TLS after "sniffTimeout"'));
      });
    }
    this.#connect(framed, reply, source, () => framed.end());
    if (this.#rpc.admit(framed)) {
      // A message may need no reply, but a call does, and its result will have nowhere to go.
      framed.on('halfCloseTimeout', () => {
        framed.end(timedOut('Calls were still running at the end of "halfCloseTimeout"'));
      });
    } else {
      const track = (work: Promise<unknown>): void => framed.keepOpenFor(work);
      framed.on('message', (data) => emitTracked(this, 'message', [data, reply, source], track));
    }
    framed.start(head);
  }

  #onHttpError(error: NodeJS.ErrnoException, socket: Socket): void {
    this.#report(error, socket, 'http');
    // After a first response, an answer might land in the middle of another.
    if (socket.bytesWritten > 0) socket.destroy();
    else refuse(socket, HTTP_FAULTS[error.code ?? ''] ?? 400);
  }

  #connect(carrier: object, reply: Reply, source: Source, close: () => void): void {
    this.#closers.set(carrier, close);
    emitSafely(this, 'connect', reply, source);
  }

  #disconnect(carrier: object, reply: Reply, source: Source): void {
    this.#closers.delete(carrier);
    if (this.#closers.size === 0) this.#onEmpty?.();
    emitSafely(this, 'disconnect', reply, source);
  }

  #errorsOf(source: Source): ClientErrors {
    return new ClientErrors((error) => emitSafely(this, 'clientError', error, source));
  }

  #report(error: Error, socket: Socket, protocol: 'http' | 'unknown'): void {
    emitSafely(this, 'clientError', error, sourceOf(socket, { protocol, socket }));
  }
}

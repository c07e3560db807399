import { EventEmitter } from 'node:events';
import type { Server as HttpServer, IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { Piece } from '../../engine/pieces.js';
import { type PeerName, ReportFlag, RequestField } from '../../engine/socket-io.js';
import { EMPTY, unpooledCopy } from '../../util/bytes.js';
import { nextTick, performance } from '../../util/real-timers.js';
import { Io } from '../flags.js';
import { streamOf } from '../handover.js';
import type { Batch } from '../input/batch.js';
import { pushInput } from '../input/input.js';
import type { Watcher } from '../native/inbox.js';
import { onReport, useNativeDriver } from '../native/native-driver.js';
import type { Reactor } from '../native/reactor.js';
import { newScope } from '../native/scope.js';
import {
  addBytesRead,
  countConnection,
  createAcceptedSocket,
  createClosedSocket,
  rememberPeer,
} from '../node/http-server.js';
import { createLazyRequest, type RequestSource } from '../node/lazy-request.js';
import { writePreamble } from '../output/queue.js';
import { systemError } from '../system-error.js';
import type { Transport } from '../transport.js';

/** A socket destroys itself on an error, and before the upgrade there is nobody to tell. */
function ignore(): void {}

/** The acceptor, as its connections see it. */
export interface BareSocketHost {
  readonly reactor: Reactor;
  readonly server: HttpServer;
  /** The first read. With `request`, `rest` is what came behind it. Otherwise it is all that came. */
  onFirstRead(socket: BareSocket, request: IncomingMessage | undefined, rest: Buffer): void;
  /** Whether a request with a head of this size may be served without Node. */
  takes(headSize: number): boolean;
  onDestroyed(socket: BareSocket): void;
  /** A `net.Socket` has taken over before the upgrade. */
  onMaterialized(socket: BareSocket, successor: Duplex): void;
}

/**
 * A connection that the addon has accepted, until its upgrade. It has no `net.Socket` unless one is
 * asked for. Like a socket, it has `destroy`, `destroyed` and a `close` event.
 */
export class BareSocket extends EventEmitter implements Watcher, RequestSource {
  /** Set once a `net.Socket` has the connection. Everything must then go through that. */
  successor: Duplex | undefined;
  /** In the acceptor's list. */
  previous: BareSocket | undefined;
  next: BareSocket | undefined;
  private readonly acceptedAt = performance.now();
  private transport: Transport | undefined;
  private closed = false;
  private bytesRead = 0;
  private peerName: PeerName | undefined;

  constructor(
    private readonly host: BareSocketHost,
    private readonly channel: number,
  ) {
    super();
    host.reactor.register(channel, this);
    host.reactor.reference(1);
    countConnection(host.server, 1);
  }

  /** In milliseconds. */
  get age(): number {
    return performance.now() - this.acceptedAt;
  }

  /** Whether it is still bare, and neither upgraded nor closed. */
  get isPending(): boolean {
    return !this.successor && !this.transport && !this.closed;
  }

  get destroyed(): boolean {
    return this.successor?.destroyed ?? this.closed;
  }

  get socket(): Duplex {
    if (this.transport) return rememberPeer(streamOf(this.transport), this.peerName);
    this.successor ??= this.closed
      ? createClosedSocket(this.host.server, this.bytesRead, 0)
      : this.materialize();
    return rememberPeer(this.successor, this.peerName);
  }

  get remoteAddress(): string | undefined {
    const { transport } = this;
    if (this.successor || transport?.stream)
      return (this.socket as RequestSource & Duplex).remoteAddress;
    if (!this.closed && transport?.has(Io.Watched) !== false)
      this.peerName ??= this.host.reactor.io.peerNameOf(this.channel);
    return this.peerName?.address;
  }

  destroy(): void {
    if (this.successor) {
      this.successor.destroy();
    } else if (this.isPending) {
      this.closed = true;
      this.release();
      this.host.onDestroyed(this);
      nextTick(() => {
        countConnection(this.host.server, -1);
        this.emit('close');
      });
    }
  }

  /** Queues `response`, and serves frames from here on. `rules` is a sum of ParserRule. */
  upgrade(transport: Transport, response: string, rules: number): void {
    const { reactor, server } = this.host;
    reactor.io.beginFrames(this.channel, rules);
    this.transport = transport;
    transport.channel = this.channel;
    transport.httpServer = server;
    transport.bytesReadNatively = this.bytesRead;
    useNativeDriver(transport);
    reactor.reference(-1);
    writePreamble(transport, response);
  }

  onReport(flags: number, size: number, batch: Batch, from: number): void {
    // A listener earlier in the round may have destroyed or upgraded it, or asked for its socket.
    if (this.closed) return;
    const isFirst = this.bytesRead === 0;
    this.bytesRead += size;
    const bytes = size > 0 ? batch.view(batch.pieces[from + Piece.Offset], size) : EMPTY;
    const errno = flags >> 8;
    if (this.transport) {
      this.transport.bytesReadNatively += size;
      pushInput(this.transport, unpooledCopy(bytes));
      onReport(this.transport, flags & ~ReportFlag.Request, 0, batch, from, from);
    } else if (isFirst && size === 0) {
      this.destroy();
    } else if (isFirst && flags === ReportFlag.Request && !this.successor) {
      this.onRequest(bytes, batch.pieces, from);
    } else if (isFirst) {
      this.host.onFirstRead(this, undefined, unpooledCopy(bytes));
    } else if (errno !== 0) {
      this.socket.destroy(systemError(-errno, 'read'));
    } else {
      // The client has gone on without waiting for the answer. A socket keeps its bytes, or its end.
      const { socket } = this;
      if (size > 0) socket.push(unpooledCopy(bytes));
    }
  }

  private onRequest(bytes: Buffer, pieces: Int32Array, from: number): void {
    const origin = pieces[from + Piece.Offset];
    const head = bytes.toString('latin1', 0, pieces[from + Piece.Length]);
    function field(which: RequestField): string | undefined {
      const at = from + which * Piece.Stride;
      const start = pieces[at + Piece.Offset] - origin;
      return start > 0 ? head.slice(start, start + pieces[at + Piece.Length]) : undefined;
    }
    const essentials = {
      upgrade: 'websocket',
      origin: field(RequestField.Origin),
      'sec-websocket-version': '13',
      'sec-websocket-key': field(RequestField.Key),
      'sec-websocket-protocol': field(RequestField.Protocol),
      'sec-websocket-extensions': field(RequestField.Extensions),
    };
    if (!this.host.takes(head.length)) {
      this.host.onFirstRead(this, undefined, unpooledCopy(bytes));
      return;
    }
    const request = createLazyRequest(head, field(RequestField.Url) as string, essentials, this);
    const rest = bytes.length > head.length ? unpooledCopy(bytes.subarray(head.length)) : EMPTY;
    this.host.onFirstRead(this, request, rest);
  }

  private materialize(): Duplex {
    const { reactor, server } = this.host;
    // The socket takes the current async context, which must not be another connection's.
    const socket = reactor.disown(this.channel, (fd) =>
      newScope().runInAsyncScope(createAcceptedSocket, undefined, server, fd),
    );
    addBytesRead(socket, this.bytesRead);
    this.release();
    this.successor = socket.on('error', ignore).once('close', () => this.emit('close'));
    this.host.onMaterialized(this, socket);
    return socket;
  }

  private release(): void {
    this.host.reactor.close(this.channel);
    this.host.reactor.reference(-1);
  }
}

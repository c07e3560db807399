import { EventEmitter } from 'node:events';
import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import type { FrameParser } from '../../engine/engine.js';
import { Piece } from '../../engine/pieces.js';
import { type PeerName, ReportFlag, RequestField } from '../../engine/socket-io.js';
import { EMPTY, unpooledCopy } from '../../util/bytes.js';
import { nextTick, performance } from '../../util/real-timers.js';
import type { BareSide } from '../handover.js';
import type { Batch } from '../input/batch.js';
import { Input } from '../input/input.js';
import { NativeTransport } from '../native/native-transport.js';
import { newScope, type Reactor, type Watcher } from '../native/reactor.js';
import {
  addBytesRead,
  countConnection,
  createAcceptedSocket,
  createClosedSocket,
  rememberPeer,
} from '../node/http-server.js';
import { createLazyRequest, type RequestSource } from '../node/lazy-request.js';
import type { Outbox } from '../output/outbox.js';
import { OutputQueue } from '../output/output-queue.js';
import { systemError } from '../system-error.js';
import type { Transport, TransportListener } from '../transport.js';

/** A socket destroys itself on an error, and before the upgrade there is nobody to tell. */
function ignore(): void {}

/** The acceptor, as its connections see it. */
export interface BareSocketHost {
  readonly reactor: Reactor;
  readonly outbox: Outbox;
  readonly side: BareSide;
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
  private transport: NativeTransport | undefined;
  private closed = false;
  private bytesRead = 0;
  private peerName: PeerName | undefined;

  /** The addon has opened the parser's channel. */
  constructor(
    private readonly host: BareSocketHost,
    private readonly parser: FrameParser,
  ) {
    super();
    host.reactor.register(parser.id, this);
    host.reactor.reference(1);
    countConnection(host.side.server, 1);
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
    if (this.transport) return rememberPeer(this.transport.stream, this.peerName);
    this.successor ??= this.closed
      ? createClosedSocket(this.host.side.server, this.bytesRead, 0)
      : this.materialize();
    return rememberPeer(this.successor, this.peerName);
  }

  get remoteAddress(): string | undefined {
    const { transport } = this;
    if (this.successor || transport?.nodeSide.hasSocket)
      return (this.socket as RequestSource & Duplex).remoteAddress;
    if (!this.closed && transport?.channel !== -1)
      this.peerName ??= this.host.reactor.io.peerNameOf(this.parser.id);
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
        countConnection(this.host.side.server, -1);
        this.emit('close');
      });
    }
  }

  /** Queues `response`, and serves frames from here on. `rules` is a sum of ParserRule. */
  upgrade(response: string, rules: number, listener: TransportListener): Transport {
    const { reactor, outbox, side } = this.host;
    reactor.io.beginFrames(this.parser.id, rules);
    const output = new OutputQueue(outbox);
    const transport = new NativeTransport(
      reactor,
      new Input(this.parser, listener),
      output,
      listener,
    );
    transport.nodeSide = side;
    reactor.reference(-1);
    this.transport = transport;
    transport.earlierBytesRead = this.bytesRead;
    transport.earlierBytesWritten = output.writePreamble(response);
    return transport;
  }

  onReport(flags: number, size: number, batch: Batch, from: number): void {
    // A listener earlier in the round may have destroyed or upgraded it, or asked for its socket.
    if (this.closed) return;
    const isFirst = this.bytesRead === 0;
    this.bytesRead += size;
    const bytes = size > 0 ? batch.view(batch.pieces[from + Piece.Offset], size) : EMPTY;
    const errno = flags >> 8;
    if (this.transport) {
      this.transport.earlierBytesRead += size;
      this.transport.input.push(unpooledCopy(bytes));
      if (errno !== 0) this.socket.destroy(systemError(-errno, 'read'));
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
    const { reactor, side } = this.host;
    // The socket takes the current async context, which must not be another connection's.
    const socket = reactor.disown(this.parser.id, (fd) =>
      newScope().runInAsyncScope(createAcceptedSocket, undefined, side.server, fd),
    );
    addBytesRead(socket, this.bytesRead);
    this.release();
    this.successor = socket.on('error', ignore).once('close', () => this.emit('close'));
    this.host.onMaterialized(this, socket);
    return socket;
  }

  private release(): void {
    this.host.reactor.unwatch(this.parser.id);
    this.host.reactor.reference(-1);
    this.parser.release();
  }
}

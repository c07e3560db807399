import type { Server as HttpServer } from 'node:http';
import type { Duplex } from 'node:stream';
import { AsyncScope } from '../util/async-scope.js';
import { nextTick } from '../util/real-timers.js';
import type { Input } from './input/input.js';
import { NativeTransport, type NodeSide } from './native/native-transport.js';
import type { Reactor } from './native/reactor.js';
import { type StreamOwner, setOwner } from './node/hooks.js';
import { countConnection, createAcceptedSocket, createClosedSocket } from './node/http-server.js';
import * as tcp from './node/tcp-socket.js';
import { receiveCiphertext } from './node/tls-socket.js';
import type { OutputQueue } from './output/output-queue.js';
import { StreamTransport } from './stream/stream-transport.js';
import type { Transport, TransportListener } from './transport.js';

// This file moves open connections between Node and the addon. Nothing else does. Each is in one
// of three states, which docs/architecture.md draws:
//
//   Bare      The addon owns, reads and writes the descriptor. Its NodeSide is a BareSide.
//   Borrowed  A `net.Socket` owns the descriptor, and the addon reads and writes it. It has a Handover.
//   Returned  The `net.Socket` owns, reads and writes it, for good. The Handover has a successor.

/** The way to Node for all bare connections of one HTTP server. */
export class BareSide implements NodeSide {
  readonly hasSocket = false;

  constructor(readonly server: HttpServer) {}

  socketFor(native: NativeTransport): Duplex {
    if (native.channel >= 0) return Handover.lend(native, this.server).socketFor();
    const socket = createClosedSocket(
      this.server,
      native.earlierBytesRead + native.input.bytesReadNatively,
      native.earlierBytesWritten + native.output.accepted,
    );
    native.nodeSide = { hasSocket: true, socketFor: () => socket, handOver: () => native };
    return socket;
  }

  handOver(native: NativeTransport): Transport {
    return Handover.lend(native, this.server).handOver();
  }

  onClosed(): void {
    countConnection(this.server, -1);
  }
}

/** The way between one `net.Socket` and the native transport that has borrowed its descriptor. */
export class Handover implements NodeSide, StreamOwner {
  private successor: StreamTransport | undefined;

  /** The native transport for `stream`, unless it is not an idle TCP socket or epoll refuses it. */
  static borrow(
    stream: Duplex,
    reactor: Reactor,
    input: Input,
    output: OutputQueue,
    listener: TransportListener,
  ): Transport | undefined {
    if (!tcp.isBorrowable(stream)) return undefined;
    if (!reactor.watch(input.parser.id, tcp.handleOf(stream).fd)) return undefined;
    const native = new NativeTransport(reactor, input, output, listener);
    // A dialled socket keeps its caller's context. An accepted one has none, like the reactor.
    if (!tcp.serverOf(stream)) native.scope = new AsyncScope('FLEETWS_SOCKET');
    new Handover(stream, native);
    return native;
  }

  /** Replaces the stream transport of a TLS socket that `reactor` has begun to watch. */
  static takeOver(
    socket: tcp.TcpSocket,
    previous: StreamTransport,
    reactor: Reactor,
    scope: AsyncScope | undefined,
  ): void {
    const native = new NativeTransport(reactor, previous.input, previous.output, previous.listener);
    native.scope = scope;
    native.markEncrypted();
    native.earlierBytesWritten = -previous.streamed;
    new Handover(socket, native);
    previous.listener.onHandover(native);
  }

  /** Bare → Borrowed, or on to Returned if a direction has ended. */
  static lend(native: NativeTransport, server: HttpServer): Handover {
    // The socket takes the current async context, which must not be another connection's.
    const socket = native.reactor.disown(native.channel, (fd) =>
      native.ownScope().runInAsyncScope(createAcceptedSocket, undefined, server, fd),
    );
    const handover = new Handover(socket, native);
    if (native.input.paused) handover.onPauseChange(true);
    if (native.inputEnded || native.output.ended) handover.handOver(native, native.inputEnded);
    else native.rewatch();
    return handover;
  }

  private constructor(
    private readonly socket: tcp.TcpSocket,
    private readonly native: NativeTransport,
  ) {
    native.nodeSide = this;
    setOwner(socket, this);
    tcp.suspendReading(socket);
    this.afterRefChange();
  }

  get hasSocket(): boolean {
    return true;
  }

  socketFor(): Duplex {
    return this.socket;
  }

  /** Borrowed → Returned. Node goes on in both directions where the addon stopped. */
  handOver(_transport?: NativeTransport, inputEnded = false): StreamTransport {
    if (this.successor) {
      // Node could read the end of TCP again, but not that of TLS.
      if (inputEnded) tcp.resumeReading(this.socket, true);
      return this.successor;
    }
    const successor = this.replaceTransport();
    const { output, listener } = successor;
    const wasBlocked = output.blocked;
    output.blocked = false;
    successor.writeBacklog();
    if (wasBlocked && !output.blocked) listener.onDrain();
    if (output.ended) successor.end();
    tcp.resumeReading(this.socket, inputEnded);
    return successor;
  }

  onPauseChange(paused: boolean): void {
    tcp.showPaused(this.socket, paused);
  }

  // From the socket's hooks. Whatever uses a direction of the socket hands the connection over.

  get unseenBytesRead(): number {
    return this.native.earlierBytesRead + this.native.input.bytesReadNatively;
  }

  get unseenBytesWritten(): number {
    return this.native.earlierBytesWritten + this.native.output.accepted;
  }

  beforeRead(): void {
    this.handOver();
  }

  beforeWrite(): void {
    this.handOver().beforeWrite();
  }

  beforeDestroy(): void {
    if (this.native.writable) this.native.output.flush();
    this.replaceTransport().beforeDestroy();
  }

  afterRefChange(): void {
    this.native.setReferenced(tcp.handleOf(this.socket).hasRef());
  }

  onData(chunk: Buffer): void {
    this.handOver().onData(chunk);
  }

  onEnd(): void {
    this.handOver().onEnd();
  }

  onError(): void {
    this.replaceTransport().onError();
  }

  onClose(): void {
    this.replaceTransport().onClose();
  }

  private replaceTransport(): StreamTransport {
    if (this.successor) return this.successor;
    const { socket } = this;
    const { input, output, listener } = this.native;
    const tls = this.native.reactor.io.tlsRemainder(this.native.channel);
    this.native.release();
    if (tls?.encryptedAhead) output.backlog?.consume(tls.encryptedAhead);
    // Later, since the plaintext before it may not have been delivered yet.
    if (tls?.unread) nextTick(receiveCiphertext, socket, tls.unread);
    this.successor = new StreamTransport(
      socket,
      input,
      output,
      listener,
      this.native.earlierBytesRead,
      -this.native.earlierBytesWritten,
    );
    listener.onHandover(this.successor);
    return this.successor;
  }
}

import type { Duplex } from 'node:stream';
import { AsyncScope } from '../util/async-scope.js';
import { nextTick } from '../util/real-timers.js';
import type { Input } from './input/input.js';
import { NativeTransport, type NodeSide } from './native/native-transport.js';
import type { Reactor } from './native/reactor.js';
import { type StreamOwner, setOwner } from './node/hooks.js';
import { ShedSocket } from './node/shed-socket.js';
import * as tcp from './node/tcp-socket.js';
import { receiveCiphertext } from './node/tls-socket.js';
import type { OutputQueue } from './output/output-queue.js';
import { StreamTransport } from './stream/stream-transport.js';
import type { Transport, TransportListener } from './transport.js';

/** Who has a connection. docs/architecture.md draws the transitions. */
const enum State {
  /** The `net.Socket` owns the descriptor, and the addon reads and writes it. */
  Borrowed,
  /** The addon owns the descriptor. The `net.Socket` has no handle, and may have been collected. */
  Shed,
  /** The `net.Socket` owns, reads and writes the descriptor, for good. */
  Returned,
}

/** Moves one connection between Node and the addon. Nothing else does. */
export class Handover implements NodeSide, StreamOwner {
  private state = State.Borrowed;
  private readonly native: NativeTransport;
  private socket: tcp.TcpSocket | undefined;
  /** These are set in the states Shed and Returned. */
  private remains: ShedSocket | undefined;
  private successor: StreamTransport | undefined;
  /** The counts of handles that were shed, which a new handle does not have. */
  private pastBytesRead = 0;
  private pastBytesWritten = 0;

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
    // A dialled socket keeps its caller's context. An accepted one has none, like the reactor.
    const scope = tcp.wasAccepted(stream) ? undefined : new AsyncScope('FLEETWS_SOCKET');
    return new Handover(stream, reactor, { input, output, listener }, scope).native;
  }

  /** Replaces the stream transport of a socket that `reactor` has begun to watch. */
  static takeOver(
    socket: tcp.TcpSocket,
    previous: StreamTransport,
    reactor: Reactor,
    scope: AsyncScope | undefined,
  ): void {
    const handover = new Handover(socket, reactor, previous, scope);
    handover.pastBytesWritten = -previous.streamed;
    previous.listener.onHandover(handover.native);
  }

  private constructor(
    socket: tcp.TcpSocket,
    reactor: Reactor,
    { input, output, listener }: Pick<Transport, 'input' | 'output' | 'listener'>,
    scope: AsyncScope | undefined,
  ) {
    this.socket = socket;
    this.native = new NativeTransport(reactor, input, output, listener, this);
    this.native.scope = scope;
    this.guard(socket);
    this.afterRefChange();
  }

  get hasSocket(): boolean {
    return true;
  }

  /** Borrowed → Shed. `neutralScope` is an async context that belongs to no connection. */
  shed(neutralScope: AsyncScope): void {
    const { native, socket } = this;
    if (!socket || this.state !== State.Borrowed || !native.reactor.adoptCopy(native.channel))
      return;
    const handle = tcp.handleOf(socket);
    this.pastBytesRead += handle.bytesRead;
    this.pastBytesWritten += handle.bytesWritten;
    this.remains = new ShedSocket(socket, neutralScope, handle.hasRef());
    this.socket = undefined;
    this.state = State.Shed;
  }

  /** Shed → Borrowed */
  socketFor(): tcp.TcpSocket {
    const { native, remains } = this;
    if (!remains) return this.socket as tcp.TcpSocket;
    this.remains = undefined;
    this.state = State.Borrowed;
    // The new handle takes the current async context, which must not be another connection's.
    const socket = native.reactor.disown(native.channel, (fd) =>
      (native.scope ?? remains.neutralScope).runInAsyncScope(() => remains.restore(fd)),
    );
    this.socket = socket;
    this.guard(socket);
    if (native.input.paused) this.onPauseChange(true);
    native.rewatch();
    return socket;
  }

  /** Borrowed or Shed → Returned. Node goes on in both directions where the addon stopped. */
  handOver(_transport?: NativeTransport, inputEnded = false): StreamTransport {
    if (this.successor) {
      // Node could read the end of TCP again, but not that of TLS.
      if (inputEnded) tcp.resumeReading(this.socketFor(), true);
      return this.successor;
    }
    const successor = this.replaceTransport();
    const { output, listener } = successor;
    const wasBlocked = output.blocked;
    output.blocked = false;
    successor.writeBacklog();
    if (wasBlocked && !output.blocked) listener.onDrain();
    if (output.ended) successor.end();
    tcp.resumeReading(this.socketFor(), inputEnded);
    return successor;
  }

  onPauseChange(paused: boolean): void {
    const socket = this.socket ?? this.remains?.socket;
    if (socket) tcp.showPaused(socket, paused);
  }

  // From the socket's hooks. Whatever uses a direction of the socket hands the connection over.

  get unseenBytesRead(): number {
    return this.pastBytesRead + this.native.input.bytesReadNatively;
  }

  get unseenBytesWritten(): number {
    return this.pastBytesWritten + this.native.output.accepted;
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

  beforeHandleUse(): void {
    this.socketFor();
  }

  afterRefChange(): void {
    this.native.setReferenced(tcp.handleOf(this.socketFor()).hasRef());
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

  private guard(socket: tcp.TcpSocket): void {
    setOwner(socket, this);
    tcp.suspendReading(socket);
  }

  private replaceTransport(): StreamTransport {
    if (this.successor) return this.successor;
    const socket = this.socketFor();
    const { input, output, listener } = this.native;
    const tls = this.native.reactor.io.returnTls(this.native.channel);
    this.native.release();
    if (tls?.encryptedAhead) output.backlog?.consume(tls.encryptedAhead);
    // Later, since the plaintext before it may not have been delivered yet.
    if (tls?.unread) nextTick(receiveCiphertext, socket, tls.unread);
    this.state = State.Returned;
    this.successor = new StreamTransport(
      socket,
      input,
      output,
      listener,
      this.pastBytesRead,
      -this.pastBytesWritten,
    );
    listener.onHandover(this.successor);
    return this.successor;
  }
}

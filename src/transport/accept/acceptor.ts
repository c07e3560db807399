import type { Server as HttpServer, IncomingMessage } from 'node:http';
import { constants } from 'node:os';
import type { Duplex } from 'node:stream';
import { Want } from '../../engine/socket-io.js';
import { AsyncScope } from '../../util/async-scope.js';
import { EMPTY } from '../../util/bytes.js';
import { LinkedList } from '../../util/linked-list.js';
import { clearTimeout, setTimeout } from '../../util/real-timers.js';
import type { Watcher } from '../native/inbox.js';
import type { Reactor } from '../native/reactor.js';
import { type ListenHandle, observeHandle } from '../node/http-server.js';
import { systemError } from '../system-error.js';
import { BareSocket, type BareSocketHost } from './bare-socket.js';

const { EAGAIN, ECONNABORTED, EINTR } = constants.errno;

/** More than this in one round would keep open connections waiting. */
const MAX_ACCEPTS = 16;
/** How long to stop accepting after a failure, which would otherwise repeat at once. */
const RETRY_DELAY = 100;

export interface AcceptListener {
  /** Why the application needs Node to accept and parse, if it does. */
  needsNode(): string | undefined;
  readonly maxHeaderSize: number;
  /** Milliseconds after which a client that has sent nothing goes to Node. */
  readonly silenceLimit: number;
  onStart(acceptor: Acceptor): void;
  /** What was known by `socket` is known by `successor` from here on. */
  onMaterialized(socket: BareSocket, successor: Duplex): void;
  onUpgrade(request: IncomingMessage, socket: BareSocket, head: Buffer): void;
}

/** Why a server of this thread has left accepting to Node, if one has. */
export let lastAcceptRefusal: string | undefined;

/** Accepts connections for an HTTP server. Plain upgrades stay with the addon, and it gets the rest. */
export class Acceptor implements Watcher, BareSocketHost {
  /** Handshakes inherit the context in which the server began to listen. */
  private readonly scope = new AsyncScope('FLEETWS_SERVER');
  /** Of the listening socket, or -1 once stopped. */
  private channel = -1;
  private keepsAlive = false;
  /** Those that have sent nothing yet, oldest first. */
  private readonly silent = new LinkedList<BareSocket>();
  private sweepTimer: NodeJS.Timeout | undefined;

  constructor(
    readonly server: HttpServer,
    readonly reactor: Reactor,
    private readonly listener: AcceptListener,
    private readonly handle: ListenHandle,
    private readonly listenInNode: () => number,
  ) {}

  /** Returns 0 or a negated errno. */
  listen(backlog: number): number {
    const channel = this.reactor.poller.listen(this.handle.fd, backlog);
    if (channel < 0) return channel;
    this.channel = channel;
    this.reactor.register(channel, this);
    observeHandle(
      this.handle,
      () => this.updateKeepAlive(),
      () => this.stop(),
    );
    this.updateKeepAlive();
    return 0;
  }

  /** Drops the connections that have yet to send their request. */
  dropSilent(): void {
    for (const socket of this.silent.toArray()) socket.destroy();
  }

  onReport(): void {
    if (this.channel < 0) return;
    const reason = this.listener.needsNode();
    if (reason) {
      lastAcceptRefusal = reason;
      this.stop();
      const status = this.listenInNode();
      if (status < 0) this.server.emit('error', systemError(status, 'listen'));
      return;
    }
    for (let count = 0; count < MAX_ACCEPTS && this.channel >= 0 && this.acceptOne(); count++);
  }

  // For the connections

  takes(headSize: number): boolean {
    return headSize < this.listener.maxHeaderSize && !this.listener.needsNode();
  }

  onFirstRead(socket: BareSocket, request: IncomingMessage | undefined, rest: Buffer): void {
    this.silent.delete(socket);
    const scope = this.scope.runInAsyncScope(() => new AsyncScope('FLEETWS_HANDSHAKE'));
    if (request)
      scope.runInAsyncScope(this.listener.onUpgrade, this.listener, request, socket, rest);
    else scope.runInAsyncScope(this.giveToNode, this, socket, rest);
  }

  onMaterialized(socket: BareSocket, successor: Duplex): void {
    this.listener.onMaterialized(socket, successor);
  }

  onDestroyed(socket: BareSocket): void {
    this.silent.delete(socket);
  }

  /** False if there is no use in trying again now. */
  private acceptOne(): boolean {
    const status = this.reactor.poller.accept(this.channel);
    if (status >= 0) {
      this.silent.add(new BareSocket(this, status));
      this.scheduleSweep();
      return true;
    }
    if (status === -ECONNABORTED || status === -EINTR) return true;
    if (status === -EAGAIN) return false;
    this.reactor.poller.rewatch(this.channel, 0);
    const retry = (): unknown =>
      this.channel >= 0 && this.reactor.poller.rewatch(this.channel, Want.Read);
    setTimeout(retry, RETRY_DELAY).unref();
    this.server.emit('error', systemError(status, 'accept'));
    return false;
  }

  private giveToNode(bare: BareSocket, bytes: Buffer): void {
    const { socket } = bare;
    if (bytes.length > 0) socket.unshift(bytes);
    this.server.emit('connection', socket);
  }

  private scheduleSweep(): void {
    const { first } = this.silent;
    if (this.sweepTimer || !first) return;
    this.sweepTimer = setTimeout(
      () => this.sweep(),
      Math.max(this.listener.silenceLimit - first.age, 1),
    ).unref();
  }

  private sweep(): void {
    this.sweepTimer = undefined;
    const { silent, listener } = this;
    while (silent.first && silent.first.age >= listener.silenceLimit)
      this.onFirstRead(silent.first, undefined, EMPTY);
    this.scheduleSweep();
  }

  private stop(): void {
    if (this.channel < 0) return;
    this.reactor.close(this.channel);
    this.channel = -1;
    if (this.silent.size === 0) clearTimeout(this.sweepTimer);
    this.updateKeepAlive();
  }

  private updateKeepAlive(): void {
    const keepsAlive = this.channel >= 0 && this.handle.hasRef();
    if (keepsAlive !== this.keepsAlive) this.reactor.reference(keepsAlive ? 1 : -1);
    this.keepsAlive = keepsAlive;
  }
}

import { getSystemErrorName } from 'node:util';
import type { Poller, SocketIo, TlsRemainder } from '../../engine/socket-io.js';
import { Io } from '../flags.js';
import type { Outbox } from '../output/outbox.js';
import type { Transport } from '../transport.js';
import { Inbox, type Watcher, type Watchers } from './inbox.js';
import { takeNeutralScope } from './scope.js';

export interface ReactorHost {
  /** See Turn. */
  readonly turn: Int32Array;
  readonly outbox: Outbox;
  readonly window: number;
  flushSoon(): void;
  /** A round is about to be handled. With `isBusy`, it has probably left work behind. */
  onInput(isBusy: boolean): void;
  /** It has been handled, and had one socket. */
  afterLoneInput(): void;
  readonly onTurnEnd: () => void;
}

/** Serves many sockets of the native driver, with one call from the event loop per turn. */
export class Reactor {
  protected readonly inbox: Inbox = new Inbox();
  /** By channel. */
  protected readonly watchers: Watchers = [];
  protected referenced = 0;
  /** Whether the host wants the event loop woken by ready sockets, and whether it is. */
  protected wakes = true;
  private isListening = true;
  readonly poller: Poller;

  /** Throws if the system refuses. */
  constructor(
    readonly io: SocketIo,
    protected readonly host: ReactorHost,
  ) {
    this.poller = new io.Poller();
    this.poller.onReports = (count) => {
      takeNeutralScope();
      this.serve(count);
      if (count === 1) host.afterLoneInput();
    };
    this.poller.onTurnEnd = host.onTurnEnd;
    const { bytes, pieces, reports } = this.inbox;
    const status = this.poller.open(bytes, pieces, reports, host.turn);
    if (status < 0) throw new Error(`epoll failed with ${getSystemErrorName(status)}`);
  }

  /** Must follow in the turn in which the poller begins to watch a channel. */
  register(channel: number, watcher: Transport | Watcher): void {
    this.watchers[channel] = watcher;
  }

  /** What has been read from the channel is still delivered. */
  unwatch(channel: number): TlsRemainder | undefined {
    const watcher = this.watchers[channel];
    const remainder = this.poller.unwatch(channel);
    this.afterInput(() => {
      if (this.watchers[channel] === watcher) this.watchers[channel] = undefined;
    });
    return remainder;
  }

  /** Calls back when all that has been read is delivered, or will be in this turn. */
  afterInput(action: () => void): void {
    action();
  }

  close(channel: number): void {
    this.poller.close(channel);
    this.watchers[channel] = undefined;
  }

  /** Lets `take` own the channel's descriptor, which has an owner wherever the thread is stopped. */
  disown<Owner>(channel: number, take: (fd: number) => Owner): Owner {
    const owner = take(this.poller.beginDisown(channel));
    this.poller.finishDisown(channel);
    return owner;
  }

  /** Counts the sockets that keep the process alive. */
  reference(change: 1 | -1): void {
    this.referenced += change;
    if (this.referenced <= 1) this.poller.keepAlive(this.referenced as 0 | 1);
  }

  /** As in Node, a write that is under way keeps the process alive even after `unref`. */
  updateKeepAlive(transport: Transport): void {
    const isWanted =
      transport.has(Io.Watched) && (!transport.has(Io.Unreferenced) || transport.has(Io.Blocked));
    if (isWanted === transport.has(Io.KeepsAlive)) return;
    transport.set(Io.KeepsAlive, isWanted);
    this.reference(isWanted ? 1 : -1);
  }

  setWakes(wakes: boolean): void {
    this.wakes = wakes;
    this.updateWakes();
  }

  /** Serves the sockets that are ready, and says whether there were any. Only from the event loop. */
  poll(): boolean {
    const count = this.poller.poll();
    if (count !== 0) this.serve(count);
    return count !== 0;
  }

  protected get listens(): boolean {
    return this.wakes;
  }

  protected updateWakes(): void {
    if (this.listens === this.isListening) return;
    this.isListening = this.listens;
    this.poller.setWakes(this.isListening ? 1 : 0);
  }

  protected serve(count: number): void {
    this.host.onInput(this.inbox.address(count, this.watchers));
    this.inbox.deliver();
  }
}

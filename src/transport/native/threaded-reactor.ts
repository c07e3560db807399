import { getSystemErrorName } from 'node:util';
import { isMainThread } from 'node:worker_threads';
import { Round, type SocketIo } from '../../engine/socket-io.js';
import { guarded } from '../../util/errors.js';
import { performance } from '../../util/real-timers.js';
import { type TcpHandle, wasBorrowed } from '../node/tcp-socket.js';
import { canWatchTlsSettings, watchTlsSettings } from '../node/tls-settings.js';
import type { TlsSocket } from '../node/tls-socket.js';
import type { SendThreads } from '../output/outbox.js';
import { Inbox } from './inbox.js';
import { Reactor, type ReactorHost } from './reactor.js';

export interface ThreadSettings {
  readonly limit: number;
  /** Batches and rounds of fewer sockets stay on the event loop. */
  readonly minBatch: number;
}

/**
 * Threads that keep up would find ever fewer sockets, and leave all to the event loop again. So while
 * a round has fewer than MANY, the next begins this many microseconds after it. That is not done
 * with fewer connections, which could all be waiting for their answers.
 */
const PAUSE = 500;
const MANY = 128;

/**
 * Small rounds go to threads too if the event loop has served SAMPLE sockets at this many a
 * millisecond, several at a time. A pause then gathers enough for them.
 */
const HIGH_RATE = 56;
const SAMPLE = 256;
const MIN_MEAN_ROUND = 3;

const reactors: ThreadedReactor[] = [];

/**
 * A reactor that gives large rounds, and its outbox's large batches, to I/O threads. While the event
 * loop delivers one round, they read the next, and never more.
 */
export class ThreadedReactor extends Reactor implements SendThreads {
  /** The event loop's, and from the first round on, two for each thread. */
  private readonly inboxes = [this.inbox];
  private readonly counts: Int32Array;
  /** When the threads were given the round and the batch that they have, or 0. */
  private readingSince = 0;
  private sendingSince = 0;
  private readOnLoop = 0;
  private readonly sample = { sockets: 0, rounds: 0, since: 0 };
  private readonly afterRound: (() => void)[] = [];

  constructor(
    io: SocketIo,
    host: ReactorHost,
    private readonly settings: ThreadSettings,
  ) {
    super(io, host);
    this.counts = new Int32Array(1 + 2 * settings.limit);
    this.poller.onSent = () => host.outbox.onSent();
    this.poller.onRead = () => this.onRead();
    const status = this.poller.openThreads(settings.limit, settings.minBatch, isMainThread ? 0 : 1);
    if (status < 0) throw new Error(`eventfd failed with ${getSystemErrorName(status)}`);
    host.outbox.threads = this;
    reactors.push(this);
  }

  get busySince(): number {
    const { readingSince, sendingSince } = this;
    return Math.min(readingSince || sendingSince, sendingSince || readingSince);
  }

  /** Input that was too little for threads does not make work for them with its answers. */
  wants(jobCount: number): boolean {
    const { readOnLoop } = this;
    this.readOnLoop = 0;
    return jobCount - readOnLoop >= this.settings.minBatch;
  }

  beginSend(memory: ArrayBuffer, jobCount: number): boolean {
    if (!this.poller.beginSend(memory, jobCount)) return false;
    this.sendingSince = performance.now();
    // As in Node, a write that is under way keeps the process alive.
    this.reference(1);
    return true;
  }

  endSend(waits: boolean): boolean {
    if (!this.poller.endSend(waits ? 1 : 0)) return false;
    this.sendingSince = 0;
    this.reference(-1);
    return true;
  }

  takeBack(job: number): void {
    this.poller.takeBack(job);
  }

  awaitIdle(): void {
    this.poller.awaitThreads();
  }

  override afterInput(action: () => void): void {
    if (this.readingSince === 0) action();
    else if (this.afterRound.push(action) === 1) this.reference(1);
  }

  override poll(): boolean {
    return this.readingSince !== 0 || super.poll();
  }

  protected override get listens(): boolean {
    return this.wakes && this.readingSince === 0;
  }

  protected override serve(count: number): void {
    this.readOnLoop = Math.max(count, 0);
    if (count === Round.ForThreads) {
      this.beginRead(0, 1);
      return;
    }
    super.serve(count);
    if (this.isRateHigh(count) && this.wakes && this.referenced >= MANY) this.beginRead(PAUSE, 1);
  }

  private isRateHigh(count: number): boolean {
    const { sample } = this;
    sample.rounds++;
    sample.sockets += count;
    if (sample.sockets < SAMPLE) return false;
    const { sockets, rounds, since } = sample;
    sample.sockets = sample.rounds = 0;
    sample.since = performance.now();
    return sockets >= HIGH_RATE * (sample.since - since) && sockets >= MIN_MEAN_ROUND * rounds;
  }

  private beginRead(pause: number, isFirst: 0 | 1): void {
    while (this.inboxes.length < this.counts.length) {
      const inbox = new Inbox();
      this.poller.addInbox(inbox.bytes, inbox.pieces, inbox.reports);
      this.inboxes.push(inbox);
    }
    if (this.poller.beginRead(pause, isFirst)) this.readingSince = performance.now();
    this.updateWakes();
  }

  private onRead(): void {
    const { inboxes, counts, host } = this;
    const wasLarge = this.poller.endRead(counts);
    let isBusy = false;
    let total = 0;
    for (let i = 0; i < inboxes.length; i++) {
      if (inboxes[i].address(counts[i], this.watchers)) isBusy = true;
      total += counts[i];
    }
    if (total > 0) host.onInput(isBusy);
    else this.setWakes(true);
    // A window that has had to wait for this round must not keep the answers waiting too.
    if (host.window > 0) host.flushSoon();

    this.readingSince = 0;
    if (wasLarge && this.wakes)
      this.beginRead(total < MANY && this.referenced >= MANY ? PAUSE : 0, 0);
    else this.updateWakes();

    const waiting = this.afterRound.splice(0);
    if (waiting.length > 0) this.reference(-1);
    // The loop's own comes last, so that connections which have ended free descriptors for new ones.
    for (let i = inboxes.length - 1; i >= 0; i--) inboxes[i].deliver();
    for (const action of waiting) guarded(action);
  }
}

export function startedThreads(): number {
  return reactors.reduce((sum, { poller }) => sum + poller.threadCount(), 0);
}

export function whyThreadRefused(): string | undefined {
  const status = reactors.map(({ poller }) => poller.threadFailure()).find(Boolean);
  return status ? `starting one failed with ${getSystemErrorName(status)}` : undefined;
}

export function whyTlsOnLoop(): string | undefined {
  if (!reactors[0]?.io.isTlsOnLoop()) return undefined;
  return canWatchTlsSettings.failure ?? 'the process logs TLS keys';
}

/** Node is about to change a TLS session, or with `logsKeys`, all those of its context. */
function beforeTlsSetting(handle: TcpHandle, logsKeys: boolean): void {
  const [{ io }] = reactors;
  if (!logsKeys && !wasBorrowed(handle)) return;
  for (const reactor of reactors) reactor.awaitIdle();
  if (logsKeys) io.keepTlsOnLoop();
}

/** Comes before a threaded reactor borrows a session. */
export function guardTlsSessions(socket: TlsSocket, io: SocketIo): void {
  if (!watchTlsSettings(socket, beforeTlsSetting)) io.keepTlsOnLoop();
}

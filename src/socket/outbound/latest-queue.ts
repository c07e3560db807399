// Messages with the option `latest`.

import { Opcode } from '../../protocol/frame.js';
import { Io } from '../../transport/flags.js';
import type { WriteCallback } from '../../transport/output/write-callbacks.js';
import { AsyncScope } from '../../util/async-scope.js';
import { invalidOption, withCode } from '../../util/errors.js';
import { ownCopy } from '../../util/own-copy.js';
import {
  clearTimeout,
  nextTick,
  performance,
  setImmediate,
  setTimeout,
} from '../../util/real-timers.js';
import type { Connection } from '../connection.js';
import { DEFAULT_MAX_BUFFERED_AMOUNT } from '../options.js';
import { writeControl } from '../ping.js';
import { ReadyState } from '../ready-state.js';
import { Status } from '../status.js';
import { copyOf, type Payload, sizeOf } from './payload.js';
import { MAX_QUEUE_DELAY, SendWindow, type WindowHost } from './send-window.js';
import { closedEarly, type Held, heldBy, SendFlag } from './sender.js';
import { SharedMessage } from './shared-message.js';
import { drop, queuedMemory, refuseSlow } from './slow-consumer.js';
import { flushNearLimit, refuse, writeMessage, writeSharedMessage } from './write.js';

export const MAX_KEY_LENGTH = 256;
const MAX_KEYS = 65_536;
const PROBE_PREFIX = 'fleetws>';

/** Behind this much that waits for the server itself, as for compression, a message would get old. */
const MAX_QUEUED = 1024 * 1024;

/**
 * A peer may stop answering pings. So after each of these waits without a pong, in milliseconds, a
 * few bytes go out anyway, and after the last it is no longer expected to answer.
 */
const SILENCES = [1000, 2000, 4000, 8000];
const FEW_BYTES = 16 * 1024;

/** What a release disregards, for its first few bytes. */
const enum Despite {
  Nothing,
  Window,
  Backlog,
}

type Content = Payload | SharedMessage;

interface Waiting extends Held {
  readonly content: Content;
  readonly flags: number;
  readonly callback: WriteCallback | undefined;
}

export function checkKey(key: unknown): string {
  if (typeof key === 'string' && key.length <= MAX_KEY_LENGTH) return key;
  throw invalidOption('latest', `a string of at most ${MAX_KEY_LENGTH} characters`, key);
}

/** `flags` is a sum of SendFlag. False only if the message was refused. */
export function sendLatest(
  connection: Connection,
  key: string,
  payload: Payload,
  flags: number,
  callback: WriteCallback | undefined,
): boolean {
  if (!(flags & SendFlag.Final)) throw invalidOption('fin', 'true with "latest"', false);
  if (connection.readyState !== ReadyState.Open) return refuse(connection, payload, callback);
  connection.latest ??= new LatestQueue(connection);
  return connection.latest.offer(key, payload, flags, callback, performance.now());
}

export function sendSharedLatest(
  connection: Connection,
  key: string,
  message: SharedMessage,
  now: number,
): void {
  if (connection.readyState !== ReadyState.Open) return;
  connection.latest ??= new LatestQueue(connection);
  connection.latest.offer(key, message, 0, undefined, now);
}

function lengthOf(content: Content): number {
  if (content instanceof SharedMessage) return content.payload.length;
  return typeof content === 'string' ? content.length : sizeOf(content);
}

/** What can wait, whatever the application does with its own memory and async context meanwhile. */
function toWaiting(given: Content, flags: number, callback: WriteCallback | undefined): Waiting {
  if (given instanceof SharedMessage) {
    given.keep();
    return { content: given, flags, callback, size: given.byteLength, memory: given };
  }
  const content = copyOf(given);
  const scope = callback && new AsyncScope('FLEETWS_SEND');
  const bound = scope && ((error?: Error) => scope.runInAsyncScope(callback, undefined, error));
  return { content, flags, callback: bound, ...heldBy(content) };
}

function replaced(): Error {
  const error = new Error('The message was not sent, because a newer one has replaced it');
  return withCode(error, 'FLEETWS_ERR_REPLACED');
}

/**
 * The newest message of each key, while a connection's peer is behind. A key keeps its place when its
 * message is replaced, and goes to the back when that is sent, so keys take turns.
 */
export class LatestQueue implements WindowHost {
  private readonly window = new SendWindow(this);
  private waiting: Map<string, Waiting> | undefined;
  /** At the front of that. A new one would have to step over all that has been deleted. */
  private cursor: Iterator<[string, Waiting]> | undefined;
  private bytes = 0;
  private timer: NodeJS.Timeout | undefined;
  private silences = 0;
  /** Since when we have not been reading, and so cannot see pongs. */
  private pausedAt: number | undefined;

  constructor(private readonly connection: Connection) {
    connection.host.readDelay.start();
    this.setHeldBack(connection.has(Io.Paused));
  }

  get ownDelay(): number {
    const { readDelay, scheduler } = this.connection.host;
    return readDelay.current + scheduler.window;
  }

  offer(
    key: string,
    content: Content,
    flags: number,
    callback: WriteCallback | undefined,
    now: number,
  ): boolean {
    if (!this.waiting && this.maySend(now, Despite.Nothing)) {
      this.send(content, flags, callback, now);
      return true;
    }
    if (!this.hold(key, toWaiting(content, flags, callback))) {
      refuseSlow(this.connection, 'close');
      return drop(this.connection, callback);
    }
    this.release(now);
    return true;
  }

  /** False if it is not the answer to a probe. */
  onPong(payload: string): boolean {
    if (!payload.startsWith(PROBE_PREFIX)) return false;
    const now = performance.now();
    if (this.window.onPong(Number(payload.slice(PROBE_PREFIX.length)), now)) {
      if (this.silences > 0) this.stopTimer();
      this.silences = 0;
      this.timer?.refresh();
      this.release(now);
    }
    return true;
  }

  setHeldBack(heldBack: boolean): void {
    if (heldBack === (this.pausedAt !== undefined)) return;
    const now = performance.now();
    this.pausedAt = heldBack ? now : undefined;
    if (heldBack) this.window.beginHold(now);
    else this.window.endHold(now);
  }

  /** Other output may fill the kernel again before the tick, and must not do so for ever. */
  onDrain(): void {
    if (this.waiting) nextTick(() => this.release(undefined, Despite.Backlog));
  }

  /** Sends what the peer has room for. */
  release(now: number = performance.now(), despite = Despite.Nothing): void {
    const { connection } = this;
    for (let sent = 0; this.waiting && connection.readyState === ReadyState.Open; ) {
      if (!this.maySend(now, sent < FEW_BYTES ? despite : Despite.Nothing)) {
        this.timer ??= setTimeout(() => this.onSilence(), SILENCES[this.silences]).unref();
        if (!connection.has(Io.Blocked)) this.window.onWait(now);
        return;
      }
      const { content, flags, callback } = this.shift() as Waiting;
      sent += lengthOf(content) + 1;
      this.send(content, flags, callback, now);
    }
  }

  /** Sends all that waits, ahead of a close. A message that is unfinished lets none pass. */
  flush(): void {
    if (this.connection.has(Status.Fragmenting)) this.discard();
    for (let next = this.shift(); next; next = this.shift()) {
      this.write(next.content, next.flags, next.callback);
    }
  }

  discard(): void {
    for (let next = this.shift(); next; next = this.shift()) {
      if (next.callback) nextTick(next.callback, closedEarly());
    }
  }

  /** Comes last, and once. */
  onClosed(): void {
    this.discard();
    this.connection.host.readDelay.stop();
  }

  sendProbe(id: number): void {
    const { connection } = this;
    (connection.limiter ?? connection.receiver?.throttle)?.expectPong();
    writeControl(connection, Opcode.Ping, `${PROBE_PREFIX}${id}`, !connection.isServer);
    if (!connection.sender?.busy) return;
    this.window.beginHold(performance.now());
    connection.sender.afterQueue(() => this.window.endHold(performance.now()));
  }

  private maySend(now: number, despite: Despite): boolean {
    const { connection, pausedAt = now } = this;
    if (connection.has(Status.Fragmenting)) return false;
    const queued = queuedMemory(connection);
    if (queued > 0) {
      // Other messages must not come to be refused for these.
      if (queued >= (connection.options.maxBufferedAmount || Infinity) / 2) return false;
      const isBacklogged = connection.waitsForPeer || queued >= MAX_QUEUED;
      if (isBacklogged && despite !== Despite.Backlog) return false;
    }
    return (
      despite === Despite.Window || now - pausedAt > MAX_QUEUE_DELAY || this.window.isOpen(now)
    );
  }

  private onSilence(): void {
    this.timer = undefined;
    if (!this.connection.waitsForPeer && ++this.silences === SILENCES.length) {
      this.silences = 0;
      this.window.reset();
    }
    this.release(undefined, Despite.Window);
  }

  private send(
    content: Content,
    flags: number,
    callback: WriteCallback | undefined,
    now: number,
  ): void {
    this.window.beforeSend(now);
    this.write(content, flags, callback);
    this.window.afterSend(lengthOf(content), now);
    flushNearLimit(this.connection);
  }

  private write(content: Content, flags: number, callback: WriteCallback | undefined): void {
    if (content instanceof SharedMessage) writeSharedMessage(this.connection, content);
    else writeMessage(this.connection, content, flags, callback);
  }

  /** False if there is no room. A message that waits alone may have any size. */
  private hold(key: string, message: Waiting): boolean {
    const { host, options } = this.connection;
    const waiting = this.waiting ?? new Map<string, Waiting>();
    const old = waiting.get(key);
    const others = this.bytes - (old?.size ?? 0);
    const limit = Math.max(options.maxBufferedAmount ?? 0, DEFAULT_MAX_BUFFERED_AMOUNT);
    if ((others > 0 && others + message.size > limit) || (!old && waiting.size === MAX_KEYS))
      return false;
    this.waiting = waiting.set(old ? key : ownCopy(key), message);
    if (old) {
      this.count(old, -1);
      host.counters.messagesReplaced++;
      // A callback that sends again would replace this one, and so keep the ticks from ever ending.
      if (old.callback) setImmediate(old.callback, replaced());
    }
    this.count(message, 1);
    return true;
  }

  private shift(): Waiting | undefined {
    const { waiting } = this;
    if (!waiting) return undefined;
    this.cursor ??= waiting.entries();
    const [key, message] = this.cursor.next().value as [string, Waiting];
    waiting.delete(key);
    this.count(message, -1);
    if (waiting.size === 0) {
      this.waiting = this.cursor = undefined;
      this.stopTimer();
    }
    return message;
  }

  /** Tells the server's budget too. This may end the connection. */
  private count({ memory, size }: Held, sign: 1 | -1): void {
    this.bytes += sign * size;
    this.connection.sendBudget?.countWaiting(this.connection, memory, size, sign);
  }

  private stopTimer(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }
}

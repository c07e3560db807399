import { isUtf8 } from 'node:buffer';
import { SyncLimit } from '../../engine/engine.js';
import { Piece, PieceKind, remainingAfter } from '../../engine/pieces.js';
import { CloseCode, isSendableCloseCode } from '../../protocol/close.js';
import { Opcode } from '../../protocol/frame.js';
import {
  invalidCloseCode,
  invalidUtf8,
  serverOutOfRoom,
  Violation,
  violationOf,
} from '../../protocol/violations.js';
import { type Batch, copyForUser } from '../../transport/input/batch.js';
import { EMPTY, unpooledCopy } from '../../util/bytes.js';
import { Fifo } from '../../util/fifo.js';
import { clearTimeout, nextTick, setImmediate, setTimeout } from '../../util/real-timers.js';
import type { Decompressor } from '../compression/decompressor.js';
import type { ExtensionPipeline } from '../extensions/pipeline.js';
import type { SocketOptions } from '../options.js';
import type { BinaryType } from './binary-type.js';
import { ExtendedMessage } from './extended-message.js';
import type { MessageReader } from './message-reader.js';
import { type MessageContext, PartialMessage } from './partial-message.js';
import type { Throttle } from './rate-limiter.js';
import type { BudgetHolder, ReceiveBudget } from './receive-budget.js';
import { UnreadStreams } from './unread-streams.js';

const DEFAULT_STREAM_THRESHOLD = 64 * 1024;

/** Inflated bytes after which a socket lets the others have a turn. */
const INFLATE_PER_TURN = SyncLimit.InflateOutput;
/** What starting to inflate a message costs, in the same unit. */
const INFLATE_OVERHEAD = 1024;

/** What the application may change while messages arrive. */
export interface ReceiverSettings {
  readonly maxPayload: number;
  /** Whole messages up to this size need no closer look. */
  readonly quickLimit: number;
  readonly binaryType: BinaryType;
}

export function quickLimitOf(options: SocketOptions, maxPayload: number): number {
  if (options.allowSynchronousEvents === false) return -1;
  return Math.min(maxPayload, options.streamThreshold ?? DEFAULT_STREAM_THRESHOLD);
}

export function isWholeMessage(kind: number): boolean {
  return kind === PieceKind.TextEnd || kind === PieceKind.BinaryEnd;
}

/** Input that has to wait, or something to do once all input before it has been handled. */
type Held = { readonly batch: Batch; next: number } | (() => void);

function discarded(): void {}

/**
 * Turns pieces into messages and control frames, in order and within the limits. A subclass gets
 * them, and must not throw.
 */
export abstract class Receiver implements MessageContext, BudgetHolder {
  /** Set by a close frame or a violation, after which input is ignored. */
  stopped = false;
  private message: PartialMessage | undefined;
  private unread: UnreadStreams | undefined;
  private control: Buffer = EMPTY;
  private held: Fifo<Held> | undefined;
  private heldMemory = 0;
  private waiting = false;
  private paused = false;
  /** Whether a `for await` has as many messages waiting as it may. */
  private loopFull = false;
  private draining = false;
  private inflated = 0;
  private throttleTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly settings: ReceiverSettings,
    readonly options: SocketOptions,
    readonly decompressor: Decompressor | undefined,
    private readonly plugins?: ExtensionPipeline,
    private readonly budget?: ReceiveBudget,
    readonly throttle?: Throttle,
  ) {}

  protected abstract readonly wantsStreams: boolean;
  /** `frameEnds` is given if `binaryType` asks for fragments. */
  protected abstract onMessage(data: Buffer, isBinary: boolean, frameEnds?: number[]): void;
  abstract onStream(stream: MessageReader, isBinary: boolean): void;
  protected abstract onPing(data: Buffer): void;
  protected abstract onPong(data: Buffer): void;
  protected abstract onCloseFrame(code: number, reason: Buffer): void;
  protected abstract onViolation(violation: Violation): void;
  /** `true` asks for no more input until it is called with `false`. */
  protected abstract onBackpressure(stop: boolean): void;

  get maxPayload(): number {
    return this.settings.maxPayload;
  }

  get streamThreshold(): number {
    if (!this.wantsStreams) return Number.POSITIVE_INFINITY;
    return Math.min(this.options.streamThreshold ?? DEFAULT_STREAM_THRESHOLD, this.maxPayload);
  }

  /** Whether it keeps nothing, and the next message is unlikely to need it. */
  get isNeedless(): boolean {
    const isLasting = this.decompressor ?? this.plugins ?? this.throttle ?? this.unread;
    return !(isLasting || this.message || this.control.length > 0 || this.holding || this.stopped);
  }

  /** Whether it is we, and not the peer, who keep input from being handled. */
  get holding(): boolean {
    return this.waiting || this.paused || this.loopFull || this.held !== undefined;
  }

  get throttled(): boolean {
    return this.throttleTimer !== undefined;
  }

  receive(batch: Batch, from: number, to: number): void {
    if (this.stopped || from === to) return;
    if (this.holding) {
      // Reading stops only now, so that a short wait costs no system calls.
      this.onBackpressure(true);
      this.hold(batch, from, to);
    } else {
      this.receiveRest(batch, from, to);
    }
  }

  /** For a read whose first messages have been delivered. A pause since then does not stop it. */
  receiveRest(batch: Batch, from: number, to: number): void {
    this.inflated = 0;
    const next = this.handle(batch, from, to);
    if (next < to && !this.stopped) this.hold(batch, next, to);
  }

  /** Holds all input until the next turn of the event loop. */
  waitForNextTurn(then?: () => void): void {
    this.waiting = true;
    setImmediate(() => {
      then?.();
      this.proceed();
    });
  }

  /** Messages of the read that is being handled still arrive after a pause, as in `ws`. */
  setPaused(paused: boolean): void {
    if (this.stopped || paused === this.paused) return;
    this.paused = paused;
    if (paused) this.onBackpressure(true);
    else if (this.held) nextTick(() => this.drain());
    else this.onBackpressure(false);
  }

  setLoopFull(isFull: boolean): void {
    this.loopFull = isFull && !this.stopped;
    if (!isFull) nextTick(() => this.drain());
  }

  /** Calls back once all input so far has been handled, which may be at once. */
  afterInput(callback: () => void): void {
    if (this.waiting || this.held) {
      this.held ??= new Fifo();
      this.held.push(callback);
    } else {
      callback();
    }
  }

  /** Gives up on input that could take for ever: behind a reader, a loop, a throttle or a plug-in. */
  abandonSlowInput(): void {
    const { message, unread, throttle, plugins } = this;
    const awaitsApplication = message?.reader || unread?.holdingInput || this.loopFull;
    if (awaitsApplication || throttle || plugins) this.stop();
  }

  /** Gives up on input that cannot be delivered right away. */
  abandonWaiting(): void {
    if (this.waiting) this.stop();
  }

  /** Ignores all input from here on, and frees an unfinished message. */
  stop(cause?: Error): void {
    if (this.stopped) return;
    this.stopped = true;
    this.paused = this.loopFull = false;
    if (this.throttled) this.endThrottle();
    this.message?.close(false, cause);
    this.message = undefined;
    this.unread?.releaseInput();
    this.budget?.release(this);
    this.onBackpressure(false);
    const { held } = this;
    if (!held) return;
    // Input is let go of now, since the drain may have to wait for the thread pool.
    for (let left = held.size; left > 0; left--) {
      const item = held.shift();
      held.push(typeof item === 'function' ? item : discarded);
    }
    nextTick(() => this.drain());
  }

  /** Tells the budget what is held, except where the application sets the pace. It may evict. */
  account(): void {
    if (this.stopped) return;
    const { message } = this;
    const memory = (message?.memory ?? 0) + (this.paused ? 0 : this.heldMemory);
    this.budget?.charge(this, message?.reader ? 0 : memory);
  }

  evict(): void {
    this.fail(serverOutOfRoom());
  }

  fail(violation: Violation): void {
    if (this.stopped) return;
    this.stop(violation.error);
    this.onViolation(violation);
  }

  /** Handles pieces until one has to be waited for, and returns the position of the next. */
  private handle(batch: Batch, from: number, to: number): number {
    const { pieces } = batch;
    for (let at = from; at < to; at += Piece.Stride) {
      if (this.loopFull) return at;
      const kind = pieces[at + Piece.Kind];
      const length = pieces[at + Piece.Length];
      if (this.throttle !== undefined && this.mustWait(this.throttle.delayFor(kind, length)))
        return at;
      if (
        isWholeMessage(kind) &&
        length <= this.settings.quickLimit &&
        this.message === undefined
      ) {
        const data = batch.take(pieces[at + Piece.Offset], length);
        this.onMessage(data, kind === PieceKind.BinaryEnd);
        continue;
      }
      try {
        this.handlePiece(batch, at);
      } catch (error) {
        // Only running out of memory gets here.
        this.fail(new Violation(error as Error, CloseCode.TooBig));
      }
      if (this.waiting || this.stopped) return at + Piece.Stride;
    }
    return to;
  }

  private mustWait(delay: number): boolean {
    if (this.stopped) return true;
    if (delay === 0) return false;
    this.waiting = true;
    this.throttleTimer = setTimeout(() => {
      this.endThrottle();
      this.drain();
    }, delay);
    return true;
  }

  private endThrottle(): void {
    clearTimeout(this.throttleTimer);
    this.throttleTimer = undefined;
    this.waiting = false;
  }

  private handlePiece(batch: Batch, at: number): void {
    const kind = batch.pieces[at + Piece.Kind];
    const offset = batch.pieces[at + Piece.Offset];
    const length = batch.pieces[at + Piece.Length];
    if (kind === PieceKind.Fault) {
      this.fail(violationOf(offset, length));
    } else if (kind & PieceKind.Control) {
      this.handleControl(kind, batch.take(offset, length));
    } else {
      this.handleData(kind, batch.view(offset, length), remainingAfter(batch.pieces, at));
    }
  }

  private handleData(kind: number, bytes: Buffer, remaining: number): void {
    const ends = (kind & PieceKind.MessageEnd) === PieceKind.MessageEnd;
    if (ends && kind & PieceKind.Compressed && !this.message && this.inflateQuickly(kind, bytes)) {
      return;
    }
    const { plugins } = this;
    const wantsFragments = this.settings.binaryType === 'fragments';
    this.message ??= plugins
      ? new ExtendedMessage(kind, wantsFragments, this, plugins)
      : new PartialMessage(kind, wantsFragments, this);
    const progress = this.message.accept(kind, bytes, remaining);
    if (!(progress instanceof Promise)) {
      this.conclude(progress, ends);
      return;
    }
    this.waiting = true;
    this.account();
    const resume = (violation: Violation | undefined): void => {
      this.waiting = false;
      this.conclude(violation, ends);
      this.drain();
    };
    // Listeners run outside the promise, with the order of ticks and microtasks that I/O gives.
    progress.then(
      (violation) => nextTick(resume, violation),
      (error) => nextTick(resume, new Violation(error, CloseCode.TooBig)),
    );
  }

  /** The common case of a compressed message: one small frame. False if it is not that. */
  private inflateQuickly(kind: number, bytes: Buffer): boolean {
    if (bytes.length > this.settings.quickLimit) return false;
    const output = this.decompressor?.inflateNow(bytes, this.settings.quickLimit);
    if (!output) return false;
    const isBinary = (kind & PieceKind.Opcode) === Opcode.Binary;
    if (!isBinary && !this.isText(output)) {
      this.fail(invalidUtf8());
      return true;
    }
    this.onMessage(copyForUser(output), isBinary);
    this.countInflated(output.length);
    return true;
  }

  private countInflated(size: number): void {
    this.inflated += Math.min(size, INFLATE_PER_TURN) + INFLATE_OVERHEAD;
    if (this.inflated > INFLATE_PER_TURN && !this.waiting) this.waitForNextTurn();
  }

  private conclude(violation: Violation | undefined, messageEnds: boolean): void {
    const { message } = this;
    if (violation) this.fail(violation);
    if (violation || !message) return;
    if (!messageEnds) {
      this.account();
      return;
    }
    this.message = undefined;
    this.budget?.release(this);
    message.close(true);
    if (message.reader) {
      this.unread ??= new UnreadStreams();
      // Ending the stream has run the application's listeners, which may have stopped input.
      if (!this.stopped && !this.unread.add(message.reader, () => this.proceed()))
        this.waiting = true;
    } else {
      const payload = message.takePayload();
      this.emit(() => this.onMessage(payload, message.isBinary, message.frameEnds));
    }
    if (message.isCompressed) this.countInflated(message.size);
  }

  private handleControl(kind: number, bytes: Buffer): void {
    const payload = this.control.length > 0 ? Buffer.concat([this.control, bytes]) : bytes;
    if (!(kind & PieceKind.FrameEnd)) {
      this.control = payload;
      return;
    }
    this.control = EMPTY;
    const opcode = kind & PieceKind.Opcode;
    if (opcode === Opcode.Ping) this.emit(() => this.onPing(payload));
    else if (opcode === Opcode.Pong) this.emit(() => this.onPong(payload));
    else this.handleClose(payload);
  }

  private handleClose(payload: Buffer): void {
    const code = payload.length > 0 ? payload.readUInt16BE(0) : CloseCode.NoStatus;
    const reason = payload.length > 2 ? unpooledCopy(payload.subarray(2)) : EMPTY;
    if (payload.length > 0 && !isSendableCloseCode(code)) {
      this.fail(invalidCloseCode(code));
    } else if (!this.isText(reason)) {
      this.fail(invalidUtf8());
    } else {
      this.stop();
      this.onCloseFrame(code, reason);
    }
  }

  private isText(bytes: Buffer): boolean {
    return Boolean(this.options.skipUTF8Validation) || isUtf8(bytes);
  }

  private emit(event: () => void): void {
    if (this.options.allowSynchronousEvents === false) this.waitForNextTurn(event);
    else event();
  }

  private hold(batch: Batch, from: number, to: number): void {
    this.held ??= new Fifo();
    const kept = batch.keep(from, to);
    this.held.push({ batch: kept, next: 0 });
    this.heldMemory += kept.footprint;
    this.account();
  }

  private proceed(): void {
    this.waiting = false;
    this.drain();
  }

  private drain(): void {
    if (this.draining) return;
    this.draining = true;
    this.inflated = 0;
    while (this.held && !this.waiting && !this.paused && !this.loopFull) {
      const item = this.held.peek();
      if (item === undefined) {
        this.held = undefined;
      } else if (typeof item === 'function') {
        this.held.shift();
        item();
      } else {
        const end = item.batch.pieces.length;
        item.next = this.handle(item.batch, item.next, end);
        if (item.next < end && !this.stopped) continue;
        this.held.shift();
        this.heldMemory -= item.batch.footprint;
      }
    }
    this.draining = false;
    this.account();
    if (!this.holding) this.onBackpressure(false);
  }
}

import { Piece, PieceKind } from '../../engine/pieces.js';
import { Opcode } from '../../protocol/frame.js';
import { Fault } from '../../protocol/violations.js';
import { invalidOption } from '../../util/errors.js';
import { performance } from '../../util/real-timers.js';
import { checkChoice, checkInteger, checkKeys } from '../../util/validate.js';
import type { ReadDelay } from './read-delay.js';

/** What one socket may send. */
export interface RateLimit {
  /** Messages, pings and pongs a second. */
  messages?: number | undefined;
  /** Bytes a second, as they are on the wire. */
  bytes?: number | undefined;
  /** What may come at once; a number counts messages. By default, one second's worth. */
  burst?: number | { messages?: number | undefined; bytes?: number | undefined } | undefined;
  /** `'throttle'` stops reading until the peer is within its rate. Default `'close'`. */
  action?: 'close' | 'throttle' | undefined;
}

const UNITS = ['messages', 'bytes'] as const;
type Unit = (typeof UNITS)[number];

/** The smallest header of a client's frame, so that empty fragments are not free. */
const FRAME_OVERHEAD = 6;

const MAX_EXPECTED_PONGS = 64;

function burstOf({ burst }: RateLimit, unit: Unit): number | undefined {
  if (typeof burst === 'object') return burst[unit];
  return unit === 'messages' ? burst : undefined;
}

export function checkRateLimit(limit: RateLimit | undefined): void {
  checkKeys('rateLimit', limit, [...UNITS, 'burst', 'action']);
  if (!limit) return;
  checkChoice('rateLimit.action', limit.action, ['close', 'throttle']);
  if (typeof limit.burst === 'object') checkKeys('rateLimit.burst', limit.burst, UNITS);
  for (const unit of UNITS) {
    checkInteger(`rateLimit.${unit}`, limit[unit], 1);
    checkInteger('rateLimit.burst', burstOf(limit, unit), 1);
    if (limit[unit] === undefined && burstOf(limit, unit) !== undefined) {
      throw invalidOption(`rateLimit.${unit}`, 'given with a burst of them', undefined);
    }
  }
}

function endsMessage(kind: number): boolean {
  return (kind & PieceKind.MessageEnd) === PieceKind.MessageEnd;
}

/** One socket's allowance of messages and of bytes. */
class TokenBuckets {
  protected messages: number;
  protected bytes: number;
  private filledAt = performance.now();
  private expectedPongs = 0;

  constructor(protected readonly limit: RateLimit) {
    this.messages = this.capacity('messages');
    this.bytes = this.capacity('bytes');
  }

  /** A pong that we have asked for is not the peer's doing. */
  expectPong(): void {
    this.expectedPongs = Math.min(this.expectedPongs + 1, MAX_EXPECTED_PONGS);
  }

  /** Call it once for a piece that it exempts. A peer may always say goodbye. */
  protected exempts(kind: number): boolean {
    const opcode = kind & PieceKind.Opcode;
    if (opcode !== Opcode.Pong || this.expectedPongs === 0)
      return kind === PieceKind.Fault || opcode === Opcode.Close;
    if (endsMessage(kind)) this.expectedPongs--;
    return true;
  }

  protected charge(kind: number, length: number): void {
    this.bytes -= length + (kind & PieceKind.FrameEnd ? FRAME_OVERHEAD : 0);
    if (endsMessage(kind)) this.messages--;
  }

  /** Credits the time up to `now`. Beyond a burst, it holds what `excused` milliseconds earn. */
  protected refill(now: number, excused: number): void {
    if (now <= this.filledAt) return;
    const seconds = (now - this.filledAt) / 1000;
    this.filledAt = now;
    this.messages = this.filled('messages', this.messages, seconds, excused / 1000);
    this.bytes = this.filled('bytes', this.bytes, seconds, excused / 1000);
  }

  private capacity(unit: Unit): number {
    return burstOf(this.limit, unit) ?? this.limit[unit] ?? Number.POSITIVE_INFINITY;
  }

  private filled(unit: Unit, tokens: number, seconds: number, excused: number): number {
    const rate = this.limit[unit];
    if (!rate || rate === Number.POSITIVE_INFINITY) return Number.POSITIVE_INFINITY;
    const most = Math.max(tokens, this.capacity(unit) + rate * excused);
    return Math.min(tokens + rate * seconds, most);
  }
}

/** For `action: 'close'`. It judges input when it is read, allowing for the time that it lay unread. */
export class RateLimiter extends TokenBuckets {
  private heldBack = false;

  constructor(
    limit: RateLimit,
    private readonly delay: ReadDelay,
  ) {
    super(limit);
  }

  /**
   * Charges for pieces[from, to). The first that is too much is replaced by a fault, so that those
   * before it are still delivered. Returns the new end of the range.
   */
  admit(pieces: Int32Array, from: number, to: number): number {
    this.catchUp();
    for (let at = from; at < to; at += Piece.Stride) {
      const kind = pieces[at + Piece.Kind];
      if (this.exempts(kind)) continue;
      this.charge(kind, pieces[at + Piece.Length]);
      if (this.bytes < 0 || this.messages < 0) {
        pieces.set([PieceKind.Fault, Fault.TooFast, 0, 0], at);
        return at + Piece.Stride;
      }
    }
    return to;
  }

  /** What piles up while we do not read comes at once later, so all of that time is credited. */
  setHeldBack(heldBack: boolean): void {
    if (heldBack === this.heldBack) return;
    if (heldBack) this.catchUp();
    // The next read may be delayed too, and that time is credited in advance.
    else this.refill(performance.now() + this.delay.current, Number.POSITIVE_INFINITY);
    this.heldBack = heldBack;
  }

  private catchUp(): void {
    this.refill(performance.now(), this.heldBack ? Number.POSITIVE_INFINITY : this.delay.current);
  }
}

/** For `action: 'throttle'`. It paces input as it is delivered. */
export class Throttle extends TokenBuckets {
  /**
   * Charges for a piece and returns 0, or returns the milliseconds after which to ask again. Bytes
   * may be overdrawn by one piece, so that no message is too large to pass.
   */
  delayFor(kind: number, length: number): number {
    if (this.exempts(kind)) return 0;
    this.refill(performance.now(), 0);
    const { messages = 1, bytes = 1 } = this.limit;
    const forMessage = endsMessage(kind) && this.messages < 1 ? (1 - this.messages) / messages : 0;
    const forBytes = this.bytes < 0 ? -this.bytes / bytes : 0;
    if (forMessage > 0 || forBytes > 0) return Math.ceil(Math.max(forMessage, forBytes) * 1000);
    this.charge(kind, length);
    return 0;
  }
}

import { SyncLimit } from '../../engine/engine.js';
import { PieceKind } from '../../engine/pieces.js';
import { Utf8Validator } from '../../engine/utf8.js';
import { FLUSH_TAIL } from '../../protocol/deflate-negotiation.js';
import { Opcode } from '../../protocol/frame.js';
import { limitOf } from '../../protocol/limits.js';
import {
  invalidUtf8,
  messageTooBig,
  tooManyParts,
  type Violation,
} from '../../protocol/violations.js';
import { unpooledCopy } from '../../util/bytes.js';
import { setImmediate } from '../../util/real-timers.js';
import {
  type Decompressor,
  INFLATION_MEMORY,
  type Inflation,
} from '../compression/decompressor.js';
import { OUTPUT_CHUNK_SIZE } from '../compression/thread-pool.js';
import { countLimitOf, type SocketOptions } from '../options.js';
import { Assembler } from './assembler.js';
import { MessageReader } from './message-reader.js';

const DEFAULT_MAX_STREAM_PAYLOAD = 4 * 2 ** 30;

/** Compressed input is gathered up to this size before it goes to the thread pool. */
const INFLATE_BLOCK = SyncLimit.InflateOutput;

/** Deflate expands by up to 1032 times, so a slow reader is sent at most 16 MiB too much. */
const STREAMED_INFLATE_SLICE = 16 * 1024;

/** How much of a huge message is copied per turn of the event loop. */
const JOIN_PER_TURN = 4 * 1024 * 1024;

/** The receiver, as an unfinished message sees it. */
export interface MessageContext {
  readonly options: SocketOptions;
  readonly maxPayload: number;
  /** The size past which a message becomes a stream. It is infinite while none is wanted. */
  readonly streamThreshold: number;
  readonly decompressor: Decompressor | undefined;
  onStream(stream: MessageReader, isBinary: boolean): void;
  /** The message's `memory` has grown between pieces. This may close the message. */
  account(): void;
}

/** A promise means that the next piece has to wait for it. */
export type Progress = Violation | undefined | Promise<Violation | undefined>;

/** A message that did not arrive as one small piece: split, fragmented, large or streamed. */
export class PartialMessage {
  isBinary: boolean;
  /** Payload bytes so far, after inflation. */
  size = 0;
  /** Set once the message goes to the application as a stream. */
  reader: MessageReader | undefined;
  /** Where the frames ended, if `binaryType` asks for fragments. */
  readonly frameEnds: number[] | undefined;
  protected mayStream: boolean;
  private wireSize = 0;
  private frames = 0;
  private chunksInFrame = 0;
  /** The payload is `segments`, followed by what is in `tail`. */
  private readonly segments: Buffer[] = [];
  private readonly tail = new Assembler();
  /** The size of the buffers that `segments` are cut from, and of input that is being inflated. */
  private segmentMemory = 0;
  private inputMemory = 0;
  private readonly deflated: Assembler | undefined;
  private inflation: Inflation | undefined;
  private text: Utf8Validator | undefined;
  protected abandoned = false;

  constructor(
    kind: number,
    keepFrameEnds: boolean,
    protected readonly context: MessageContext,
  ) {
    this.isBinary = (kind & PieceKind.Opcode) === Opcode.Binary;
    this.frameEnds = keepFrameEnds ? [] : undefined;
    this.mayStream = context.streamThreshold !== Number.POSITIVE_INFINITY;
    this.deflated = kind & PieceKind.Compressed ? new Assembler() : undefined;
  }

  get isCompressed(): boolean {
    return this.deflated !== undefined;
  }

  /** All that is allocated for the message, which can be many times its `size`. */
  get memory(): number {
    const payload = this.segmentMemory + this.tail.capacity;
    const input = this.inputMemory + (this.deflated?.capacity ?? 0);
    return payload + input + (this.inflation ? INFLATION_MEMORY : 0);
  }

  /** Takes the next piece, which is valid only during the call. */
  accept(kind: number, bytes: Buffer, remaining: number): Progress {
    const violation = this.count(kind, bytes.length, remaining);
    if (violation) return violation;
    const last = (kind & PieceKind.Final) !== 0;
    const frameEnds = (kind & PieceKind.FrameEnd) !== 0;

    if (this.deflated) {
      this.deflated.append(bytes, Math.min(remaining, INFLATE_BLOCK), false);
      if (!frameEnds && !this.reader && this.deflated.length < INFLATE_BLOCK) return undefined;
      return this.inflate(this.deflated.take(), frameEnds, last);
    }

    this.size += bytes.length;
    if (this.size + remaining > this.streamThreshold) {
      this.stream(unpooledCopy(bytes));
      return last && frameEnds ? undefined : (this.reader?.whenHungry() as Progress);
    }
    this.tail.append(bytes, remaining, last);
    if (frameEnds) this.frameEnds?.push(this.size);
    return undefined;
  }

  /** The whole payload of a message that has ended and was not streamed. */
  takePayload(): Buffer {
    return this.tail.take();
  }

  /** Frees what the message holds. A stream that has not ended gets an error. */
  close(complete: boolean, cause?: Error): void {
    this.inflation?.close();
    if (complete) {
      this.reader?.add(null);
      return;
    }
    this.abandoned = true;
    // Work that waits for the thread pool keeps this object alive.
    this.segments.length = 0;
    this.tail.take();
    this.reader?.abort(cause);
  }

  /** It is looked up until the stream begins: one without a listener would never be read. */
  private get streamThreshold(): number {
    if (this.reader) return 0;
    return this.mayStream ? this.context.streamThreshold : Number.POSITIVE_INFINITY;
  }

  /** The most that the message may grow to, now that it is known to reach `size`. */
  private limitAt(size: number): number {
    const { options, maxPayload } = this.context;
    if (size <= this.streamThreshold) return maxPayload;
    return limitOf(options.maxStreamPayload, DEFAULT_MAX_STREAM_PAYLOAD, Number.MAX_SAFE_INTEGER);
  }

  private count(kind: number, length: number, remaining: number): Violation | undefined {
    const { options } = this.context;
    this.wireSize += length;
    const announced = this.wireSize + remaining;
    if (announced > this.limitAt(announced)) return messageTooBig();
    // The other two limits protect a buffer, and a stream has none.
    if (this.reader) return undefined;
    if (length > 0 && ++this.chunksInFrame > countLimitOf(options, 'maxBufferedChunks')) {
      return tooManyParts('buffered chunks');
    }
    if (!(kind & PieceKind.FrameEnd)) return undefined;
    this.chunksInFrame = 0;
    if (++this.frames <= countLimitOf(options, 'maxFragments')) return undefined;
    return tooManyParts('message fragments');
  }

  protected stream(chunk: Buffer): void {
    if (!this.reader) {
      this.reader = new MessageReader(this.isBinary);
      for (const part of [...this.segments.splice(0), this.tail.take()]) this.reader.add(part);
      this.context.account();
      this.context.onStream(this.reader, this.isBinary);
    }
    this.reader.add(chunk);
  }

  private inflate(input: Buffer, frameEnds: boolean, last: boolean): Progress {
    const decompressor = this.context.decompressor as Decompressor;
    if (!this.isBinary && !this.context.options.skipUTF8Validation) {
      this.text ??= new Utf8Validator();
    }
    if (!this.inflation && frameEnds && last && input.length <= INFLATE_BLOCK) {
      const output = decompressor.inflateNow(input, this.context.maxPayload);
      if (output) {
        const violation = this.addInflated(output, true) ?? this.checkTextEnd();
        this.frameEnds?.push(this.size);
        return violation;
      }
    }
    this.inflation ??= decompressor.startInflation((chunk) => this.addInflated(chunk, false));
    return this.inflateInPool(this.inflation, input, frameEnds, frameEnds && last);
  }

  private async inflateInPool(
    inflation: Inflation,
    input: Buffer,
    frameEnds: boolean,
    messageEnds: boolean,
  ): Promise<Violation | undefined> {
    const whole = messageEnds ? Buffer.concat([input, FLUSH_TAIL]) : input;
    this.inputMemory = input.buffer.byteLength + (messageEnds ? whole.length : 0);
    const step = this.mayStream ? STREAMED_INFLATE_SLICE : whole.length;
    for (let at = 0; at < whole.length; at += step) {
      await this.reader?.whenHungry();
      if (this.abandoned) return undefined;
      const violation = await inflation.write(whole.subarray(at, at + step));
      if (violation) return violation;
    }
    this.inputMemory = 0;
    if (frameEnds && !this.reader) this.frameEnds?.push(this.size);
    if (!messageEnds) return undefined;
    if (!this.reader) await this.joinSegments();
    return this.checkTextEnd();
  }

  /** `whole` marks the one chunk of a small message, which is valid only during the call. */
  private addInflated(chunk: Buffer, whole: boolean): Violation | undefined {
    const room = this.limitAt(this.size + chunk.length) - this.size;
    if (this.text?.feed(chunk, 0, Math.min(chunk.length, room)) === false) return invalidUtf8();
    if (chunk.length > room) return messageTooBig();
    this.size += chunk.length;

    // A small chunk is copied, because it would pin all of zlib's output buffer.
    const copy = whole || chunk.length < OUTPUT_CHUNK_SIZE / 2;
    if (this.size > this.streamThreshold) {
      this.stream(copy ? unpooledCopy(chunk) : chunk);
    } else if (copy) {
      this.tail.append(chunk, 0, whole);
    } else {
      const pinned = chunk.buffer === this.segments.at(-1)?.buffer ? 0 : chunk.buffer.byteLength;
      this.segmentMemory += this.tail.capacity + pinned;
      this.segments.push(this.tail.take(), chunk);
    }
    if (!whole) this.context.account();
    return undefined;
  }

  private checkTextEnd(): Violation | undefined {
    return this.text?.atBoundary === false ? invalidUtf8() : undefined;
  }

  /** Moves the payload into `tail`, without stalling the event loop. */
  private async joinSegments(): Promise<void> {
    if (this.segments.length === 0) return;
    const segments = [...this.segments.splice(0), this.tail.take()].reverse();
    this.segmentMemory = 0;
    this.tail.reserve(this.size);
    for (let mark = 0; segments.length > 0 && !this.abandoned; ) {
      this.tail.append(segments.pop() as Buffer, 0, true);
      if (this.tail.length - mark < JOIN_PER_TURN) continue;
      mark = this.tail.length;
      await new Promise((resolve) => setImmediate(resolve));
    }
  }
}

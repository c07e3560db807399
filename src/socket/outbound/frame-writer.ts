import { advanceKey } from '../../engine/fallback/mask.js';
import { engine } from '../../engine/index.js';
import { FrameSize, fragmentHead, Head, headerSize, writeHeader } from '../../protocol/frame.js';
import { maskKeysFrom, randomMaskKey } from '../../protocol/mask-keys.js';
import { MAX_STAGED_PAYLOAD } from '../../transport/output/outbox.js';
import type { OutputQueue } from '../../transport/output/output-queue.js';
import type { Transport } from '../../transport/transport.js';
import { unpooledCopy } from '../../util/bytes.js';
import type { MaskOptions, SocketOptions } from '../options.js';

/** A UTF-16 code unit takes at most this many bytes of UTF-8. */
const MAX_BYTES_PER_UNIT = 3;

/** A stream needs a second copy of what is staged, which soon costs more than a write does. */
const MAX_STAGED_FOR_STREAMS = 8 * 1024;

const CONTROL_BIT = 0x08;

/** Puts frames on a transport at once. In all methods, `head` is the frame's first byte. */
export class FrameWriter {
  /** Payloads up to this size make a single frame in the outbox. */
  private stageLimit = 0;
  private readonly nextKey: () => number;
  protected readonly output: OutputQueue;

  constructor(
    transport: Transport,
    protected readonly options: SocketOptions & MaskOptions,
  ) {
    this.output = transport.output;
    this.adaptTo(transport);
    this.nextKey = options.generateMask ? maskKeysFrom(options.generateMask) : randomMaskKey;
  }

  /** The limit never falls, since the application may rely on what is copied at once. */
  adaptTo({ isNative }: Transport): void {
    const limit = isNative ? MAX_STAGED_PAYLOAD : MAX_STAGED_FOR_STREAMS;
    this.stageLimit = Math.max(
      this.stageLimit,
      Math.min(limit, this.options.fragmentSize ?? limit),
    );
  }

  writeText(head: number, text: string, masked: boolean): void {
    const most = text.length * MAX_BYTES_PER_UNIT;
    if (most > this.stageLimit) {
      this.writeBytes(head, Buffer.from(text), masked);
      return;
    }
    const key = masked ? this.nextKey() : 0;
    const keySize = masked ? FrameSize.MaskKey : 0;
    const { outbox } = this.output;
    const staging = outbox.bytes;
    const start = outbox.reserve(most + FrameSize.MaxHeader);
    // Encoding straight into place spares measuring the text first. The guess holds for ASCII.
    const guess = start + headerSize(text.length) + keySize;
    const length = staging.write(text, guess);
    const at = start + headerSize(length) + keySize;
    if (at !== guess) staging.copyWithin(at, guess, guess + length);
    this.stageHeader(start, head, length, masked, key);
    if (key !== 0) engine.mask(staging, at, at + length, key);
    this.output.commit(start, at + length);
  }

  /** A large unmasked payload is held by reference, as far as the peer does not take it at once. */
  writeBytes(head: number, payload: Buffer, masked: boolean): void {
    const { length } = payload;
    if (length > this.stageLimit && !(head & CONTROL_BIT)) {
      const chunks = [masked ? unpooledCopy(payload) : payload];
      if (this.options.fragmentSize) this.writeChunks(head, chunks, masked);
      else this.writeLargeFrame(head, chunks, length, masked);
      return;
    }
    const key = masked ? this.nextKey() : 0;
    const { outbox } = this.output;
    const staging = outbox.bytes;
    const start = outbox.reserve(length + FrameSize.MaxHeader);
    const at = this.stageHeader(start, head, length, masked, key);
    staging.set(payload, at);
    if (key !== 0) engine.mask(staging, at, at + length, key);
    this.output.commit(start, at + length);
  }

  /** For a payload in the engine's memory, which making room in the outbox could overwrite. */
  writeTransient(head: number, payload: Buffer, masked: boolean): void {
    const direct =
      payload.length <= this.stageLimit &&
      this.output.outbox.hasRoom(payload.length + FrameSize.MaxHeader);
    this.writeBytes(head, direct ? payload : unpooledCopy(payload), masked);
  }

  /** Sends the chunks as one payload, split as `fragmentSize` asks. Masking changes them. */
  writeChunks(head: number, chunks: readonly Buffer[], masked: boolean): void {
    const total = chunks.reduce((sum, chunk) => sum + chunk.length, 0);
    const fragmentSize = this.options.fragmentSize ?? total;
    const source = chunks.toReversed();
    let sent = 0;
    do {
      const length = Math.min(fragmentSize, total - sent);
      const parts = takeBytes(source, length);
      const first = fragmentHead(head, sent === 0, sent + length === total);
      if (length <= this.stageLimit) this.writeBytes(first, joined(parts), masked);
      else this.writeLargeFrame(first, parts, length, masked);
      sent += length;
    } while (sent < total);
  }

  private writeLargeFrame(head: number, parts: Buffer[], length: number, masked: boolean): void {
    let key = masked ? this.nextKey() : 0;
    const start = this.output.outbox.reserve(FrameSize.MaxHeader);
    this.output.commit(start, this.stageHeader(start, head, length, masked, key));
    for (let i = 0; key !== 0 && i < parts.length; i++) {
      engine.mask(parts[i], 0, parts[i].length, key);
      key = advanceKey(key, parts[i].length);
    }
    if (masked || head & Head.Compressed) this.output.writeChunks(parts);
    else this.output.writeLent(parts);
  }

  private stageHeader(
    start: number,
    head: number,
    length: number,
    masked: boolean,
    key: number,
  ): number {
    const staging = this.output.outbox.bytes;
    const at = writeHeader(staging, start, head, length, masked);
    return masked ? staging.writeInt32LE(key, at) : at;
  }
}

/** Takes the first `length` bytes from a list of chunks that is in reverse order. */
function takeBytes(reversed: Buffer[], length: number): Buffer[] {
  const parts: Buffer[] = [];
  for (let missing = length; missing > 0; ) {
    const chunk = reversed.pop() as Buffer;
    if (chunk.length > missing) reversed.push(chunk.subarray(missing));
    parts.push(chunk.subarray(0, missing));
    missing -= chunk.length;
  }
  return parts;
}

function joined(parts: Buffer[]): Buffer {
  return parts.length === 1 ? parts[0] : Buffer.concat(parts);
}

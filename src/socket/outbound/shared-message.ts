import { type DeflateSettings, SyncLimit } from '../../engine/engine.js';
import { buildFrames, Head, Opcode } from '../../protocol/frame.js';
import { SharedFrame } from '../../transport/output/queue.js';
import { EMPTY, unpooledCopy } from '../../util/bytes.js';
import { deflateInPool, deflateNow } from '../compression/compressor.js';

/** Copying more than this before compressing it would itself stall the event loop. */
const MAX_SNAPSHOT = 4 * 1024 * 1024;

/** A payload too large to copy into a frame. Each socket writes a header of its own before it. */
export interface SharedPayload {
  readonly head: number;
  readonly chunks: readonly Buffer[];
}

/**
 * One message for many of a server's sockets. It is framed once, and compressed once per window
 * size, without history so that every peer can decode it. Use it up before `payload` can change,
 * or `keep` it.
 */
export class SharedMessage {
  private readonly head: number;
  private copied: Buffer | undefined;
  private isKept = false;
  private plainFrame: SharedFrame | undefined;
  private readonly compressedFrames: (SharedFrame | Promise<SharedPayload>)[] = [];

  constructor(
    public payload: Buffer,
    readonly isBinary: boolean,
    readonly compress: boolean,
    private readonly fragmentSize: number = Number.POSITIVE_INFINITY,
  ) {
    this.head = Head.Final | (isBinary ? Opcode.Binary : Opcode.Text);
  }

  /** What it takes while it waits to be compressed, or once it is kept, with a frame. */
  get byteLength(): number {
    return this.payload.length * (this.isKept ? 2 : 1);
  }

  /** Lets it wait for long: it then needs neither the application's memory nor Node's pool. */
  keep(): void {
    if (this.isKept) return;
    this.isKept = true;
    this.payload = this.copy();
    this.plainFrame &&= unpooled(this.plainFrame.bytes);
    this.compressedFrames.forEach((frame, bits) => {
      if (frame instanceof SharedFrame) this.compressedFrames[bits] = unpooled(frame.bytes);
    });
  }

  /** The payload as it is now, for sockets that frame it later. */
  copy(): Buffer {
    this.copied ??= unpooledCopy(this.payload);
    return this.copied;
  }

  plain(): SharedFrame {
    this.plainFrame ??= this.frame(this.head, this.payload);
    return this.plainFrame;
  }

  compressed(settings: DeflateSettings): SharedFrame | Promise<SharedPayload> {
    // Windows that hold the message twice over are all alike. Once would not do for 9 bits, which
    // also stand in for 8.
    const bits = Math.min(settings.windowBits, 33 - Math.clz32(this.payload.length));
    this.compressedFrames[bits] ??= this.deflate(settings);
    return this.compressedFrames[bits];
  }

  private deflate(settings: DeflateSettings): SharedFrame | Promise<SharedPayload> {
    const { payload } = this;
    const head = this.head | Head.Compressed;
    if (payload.length <= SyncLimit.DeflateInput) {
      return this.frame(head, deflateNow(payload, EMPTY, settings, true));
    }
    const input = payload.length <= MAX_SNAPSHOT ? unpooledCopy(payload) : payload;
    return deflateInPool(input, EMPTY, settings, true, () => true).then((chunks) => ({
      head,
      chunks,
    }));
  }

  private frame(head: number, payload: Buffer): SharedFrame {
    const bytes = buildFrames(head, payload, this.fragmentSize);
    return this.isKept ? unpooled(bytes) : new SharedFrame(bytes);
  }
}

function unpooled(bytes: Buffer): SharedFrame {
  return new SharedFrame(bytes.length === bytes.buffer.byteLength ? bytes : unpooledCopy(bytes));
}

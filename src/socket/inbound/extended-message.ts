import { isUtf8 } from 'node:buffer';
import { PieceKind } from '../../engine/pieces.js';
import { CloseCode } from '../../protocol/close.js';
import { Head, Opcode } from '../../protocol/frame.js';
import { invalidUtf8, messageTooBig, Violation } from '../../protocol/violations.js';
import { setImmediate } from '../../util/real-timers.js';
import type { ExtensionPipeline } from '../extensions/pipeline.js';
import { type MessageContext, PartialMessage, type Progress } from './partial-message.js';

/** A message on a connection with plug-ins. It is gathered and inflated whole, and then decoded. */
export class ExtendedMessage extends PartialMessage {
  private payload: Buffer | undefined;
  private stopWaiting: ((nothing: undefined) => void) | undefined;

  constructor(
    private readonly head: number,
    keepFrameEnds: boolean,
    context: MessageContext,
    private readonly pipeline: ExtensionPipeline,
  ) {
    // Until the plug-ins are done, the payload is not text, and their bits mean nothing to us.
    super((head & ~pipeline.bits & ~Head.Opcode) | Opcode.Binary, keepFrameEnds, context);
    this.mayStream = false;
  }

  override get memory(): number {
    return super.memory + (this.payload?.length ?? 0);
  }

  override accept(kind: number, bytes: Buffer, remaining: number): Progress {
    const progress = super.accept(kind, bytes, remaining);
    if ((kind & PieceKind.MessageEnd) !== PieceKind.MessageEnd) return progress;
    return new Promise((resolve, reject) => {
      this.stopWaiting = resolve;
      Promise.resolve(progress)
        .then((violation) => violation ?? this.decode())
        .then(resolve, reject);
    });
  }

  /** The connection must be able to end even if a plug-in never calls back. */
  override close(complete: boolean, cause?: Error): void {
    super.close(complete, cause);
    this.stopWaiting?.(undefined);
  }

  override takePayload(): Buffer {
    return this.payload as Buffer;
  }

  private async decode(): Promise<Violation | undefined> {
    if (this.abandoned) return undefined;
    this.payload = super.takePayload();
    try {
      const { head, data } = await this.pipeline.decode(this.head, this.payload);
      this.payload = data;
      this.isBinary = (head & Head.Opcode) === Opcode.Binary;
    } catch (error) {
      // That is how zlib and Brotli report `maxOutputLength`.
      const { cause } = error as { cause?: { code?: unknown } };
      if (cause?.code === 'ERR_BUFFER_TOO_LARGE') return messageTooBig();
      return new Violation(error as Error, CloseCode.InvalidData);
    }
    const violation = this.check(this.payload);
    // One message a turn, so that a peer cannot starve others through a synchronous plug-in.
    await new Promise((resolve) => setImmediate(resolve));
    if (violation || this.abandoned) return violation;
    this.size = this.payload.length;
    this.frameEnds?.splice(0, this.frameEnds.length, this.size);
    if (this.size > this.context.streamThreshold) this.stream(this.payload);
    return undefined;
  }

  private check(payload: Buffer): Violation | undefined {
    const { maxPayload, options } = this.context;
    if (payload.length > maxPayload) return messageTooBig();
    return this.isBinary || options.skipUTF8Validation || isUtf8(payload)
      ? undefined
      : invalidUtf8();
  }
}

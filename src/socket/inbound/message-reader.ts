import { Readable } from 'node:stream';
import { throwLater, withCode } from '../../util/errors.js';

export const HIGH_WATER_MARK: number = 256 * 1024;

export function endedMidway(cause?: Error): Error {
  const error = new Error('The connection ended in the middle of the message', cause && { cause });
  return withCode(error, 'FLEETWS_ERR_MESSAGE_ABORTED');
}

/** One message while it arrives. Text comes out as strings, so no character is ever cut. */
export class MessageReader extends Readable {
  /** Called when it has been read to its end, or given up. */
  onDone: (() => void) | undefined;
  private wake: (() => void) | undefined;
  /** Whether `_read` has been called since the last chunk, as it is for one large `read(size)`. */
  private asked = false;

  constructor(isBinary: boolean) {
    super({ highWaterMark: HIGH_WATER_MARK, encoding: isBinary ? undefined : 'utf8' });
  }

  /** Resolves once the application wants more, or is nothing if it already does. */
  whenHungry(): Promise<void> | undefined {
    if (this.destroyed || this.readableLength < HIGH_WATER_MARK || this.asked) return undefined;
    return new Promise((resolve) => {
      this.wake = resolve;
    });
  }

  /** `null` ends the message. */
  add(chunk: Buffer | null): void {
    if (this.destroyed || chunk?.length === 0) return;
    this.asked = false;
    try {
      this.push(chunk);
    } catch (error) {
      throwLater(error);
    }
  }

  /** Ends the stream with an error, which a peer must not be able to turn into a crash. */
  abort(cause?: Error): void {
    this.on('error', () => {}).destroy(endedMidway(cause));
  }

  override _read(): void {
    this.asked = true;
    this.wake?.();
  }

  override _destroy(error: Error | null, callback: (error: Error | null) => void): void {
    this.wake?.();
    this.onDone?.();
    callback(error);
  }
}

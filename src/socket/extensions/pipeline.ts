import { Head, Opcode } from '../../protocol/frame.js';
import { toBuffer } from '../../util/bytes.js';
import { withCode } from '../../util/errors.js';
import {
  type Extension,
  type ExtensionMessage,
  type ExtensionSession,
  extensionError,
  reservedBitsOf,
} from './extension.js';

/** A plug-in and its session on one connection. */
export interface Stage {
  readonly extension: Extension;
  readonly session: ExtensionSession;
}

/** A whole message. `head` holds its opcode and reserved bits, as a frame's first byte does. */
export interface Transformed {
  readonly head: number;
  readonly data: Buffer;
}

/** A plug-in that takes longer has failed. Nothing else would end a socket that waits for it. */
const TRANSFORM_TIMEOUT = 30_000;

type Method = 'processIncomingMessage' | 'processOutgoingMessage';

export function closeSessions(stages: readonly Stage[]): void {
  for (const { session } of stages) {
    try {
      session.close();
    } catch {
      // Its connection has ended, so there is nothing left to fail.
    }
  }
}

function checkResult(message: ExtensionMessage | null | undefined): ExtensionMessage {
  const isData = message?.opcode === Opcode.Text || message?.opcode === Opcode.Binary;
  if (isData && ArrayBuffer.isView(message.data)) return message;
  throw new TypeError('It gave no message with "data" and an "opcode" of 1 or 2');
}

/**
 * The plug-ins that one connection has agreed on. Callers pass one message at a time in each
 * direction, which keeps the order.
 */
export class ExtensionPipeline {
  /** The reserved bits that the plug-ins claim. */
  readonly bits: number;
  /** Rejects each transform that a session has yet to finish. */
  private readonly running = new Set<(error: Error) => void>();
  private closed = false;

  constructor(private readonly stages: readonly Stage[]) {
    this.bits = stages.reduce((bits, { extension }) => bits | reservedBitsOf(extension), 0);
  }

  get names(): string[] {
    return this.stages.map(({ extension }) => extension.name);
  }

  /** The sessions may change `data`. */
  encode(head: number, data: Buffer): Promise<Transformed> {
    return this.run(this.stages, 'processOutgoingMessage', head, data);
  }

  decode(head: number, data: Buffer): Promise<Transformed> {
    return this.run(this.stages.toReversed(), 'processIncomingMessage', head, data);
  }

  /** Fails what is under way. As in `websocket-extensions`, sessions close once they are idle. */
  close(): void {
    if (this.closed) return;
    this.closed = true;
    for (const reject of this.running) reject(closedEarly());
    if (this.running.size === 0) closeSessions(this.stages);
  }

  private async run(
    stages: readonly Stage[],
    method: Method,
    head: number,
    data: Buffer,
  ): Promise<Transformed> {
    const own = head & this.bits;
    let message: ExtensionMessage = {
      rsv1: (own & 0x40) !== 0,
      rsv2: (own & 0x20) !== 0,
      rsv3: (own & 0x10) !== 0,
      opcode: head & Head.Opcode,
      data,
    };
    for (const stage of stages) message = await this.transform(stage, method, message);
    return {
      head: (reservedBitsOf(message) & this.bits) | message.opcode,
      data: toBuffer(message.data),
    };
  }

  private transform(
    { extension, session }: Stage,
    method: Method,
    message: ExtensionMessage,
  ): Promise<ExtensionMessage> {
    if (this.closed) return Promise.reject(closedEarly());
    return new Promise((resolve, reject) => {
      const finish = (error: unknown, result?: ExtensionMessage | null): void => {
        if (!this.running.delete(reject)) return;
        clearTimeout(timer);
        if (this.closed && this.running.size === 0) closeSessions(this.stages);
        try {
          if (error) throw error;
          resolve(checkResult(result));
        } catch (cause) {
          reject(extensionError(extension.name, cause));
        }
      };
      const onTimeout = (): void => finish(new Error('It did not call back in time'));
      const timer = setTimeout(onTimeout, TRANSFORM_TIMEOUT).unref();
      this.running.add(reject);
      // The method may throw, or be an async function that rejects.
      new Promise((done) => done(session[method](message, finish))).catch(finish);
    });
  }
}

function closedEarly(): Error {
  const error = new Error('The socket was closed while an extension had the message');
  return withCode(error, 'FLEETWS_ERR_MESSAGE_ABORTED');
}

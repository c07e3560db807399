// Side streams as binary messages, for dialects that have no format of their own for them.
// A frame is the mark, the version, the action, the stream's id in four bytes, and a body.
import { errorFromWire, errorToWire, fault } from '../errors.js';
import type { EncodedMessage } from './link.js';
import type { StreamMessage } from './messages.js';

export const STREAM_VERSION = 1;

/** No JSON, Protocol Buffers, MessagePack or CBOR message starts with these bytes. */
const MARK = [0x00, 0x66, 0x77, 0x73];
const ACTIONS = ['data', 'end', 'reset', 'credit'] as const;
const MAX_ERROR_SIZE = 16 * 1024;

const enum Offset {
  Version = 4,
  Action = 5,
  Stream = 6,
  Body = 10,
}

function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

function bodyOf(message: StreamMessage): Uint8Array {
  if (message.action === 'data') return message.bytes;
  if (message.action === 'reset') {
    return new TextEncoder().encode(JSON.stringify(errorToWire(message.error)));
  }
  if (message.action === 'end') return new Uint8Array(0);
  const body = new Uint8Array(4);
  viewOf(body).setUint32(0, message.amount);
  return body;
}

/** How a dialect writes the messages of side streams. */
export interface StreamFormat {
  /** Without it, no credit is sent or awaited, and a reader that falls behind pauses the link. */
  readonly flowControl: boolean;
  encode(message: StreamMessage): EncodedMessage;
}

export const STREAM_FRAMES: StreamFormat = {
  flowControl: true,
  encode(message) {
    const body = bodyOf(message);
    const frame = new Uint8Array(Offset.Body + body.length);
    frame.set(MARK);
    frame[Offset.Version] = STREAM_VERSION;
    frame[Offset.Action] = ACTIONS.indexOf(message.action);
    viewOf(frame).setUint32(Offset.Stream, message.stream);
    frame.set(body, Offset.Body);
    return frame;
  },
};

export function isStreamFrame(data: EncodedMessage): boolean {
  return typeof data !== 'string' && MARK.every((byte, index) => data[index] === byte);
}

function readError(body: Uint8Array) {
  if (body.length > MAX_ERROR_SIZE) return fault('streamReset');
  try {
    return errorFromWire(JSON.parse(new TextDecoder().decode(body)));
  } catch {
    return fault('streamReset');
  }
}

/** Gives nothing for a frame that is malformed, or of another version. */
export function decodeStreamFrame(frame: Uint8Array): StreamMessage | undefined {
  if (frame.length < Offset.Body || frame[Offset.Version] !== STREAM_VERSION) return undefined;
  const kind = 'stream';
  const stream = viewOf(frame).getUint32(Offset.Stream);
  const body = frame.subarray(Offset.Body);
  const action = ACTIONS[frame[Offset.Action]];
  if (action === 'data') return { kind, stream, action, bytes: body };
  if (action === 'end') return { kind, stream, action };
  if (action === 'reset') return { kind, stream, action, error: readError(body) };
  if (action !== 'credit' || body.length !== 4) return undefined;
  return { kind, stream, action, amount: viewOf(body).getUint32(0) };
}

import type { Blob } from 'node:buffer';
import { EMPTY, toBuffer, unpooledCopy } from '../../util/bytes.js';

/** The global Blob is a different type from Node's in a project that has the DOM library. */
export type AnyBlob = Blob | globalThis.Blob;

/** What can be sent: text, bytes in any container, a Blob, or whatever `Buffer.from` takes. */
export type Sendable =
  | string
  | number
  | ArrayBufferView
  | ArrayBufferLike
  | AnyBlob
  | readonly unknown[]
  | { valueOf(): ArrayBufferLike | Uint8Array | readonly number[] | string }
  | { [Symbol.toPrimitive](hint: string): string };

export type Payload = string | Buffer | Blob;

/** By shape, because Blobs also come from other realms and from libraries. */
function isBlob(value: unknown): value is Blob {
  const { arrayBuffer, [Symbol.toStringTag]: tag } = value as Record<string | symbol, unknown>;
  return (tag === 'Blob' || tag === 'File') && typeof arrayBuffer === 'function';
}

export function toPayload(data: unknown): Payload {
  if (typeof data === 'string' || data instanceof Buffer) return data;
  if (typeof data === 'number') return data.toString();
  if (!data) return EMPTY;
  return isBlob(data) ? data : toBuffer(data);
}

export function isInMemory(payload: Payload): payload is string | Buffer {
  return typeof payload === 'string' || payload instanceof Buffer;
}

export function sizeOf(payload: Payload): number {
  if (typeof payload === 'string') return Buffer.byteLength(payload);
  return payload instanceof Buffer ? payload.length : (payload as Blob).size;
}

/**
 * One that can wait. Text is encoded, since it would fill V8's heap, and may be a slice that keeps a
 * longer string there.
 */
export function copyOf(payload: Payload): Payload {
  if (typeof payload !== 'string')
    return payload instanceof Buffer ? unpooledCopy(payload) : payload;
  const bytes = Buffer.from(payload);
  return bytes.length === bytes.buffer.byteLength ? bytes : unpooledCopy(bytes);
}

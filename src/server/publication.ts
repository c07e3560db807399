import type { Connection } from '../socket/connection.js';
import { kConnection } from '../socket/keys.js';
import { checkKey } from '../socket/outbound/latest-queue.js';
import { type AnyBlob, type Sendable, toPayload } from '../socket/outbound/payload.js';
import { WebSocket } from '../socket/websocket.js';
import { invalidOption } from '../util/errors.js';
import type { AdapterMessage } from './adapter.js';

export type Publishable = Exclude<Sendable, AnyBlob>;

export interface PublishOptions {
  /** By default, everything but strings and numbers is sent as binary. */
  binary?: boolean | undefined;
  /** Whether to compress for sockets that agreed to it, from `threshold` on. Default `true`. */
  compress?: boolean | undefined;
  /** A key. While a peer is behind, the message waits, and a newer one with this key replaces it. */
  latest?: string | undefined;
  except?: WebSocket | Iterable<WebSocket> | undefined;
}

export function checkRoom(room: unknown): string {
  if (typeof room === 'string') return room;
  throw invalidOption('room', 'a string', room);
}

function textOrBytes(data: unknown): string | Buffer {
  try {
    const payload = toPayload(data);
    if (typeof payload === 'string' || payload instanceof Buffer) return payload;
  } catch {
    // It is no more sendable than a Blob is.
  }
  throw invalidOption('data', 'a string or bytes', data);
}

export function toPublication(
  rooms: string[] | undefined,
  data: Publishable,
  { binary, compress = true, latest }: PublishOptions,
): AdapterMessage {
  const payload = textOrBytes(data);
  const isText = typeof payload === 'string';
  const bytes = isText ? Buffer.from(payload) : payload;
  const message = { rooms, data: bytes, isBinary: binary ?? !isText, compress };
  return latest === undefined ? message : { ...message, latest: checkKey(latest) };
}

export function excludedBy(
  except: PublishOptions['except'],
): Connection | Set<Connection> | undefined {
  if (!except) return undefined;
  if (except instanceof WebSocket) return except[kConnection];
  const sockets = Symbol.iterator in Object(except) ? [...except] : undefined;
  // A message would reach whom it is not meant for, if an id were taken for a socket.
  if (!sockets?.every((socket) => !socket || socket instanceof WebSocket)) {
    throw invalidOption('except', 'a socket or an iterable of sockets', except);
  }
  return new Set(sockets.map((socket) => socket?.[kConnection]));
}

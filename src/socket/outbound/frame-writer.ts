// Puts frames into a connection's output at once. Throughout, `head` is the frame's first byte.

import { engine } from '../../engine/index.js';
import { advanceKey } from '../../engine/mask.js';
import { FrameSize, fragmentHead, Head, headerSize, writeHeader } from '../../protocol/frame.js';
import { nextMaskKey } from '../../protocol/mask-keys.js';
import { Io } from '../../transport/flags.js';
import { allocate } from '../../transport/output/backlog.js';
import {
  afterWrite,
  commit,
  MAX_STAGED_PAYLOAD,
  writeChunks,
  writeLent,
} from '../../transport/output/queue.js';
import type { WriteCallback } from '../../transport/output/write-callbacks.js';
import { unpooledCopy } from '../../util/bytes.js';
import type { Connection } from '../connection.js';

/** A UTF-16 code unit takes at most this many bytes of UTF-8. */
const MAX_BYTES_PER_UNIT = 3;

/** A stream needs a second copy of what is staged, which soon costs more than a write does. */
const MAX_STAGED_FOR_STREAMS = 8 * 1024;

const CONTROL_BIT = 0x08;

/**
 * Payloads up to this size make a single frame in the outbox. It never falls, since the application
 * may rely on what is copied at once.
 */
function stageLimitOf(connection: Connection): number {
  const limit = connection.has(Io.WasWatched) ? MAX_STAGED_PAYLOAD : MAX_STAGED_FOR_STREAMS;
  return Math.min(limit, connection.framing.fragmentSize ?? limit);
}

export function writeFrame(
  connection: Connection,
  head: number,
  payload: string | Buffer,
  masked: boolean,
  callback?: WriteCallback,
): void {
  if (typeof payload === 'string') writeText(connection, head, payload, masked);
  else writeBytes(connection, head, payload, masked);
  if (callback !== undefined) afterWrite(connection, callback);
}

function writeText(connection: Connection, head: number, text: string, masked: boolean): void {
  const most = text.length * MAX_BYTES_PER_UNIT;
  if (most > stageLimitOf(connection)) {
    writeBytes(connection, head, Buffer.from(text), masked);
    return;
  }
  const key = masked ? nextMaskKey(connection.framing.generateMask) : 0;
  const keySize = masked ? FrameSize.MaskKey : 0;
  const { outbox } = connection;
  const start = outbox.reserve(most + FrameSize.MaxHeader);
  const staging = outbox.bytes;
  // Encoding straight into place spares measuring the text first. The guess holds for ASCII.
  const guess = start + headerSize(text.length) + keySize;
  const length = staging.write(text, guess);
  const at = start + headerSize(length) + keySize;
  if (at !== guess) staging.copyWithin(at, guess, guess + length);
  writeKeyedHeader(staging, start, head, length, masked, key);
  if (key !== 0) engine.mask(staging, at, at + length, key);
  commit(connection, start, at + length);
}

/** A large unmasked payload is held by reference, as far as the peer does not take it at once. */
function writeBytes(connection: Connection, head: number, payload: Buffer, masked: boolean): void {
  const { length } = payload;
  if (length > stageLimitOf(connection) && !(head & CONTROL_BIT)) {
    const chunks = [masked ? unpooledCopy(payload) : payload];
    if (connection.framing.fragmentSize) writeFragments(connection, head, chunks, masked);
    else writeLargeFrame(connection, head, chunks, length, masked);
    return;
  }
  const key = masked ? nextMaskKey(connection.framing.generateMask) : 0;
  const { outbox } = connection;
  const start = outbox.reserve(length + FrameSize.MaxHeader);
  const staging = outbox.bytes;
  const at = writeKeyedHeader(staging, start, head, length, masked, key);
  staging.set(payload, at);
  if (key !== 0) engine.mask(staging, at, at + length, key);
  commit(connection, start, at + length);
}

/** For a payload in the engine's memory, which making room in the outbox could overwrite. */
export function writeTransient(
  connection: Connection,
  head: number,
  payload: Buffer,
  masked: boolean,
): void {
  const isDirect =
    payload.length <= stageLimitOf(connection) &&
    connection.outbox.hasRoom(payload.length + FrameSize.MaxHeader);
  writeBytes(connection, head, isDirect ? payload : unpooledCopy(payload), masked);
}

/** Sends the chunks as one payload, split as `fragmentSize` asks. Masking changes them. */
export function writeFragments(
  connection: Connection,
  head: number,
  chunks: readonly Buffer[],
  masked: boolean,
): void {
  const total = chunks.reduce((sum, chunk) => sum + chunk.length, 0);
  const fragmentSize = connection.framing.fragmentSize ?? total;
  const source = chunks.toReversed();
  let sent = 0;
  connection.outbox.cork(() => {
    do {
      const length = Math.min(fragmentSize, total - sent);
      const parts = takeBytes(source, length);
      const first = fragmentHead(head, sent === 0, sent + length === total);
      if (length <= stageLimitOf(connection)) writeBytes(connection, first, joined(parts), masked);
      else writeLargeFrame(connection, first, parts, length, masked);
      sent += length;
    } while (sent < total);
  });
}

function writeLargeFrame(
  connection: Connection,
  head: number,
  parts: Buffer[],
  length: number,
  masked: boolean,
): void {
  let key = masked ? nextMaskKey(connection.framing.generateMask) : 0;
  const size = headerSize(length) + (masked ? FrameSize.MaskKey : 0);
  const header = allocate(size, connection.has(Io.Blocked));
  writeKeyedHeader(header, 0, head, length, masked, key);
  for (let i = 0; key !== 0 && i < parts.length; i++) {
    engine.mask(parts[i], 0, parts[i].length, key);
    key = advanceKey(key, parts[i].length);
  }
  if (masked || head & Head.Compressed) writeChunks(connection, [header, ...parts]);
  else writeLent(connection, [header, ...parts]);
}

/** Returns where the payload starts. */
function writeKeyedHeader(
  target: Buffer,
  start: number,
  head: number,
  length: number,
  masked: boolean,
  key: number,
): number {
  const at = writeHeader(target, start, head, length, masked);
  return masked ? target.writeInt32LE(key, at) : at;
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

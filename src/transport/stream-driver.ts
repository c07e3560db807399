// Moves a connection's bytes over any Duplex.

import type { Duplex } from 'node:stream';
import { engine } from '../engine/index.js';
import { EMPTY } from '../util/bytes.js';
import { setImmediate } from '../util/real-timers.js';
import { Io } from './flags.js';
import { countWrite, isHttp2, sliceFor } from './http2-stream.js';
import { pushInput } from './input/input.js';
import { descriptorOf, unwrittenBytesOf, writtenBytesOf } from './node/internals.js';
import { closeOutput, flush, runCallbacks } from './output/queue.js';
import { errnoOf, systemError } from './system-error.js';
import type { Driver, Transport } from './transport.js';

/**
 * Windows and HTTP/2 tell nothing of a write until all of it is done. They get a backlog in slices
 * of this size, so that the heartbeat can tell a slow reader from a dead one.
 */
const SLICE_SIZE = 256 * 1024;
/** HTTP/2 writes nothing at once, and does not show why. So much may wait before the peer is blamed. */
const HTTP2_BUFFER = 1024 * 1024;
const IS_WINDOWS = process.platform === 'win32';

/** A transport that this driver serves. */
export type Streamed = Transport & { readonly stream: Duplex };

export const streamDriver: Driver = {
  isNative: false,
  isWritable,
  sendProgress,
  delaysWrites,
  descriptorOf: ({ stream }: Streamed) => descriptorOf(stream),
  bytesToKernel: ({ stream, written }: Streamed) => writtenBytesOf(stream) ?? written,
  encrypts: ({ stream }: Streamed) => needsSlices(stream) && 'encrypted' in stream,
  beforeStreamUse() {},
  beforeStreamDestroy,
  afterRefChange() {},

  writeBacklog(transport: Streamed): void {
    if (transport.has(Io.Blocked)) {
      if (transport.backlog) transport.onBlocked(transport.backlog);
    } else if (needsSlices(transport.stream)) {
      writeSlices(transport);
    } else {
      handToStream(transport);
    }
  },

  setPaused(transport: Streamed, paused: boolean): void {
    const { stream } = transport;
    // The application may have resumed the stream itself, which must not let input pile up.
    const isSo = paused === transport.has(Io.Paused) && (!paused || stream.isPaused());
    if (isSo || transport.channel < 0) return;
    transport.set(Io.Paused, paused);
    if (paused) stream.pause();
    else stream.resume();
    if (!paused) transport.tlsBorrower?.trySoon();
  },

  end(transport: Streamed): void {
    if (isHttp2(transport.stream)) {
      endHttp2(transport);
    } else if (isWritable(transport)) {
      handToStream(transport);
      transport.stream.end();
    }
  },

  destroy(transport: Streamed): void {
    const { stream } = transport;
    beforeStreamDestroy(transport);
    if (transport.backlog && delaysWrites(transport)) {
      stream.pause();
      setImmediate(() => stream.destroy());
    } else {
      stream.destroy();
    }
  },
};

function isOpen(transport: Streamed): boolean {
  return !transport.has(Io.Destroyed) && transport.stream.writable;
}

function isWritable(transport: Streamed): boolean {
  return isOpen(transport) && !transport.has(Io.EndsAfterSlices);
}

function endHttp2(transport: Streamed): void {
  const { stream } = transport;
  // Node 20 waits for ever for a write that a reset has cut short.
  if (stream.closed && stream.readableEnded) stream.destroy();
  if (!isWritable(transport)) return;
  transport.outbox.collect(transport);
  transport.set(Io.Ended | Io.EndsAfterSlices);
  if (transport.backlog) flush(transport);
  else stream.end();
}

function sendProgress(transport: Streamed): number | undefined {
  if (!transport.has(Io.Blocked)) return undefined;
  const left = unwrittenBytesOf(transport.stream);
  return left === 0 ? undefined : transport.written - (left ?? 0);
}

/**
 * TLS stays busy until the end of the turn after a write, even if all of it went out. That delay
 * must neither tie up a sender's buffer nor lose a last message.
 */
function delaysWrites(transport: Streamed): boolean {
  if (isHttp2(transport.stream)) return transport.blockedBytes < HTTP2_BUFFER;
  const isBusy = transport.has(Io.Blocked) && sendProgress(transport) === undefined;
  return isBusy && 'encrypted' in transport.stream;
}

function beforeStreamDestroy(transport: Transport): void {
  if (transport.has(Io.Destroyed)) return;
  flush(transport);
  transport.set(Io.Destroyed);
}

export function onStreamData(transport: Streamed, chunk: Buffer): void {
  pushInput(transport, chunk);
  transport.tlsBorrower?.afterRead();
}

export function onStreamClose(transport: Streamed): void {
  const { stream } = transport;
  transport.driver.beforeStreamDestroy(transport);
  // A paused stream may still hold bytes that it had read.
  const unread = stream.readableLength > 0 ? stream.read(stream.readableLength) : null;
  if (unread) pushInput(transport, unread);
  engine.closeChannel(transport.channel);
  transport.channel = -1;
  closeOutput(transport, stream.errored);
  transport.onClose();
}

function needsSlices(stream: Duplex): boolean {
  return isHttp2(stream) || (IS_WINDOWS && unwrittenBytesOf(stream) !== undefined);
}

/** Until one has to wait. The rest stays in the backlog. */
function writeSlices(transport: Streamed): void {
  const { stream } = transport;
  do handToStream(transport, isHttp2(stream) ? sliceFor(stream, SLICE_SIZE) : SLICE_SIZE);
  while (transport.backlog && !transport.has(Io.Blocked) && isOpen(transport));
  if (!isOpen(transport)) return;
  if (transport.backlog) transport.onBlocked(transport.backlog);
  else if (transport.has(Io.EndsAfterSlices)) stream.end();
}

/** Gives the stream all that has been accepted, or `limit` bytes of it. */
export function handToStream(transport: Streamed, limit = Infinity): void {
  const { stream } = transport;
  // Our own writes pass through the hooks too, which must then write nothing.
  if (transport.has(Io.WritingSlice)) return;
  transport.outbox.collect(transport);
  const whole = transport.backlog;
  if (!whole || !stream.writable) return;
  const isIntact = whole.chunks.every((chunk) => chunk.length > 0);
  const backlog = isIntact && whole.bytes > limit ? whole.takeFront(limit) : whole;
  if (backlog === whole) transport.backlog = undefined;
  const position = transport.collected - (transport.backlog?.bytes ?? 0);
  transport.streamed += backlog.bytes;
  const uncount = isHttp2(stream) ? countWrite(stream, backlog.bytes) : undefined;
  const done = (error?: Error | null): void => {
    uncount?.();
    backlog.release();
    afterStreamWrite(transport, position, error);
  };

  const { chunks } = backlog;
  if (!isIntact) {
    stream.destroy(systemError(errnoOf('EFAULT'), 'write'));
    return;
  }
  transport.set(Io.WritingSlice, backlog !== whole);
  if (chunks.length <= 1) {
    // Without chunks, it is ciphertext in Node's buffer that has to be sent.
    stream.write(chunks[0] ?? EMPTY, done);
  } else {
    stream.cork();
    for (let i = 0; i < chunks.length - 1; i++) stream.write(chunks[i]);
    stream.write(chunks[chunks.length - 1], done);
    stream.uncork();
  }
  transport.set(Io.WritingSlice, false);
  // The stream does not count the ciphertext behind an empty write.
  const isPending = chunks.length === 0 || stream.writableLength > 0 || stream.errored;
  if (!isPending) transport.written = Math.max(transport.written, position);
  if (transport.written >= position) return;
  transport.set(Io.Blocked);
  transport.onBlocked(backlog);
}

function afterStreamWrite(transport: Streamed, position: number, error?: Error | null): void {
  // Node reports a write that `destroy` cut short as a success.
  if (error || (transport.stream.destroyed && position > transport.written)) return;
  transport.written = Math.max(transport.written, position);
  const isIdle = transport.written + (transport.backlog?.bytes ?? 0) === transport.collected;
  if (transport.has(Io.Blocked) && isIdle) {
    transport.set(Io.Blocked, false);
    transport.tlsBorrower?.tryNow();
    flush(transport);
    if (!transport.has(Io.Blocked)) transport.onDrain();
  }
  runCallbacks(transport);
}

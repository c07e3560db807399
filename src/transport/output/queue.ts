// The outgoing direction of a transport, whichever driver writes it.

import { unpooledCopy } from '../../util/bytes.js';
import { nextTick } from '../../util/real-timers.js';
import { Io } from '../flags.js';
import type { Transport } from '../transport.js';
import { Backlog } from './backlog.js';
import { type WriteCallback, WriteCallbacks } from './write-callbacks.js';

/** Payloads above this size skip the outbox: copying them would cost more than a system call. */
export const MAX_STAGED_PAYLOAD = 64 * 1024;

/** A frame for many sockets. The outbox holds it once, however many it goes to. */
export class SharedFrame {
  start = 0;
  /** The outbox's generation in which `start` was set. */
  generation = -1;

  constructor(readonly bytes: Buffer) {}
}

function accept(transport: Transport, size: number): void {
  transport.accepted += size;
  transport.host.counters.bytesSent += size;
}

/** Queues the bytes that were just written into the outbox at `start`. */
export function commit(transport: Transport, start: number, stop: number): void {
  accept(transport, stop - start);
  transport.outbox.commit(transport, stop);
}

/** Queues text that goes before all output, and that only the stream counts. */
export function writePreamble(transport: Transport, text: string): void {
  const { outbox } = transport;
  const size = Buffer.byteLength(text);
  transport.accepted = transport.collected = transport.written = transport.streamed = -size;
  transport.host.counters.bytesSent -= size;
  if (size > MAX_STAGED_PAYLOAD) {
    writeChunks(transport, [Buffer.from(text)]);
  } else {
    const start = outbox.reserve(size);
    commit(transport, start, start + outbox.bytes.write(text, start));
  }
}

export function writeShared(transport: Transport, frame: SharedFrame): void {
  const size = frame.bytes.length;
  if (size > MAX_STAGED_PAYLOAD) {
    writeChunks(transport, [frame.bytes]);
  } else {
    const { outbox } = transport;
    outbox.stage(frame);
    accept(transport, size);
    outbox.share(transport, frame.start, frame.start + size);
  }
}

/** Writes now what the peer will take, and holds the rest by reference. */
export function writeChunks(transport: Transport, chunks: readonly Buffer[]): void {
  transport.outbox.collect(transport);
  if (transport.has(Io.Ended)) return;
  const mustCopy = transport.driver.delaysWrites(transport);
  transport.backlog ??= new Backlog();
  for (const chunk of chunks) {
    transport.backlog.push(mustCopy ? unpooledCopy(chunk) : chunk);
    accept(transport, chunk.length);
  }
  transport.collected = transport.accepted;
  transport.driver.writeBacklog(transport);
}

/** The same for the application's own memory, which it may reuse wherever it could with `ws`. */
export function writeLent(transport: Transport, chunks: readonly Buffer[]): void {
  const wasIdle = !transport.has(Io.Blocked);
  writeChunks(transport, chunks);
  // Node's TLS encrypts all of a write at once, however slow the peer is.
  if (wasIdle && transport.driver.encrypts(transport)) transport.backlog?.copyOut(chunks);
}

/** Calls back once all that has been accepted so far is written, or never will be. */
export function afterWrite(transport: Transport, callback: WriteCallback): void {
  transport.callbacks ??= new WriteCallbacks();
  transport.callbacks.add(transport.accepted, callback);
  if (transport.has(Io.Closed)) nextTick(() => transport.callbacks?.settleAll(transport.written));
  else advance(transport, 0);
}

/** Writes what the peer will take, without waiting for the end of the turn. */
export function flush(transport: Transport): void {
  transport.outbox.collect(transport);
  transport.driver.writeBacklog(transport);
}

/** Counts `size` more bytes as written. Callbacks never run inside a send or a flush. */
export function advance(transport: Transport, size: number): void {
  transport.written += size;
  if (transport.callbacks?.hasDue(transport.written)) nextTick(runCallbacks, transport);
}

export function runCallbacks(transport: Transport): void {
  transport.callbacks?.run(transport.written, null);
}

/** Drops what is unwritten. Its callbacks get `cause`, or an error that says so. */
export function closeOutput(transport: Transport, cause: Error | null): void {
  transport.set(Io.Destroyed | Io.Closed);
  transport.set(Io.Blocked, false);
  transport.backlog = undefined;
  if (cause) {
    transport.callbacks ??= new WriteCallbacks();
    transport.callbacks.cause = cause;
  }
  transport.callbacks?.settleAll(transport.written);
}

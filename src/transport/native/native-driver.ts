// Has the addon read and write a connection's descriptor. It needs no `net.Socket`, but if there is
// one, that must be the one to end the connection.

import type { Server as HttpServer } from 'node:http';
import { constants } from 'node:os';
import { ReportFlag, Want } from '../../engine/socket-io.js';
import { nextTick, setImmediate } from '../../util/real-timers.js';
import { Io } from '../flags.js';
import { handOver, swapDriver } from '../handover.js';
import type { Batch } from '../input/batch.js';
import { countConnection } from '../node/http-server.js';
import { handleOf, showPaused, type TcpSocket } from '../node/tcp-socket.js';
import { advance, closeOutput, flush } from '../output/queue.js';
import { streamDriver } from '../stream-driver.js';
import { systemError, tlsError, WOULD_BLOCK } from '../system-error.js';
import type { Driver, Transport } from '../transport.js';
import { scopeOf } from './scope.js';

const RESET = -constants.errno.ECONNRESET;
const BROKEN_PIPE = -constants.errno.EPIPE;
const MAX_CHUNKS_PER_SEND = 1024;

const nativeDriver: Driver = {
  isNative: true,
  isWritable,
  writeBacklog,
  descriptorOf: (transport) =>
    transport.has(Io.Watched) ? transport.reactor.io.descriptorOf(transport.channel) : -1,
  bytesToKernel: ({ written }) => written,
  sendProgress: (transport) => (transport.has(Io.Blocked) ? transport.written : undefined),
  delaysWrites: () => false,
  encrypts: (transport) => transport.has(Io.Encrypted),
  beforeStreamUse: (transport) => handOver(transport),

  setPaused(transport, paused): void {
    if (paused === transport.has(Io.Paused) || !transport.has(Io.Watched)) return;
    transport.set(Io.Paused, paused);
    rewatch(transport);
    if (transport.stream) showPaused(transport.stream as TcpSocket, paused);
  },

  end(transport): void {
    if (!isWritable(transport)) return;
    if (transport.stream) {
      handOver(transport);
      streamDriver.end(transport);
    } else {
      transport.outbox.collect(transport);
      transport.set(Io.Ended);
      writeBacklog(transport);
    }
  },

  destroy(transport): void {
    if (!transport.stream) flush(transport);
    // That may have handed the connection over.
    if (transport.stream) transport.stream.destroy();
    else close(transport);
  },

  beforeStreamDestroy(transport): void {
    if (isWritable(transport)) flush(transport);
    if (transport.has(Io.Watched)) swapDriver(transport);
    streamDriver.beforeStreamDestroy(transport);
  },

  afterRefChange(transport): void {
    transport.set(Io.Unreferenced, !handleOf(transport.stream as TcpSocket).hasRef());
    transport.reactor.updateKeepAlive(transport);
  },
};

/** The reactor must have begun to watch the transport's channel, in this turn. */
export function useNativeDriver(transport: Transport): void {
  transport.driver = nativeDriver;
  transport.set(Io.Watched | Io.WasWatched);
  transport.reactor.register(transport.channel, transport);
  transport.reactor.updateKeepAlive(transport);
}

/** As on Watcher. The connection may have been handed over since it was read. */
export function onReport(
  transport: Transport,
  flags: number,
  bytesRead: number,
  batch: Batch,
  from: number,
  to: number,
): void {
  if (transport.has(Io.Destroyed)) return;
  const scope = scopeOf(transport);
  if (bytesRead > 0) {
    if (transport.callbacks !== undefined) putCallbacksFirst(transport);
    transport.bytesReadNatively += bytesRead;
    transport.host.counters.bytesReceived += bytesRead;
    scope.runInAsyncScope(transport.onPieces, transport, batch, from, to);
  }
  if (flags !== 0) scope.runInAsyncScope(onReadiness, undefined, transport, flags);
}

/** With I/O threads, a peer's answer can be here before the event loop knows of the write. */
function putCallbacksFirst(transport: Transport): void {
  const { outbox, callbacks } = transport;
  if (!outbox.threads) return;
  if (transport.job >= 0 && outbox.isBeingSent(transport) && outbox.takeBack(transport)) {
    writeBacklog(transport);
  }
  if (callbacks?.hasDue(transport.written)) transport.onCallbacksDue();
}

function onReadiness(transport: Transport, flags: number): void {
  if (flags & ReportFlag.Tickets) {
    while (transport.has(Io.Watched) && transport.reactor.io.replayTicket(transport.channel));
  }
  const errno = flags >> 8;
  if (errno !== 0) fail(transport, -errno, 'read');
  else if (flags & ReportFlag.NeedsNode) handOver(transport);
  else if (flags & ReportFlag.Ended) onInputEnded(transport);
  else if (!transport.has(Io.Watched)) return;
  // After the peer's end, only a reset is left to report.
  else if (flags & ReportFlag.HungUp && transport.has(Io.EndReceived))
    fail(transport, RESET, 'read');
  // Node can read ahead to the end, and so learn how the peer has closed.
  else if (flags & ReportFlag.HungUp) handOver(transport);
  else if (flags & ReportFlag.Writable) send(transport);
}

function onInputEnded(transport: Transport): void {
  if (transport.stream) {
    handOver(transport, true);
  } else if (transport.has(Io.Watched)) {
    transport.set(Io.EndReceived);
    transport.onEnd();
    if (transport.has(Io.EndSent)) close(transport);
    else if (transport.has(Io.Watched)) rewatch(transport);
  }
}

function isWritable(transport: Transport): boolean {
  return !transport.has(Io.Destroyed | Io.Ended);
}

function writeBacklog(transport: Transport): void {
  if (!transport.has(Io.Blocked)) send(transport);
  else if (transport.backlog) transport.onBlocked(transport.backlog);
}

function send(transport: Transport): void {
  if (!transport.has(Io.Watched) || transport.has(Io.EndSent)) return;
  const { backlog, channel, reactor } = transport;
  for (let more = true; backlog && more; ) {
    const offered = backlog.chunks.length;
    const sent = transport.sendErrno || reactor.io.sendChunks(channel, backlog.chunks);
    if (sent === WOULD_BLOCK) break;
    if (sent < 0) {
      transport.sendErrno = sent;
      if (awaitsLastInput(transport)) break;
      fail(transport, sent, 'write');
      return;
    }
    backlog.consume(sent);
    advance(transport, sent);
    more = backlog.chunks.length > 0 && offered - backlog.chunks.length === MAX_CHUNKS_PER_SEND;
  }

  const isBlocked = backlog !== undefined && backlog.chunks.length > 0;
  if (!isBlocked) {
    backlog?.release();
    transport.backlog = undefined;
  }
  if (isBlocked !== transport.has(Io.Blocked)) {
    transport.set(Io.Blocked, isBlocked);
    rewatch(transport);
    if (!isBlocked) transport.onDrain();
  }
  if (isBlocked) {
    transport.onBlocked(backlog);
  } else if (transport.has(Io.Ended) && transport.has(Io.Watched)) {
    transport.set(Io.EndSent);
    if (transport.has(Io.EndReceived)) close(transport);
    else reactor.io.shutDown(channel);
  }
}

/**
 * I/O threads can write more than once before a peer's last messages have been delivered. So the
 * write that finds it gone counts as blocked, and fails with the next report, behind its input.
 */
function awaitsLastInput(transport: Transport): boolean {
  const isGone = transport.sendErrno === RESET || transport.sendErrno === BROKEN_PIPE;
  return isGone && !transport.has(Io.Blocked) && transport.host.scheduler.threadCount > 0;
}

/** Brings what the reactor watches for up to date. If it cannot, Node takes over. */
function rewatch(transport: Transport): void {
  const { reactor } = transport;
  reactor.updateKeepAlive(transport);
  let wants = transport.has(Io.Blocked) ? Want.Write : 0;
  if (!transport.has(Io.EndReceived)) wants |= transport.has(Io.Paused) ? Want.HangUp : Want.Read;
  if (!reactor.poller.rewatch(transport.channel, wants)) handOver(transport);
}

function fail(transport: Transport, errno: number, syscall: string): void {
  const { stream, reactor } = transport;
  transport.sendErrno = 0;
  transport.set(Io.Destroyed);
  if (stream) {
    const reason = transport.has(Io.Watched) && reactor.io.tlsFailure(transport.channel);
    stream.destroy(reason ? tlsError(reason) : systemError(errno, syscall));
  } else {
    close(transport, errno, syscall);
  }
}

/** Closes a bare connection. `errno` is negated. */
function close(transport: Transport, errno = 0, syscall = ''): void {
  if (!transport.has(Io.Watched)) return;
  transport.outbox.takeBack(transport);
  transport.set(Io.Destroyed);
  transport.set(Io.Watched, false);
  transport.reactor.close(transport.channel);
  transport.reactor.updateKeepAlive(transport);
  transport.channel = -1;
  countConnection(transport.httpServer as HttpServer, -1);
  const onClosed = (): void => {
    if (errno !== 0) transport.onError();
    // Only the callbacks of sends would see the error, and its stack is dear.
    closeOutput(transport, errno !== 0 && transport.callbacks ? systemError(errno, syscall) : null);
    transport.onClose();
  };
  // As late as libuv would report it: behind the immediates that the caller goes on to queue.
  nextTick(setImmediate, () => scopeOf(transport).runInAsyncScope(onClosed));
}

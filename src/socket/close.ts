// The end of a connection: the closing handshake, and all other ways.

import { encodeClosePayload } from '../protocol/close.js';
import { Head, Opcode } from '../protocol/frame.js';
import { Io } from '../transport/flags.js';
import { Deadline } from '../util/deadline.js';
import { guarded } from '../util/errors.js';
import { nextTick } from '../util/real-timers.js';
import type { Connection } from './connection.js';
import { SOCKET_DEFAULTS } from './options.js';
import { writeFrame } from './outbound/frame-writer.js';
import { ReadyState } from './ready-state.js';
import { Status } from './status.js';

/** Starts the closing handshake, behind all that has been sent. */
export function close(connection: Connection, code?: number, reason?: string | Uint8Array): void {
  if (connection.readyState !== ReadyState.Open) return;
  sendClose(connection, encodeClosePayload(code, reason), !connection.receiver?.stopped);
}

/** Closes without waiting for message streams. If input has ended, so does the stream. */
export function closeNow(connection: Connection, code?: number, reason?: Buffer): void {
  const { driver } = connection;
  if (connection.has(Status.CloseSent)) driver.end(connection);
  else if (driver.isWritable(connection))
    sendClose(connection, encodeClosePayload(code, reason), false);
}

/** Answers the peer's close frame, or its breach of the protocol. */
export function answerWithClose(
  connection: Connection,
  ...status: [code?: number, reason?: Buffer]
): void {
  if (connection.readyState !== ReadyState.Open) closeNow(connection, ...status);
  guarded(() => connection.events.close(...status));
}

function sendClose(connection: Connection, payload: Buffer, afterStreams: boolean): void {
  connection.latest?.flush();
  const { sender, isServer } = connection;
  const onSent = (error?: Error): void => {
    if (error) return;
    connection.set(Status.CloseSent);
    if (connection.receiver?.stopped) connection.driver.end(connection);
  };
  if (sender) {
    sender.sendClose(payload, !isServer, afterStreams, onSent);
  } else if (!connection.has(Status.CloseQueued)) {
    connection.set(Status.CloseQueued);
    writeFrame(connection, Head.Final | Opcode.Close, payload, !isServer, onSent);
    connection.set(Io.Finishing, connection.receiver?.stopped === true);
  }
  connection.host.scheduler.flushSoon();
  beginClosing(connection);
}

/** From here on, the connection has `closeTimeout` to end. */
export function beginClosing(connection: Connection): void {
  connection.readyState = ReadyState.Closing;
  const timeout = connection.options.closeTimeout ?? SOCKET_DEFAULTS.closeTimeout;
  const onExpiry = (): void => {
    connection.closeTimer = undefined;
    expire(connection);
  };
  // The peer's answer may have to wait for a window.
  const age = -connection.host.scheduler.window;
  connection.closeTimer ??= new Deadline(timeout, onExpiry, age, globalThis);
}

export function terminate(connection: Connection): void {
  if (connection.readyState === ReadyState.Closed) return;
  connection.readyState = ReadyState.Closing;
  connection.set(Status.Terminated);
  connection.receiver?.abandonSlowInput();
  connection.driver.destroy(connection);
}

/** For a deadline: `terminate`, without waiting for input that is still being inflated. */
export function expire(connection: Connection): void {
  connection.receiver?.abandonWaiting();
  terminate(connection);
}

/** A message could not be prepared, so nothing after it can be sent. */
export function onSendFailure(connection: Connection, error: Error): void {
  if (connection.readyState === ReadyState.Closed) return;
  beginClosing(connection);
  connection.driver.end(connection);
  // A peer may have made a plug-in fail. All else is the application's own doing.
  emitError(connection, error, connection.plugins !== undefined);
}

export function onPeerEnd(connection: Connection): void {
  afterInput(connection, () => {
    if (connection.readyState === ReadyState.Closed) return;
    connection.latest?.flush();
    beginClosing(connection);
    const end = (): void => connection.driver.end(connection);
    if (connection.sender) connection.sender.afterQueue(end);
    else end();
  });
}

export function onTransportClose(connection: Connection): void {
  const { host, receiver } = connection;
  connection.readyState = ReadyState.Closing;
  host.heartbeat?.remove(connection);
  host.sendBudget?.release(connection);
  connection.sender?.seal();
  connection.latest?.onClosed();
  // What has arrived is still delivered. A stream or the throttle can hold that up for long.
  receiver?.setPaused(false);
  if (receiver?.holding) beginClosing(connection);
  afterInput(connection, () => {
    receiver?.stop();
    nextTick(emitClose, connection);
  });
}

function afterInput({ receiver }: Connection, action: () => void): void {
  if (receiver) receiver.afterInput(action);
  else action();
}

/** Emits `error` once. A server does not crash for want of a listener if a peer could cause that. */
export function emitError(connection: Connection, error: Error, mayBePeers = true): void {
  if (connection.has(Status.ErrorEmitted)) return;
  connection.set(Status.ErrorEmitted);
  const isSilent =
    mayBePeers && connection.isServer && connection.events.listenerCount('error') === 0;
  if (!isSilent) connection.emit('error', error);
}

export function emitClose(connection: Connection): void {
  connection.closeTimer?.cancel();
  connection.readyState = ReadyState.Closed;
  connection.pings = undefined;
  connection.plugins?.close();
  connection.host.onClosed(connection);
  connection.emit('close', connection.closeCode, connection.closeReason);
}

export function closedCleanly(connection: Connection): boolean {
  return connection.has(Status.CloseSent) && connection.has(Status.CloseReceived);
}

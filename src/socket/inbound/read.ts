// What arrives on a connection, from its pieces to its events.

import { Piece, PieceKind } from '../../engine/pieces.js';
import { CloseCode } from '../../protocol/close.js';
import { payloadLimitOf } from '../../protocol/limits.js';
import type { Violation } from '../../protocol/violations.js';
import { Io } from '../../transport/flags.js';
import type { Batch } from '../../transport/input/batch.js';
import { throwLater } from '../../util/errors.js';
import { nextTick } from '../../util/real-timers.js';
import { answerWithClose, beginClosing, emitError } from '../close.js';
import type { Connection } from '../connection.js';
import { onPing, onPong } from '../ping.js';
import { ReadyState } from '../ready-state.js';
import { Status } from '../status.js';
import { convertBinary } from './binary-type.js';
import type { MessageReader } from './message-reader.js';
import { Throttle } from './rate-limiter.js';
import { isWholeMessage, quickLimitOf, Receiver } from './receiver.js';

/** Emits whole small messages by itself, and leaves the first other piece and the rest to a receiver. */
export function readPieces(connection: Connection, batch: Batch, from: number, end: number): void {
  const { pieces } = batch;
  connection.heardAt = connection.host.heartbeat?.now ?? 0;
  const to = connection.limiter?.admit(pieces, from, end) ?? end;
  if (connection.receiver) {
    connection.receiver.receive(batch, from, to);
  } else {
    let at = from;
    for (; at < to && !connection.receiver; at += Piece.Stride) {
      const kind = pieces[at + Piece.Kind];
      const length = pieces[at + Piece.Length];
      if (!isWholeMessage(kind) || length > connection.quickLimit) break;
      const data = batch.take(pieces[at + Piece.Offset], length);
      emitMessage(connection, data, kind === PieceKind.BinaryEnd);
    }
    if (at < to) receiverOf(connection).receiveRest(batch, at, to);
  }
  if (connection.receiver?.isNeedless) connection.receiver = undefined;
}

function emitMessage(
  connection: Connection,
  data: Buffer,
  isBinary: boolean,
  frameEnds?: number[],
): void {
  connection.host.counters.messagesReceived++;
  const mustConvert = isBinary && connection.binaryType !== 'nodebuffer';
  try {
    const message = mustConvert ? convertBinary(data, connection.binaryType, frameEnds) : data;
    connection.events.emit('message', message, isBinary);
  } catch (error) {
    throwLater(error);
  }
}

export function receiverOf(connection: Connection): Receiver {
  connection.receiver ??= new ConnectionReceiver(connection);
  return connection.receiver;
}

export function setMaxPayload(connection: Connection, bytes: number | undefined): void {
  connection.maxPayload = payloadLimitOf(bytes);
  connection.quickLimit = connection.plugins
    ? -1
    : quickLimitOf(connection.framing, connection.maxPayload);
}

export function setPaused(connection: Connection, paused: boolean): void {
  if (!connection.driver || connection.readyState === ReadyState.Closed) return;
  connection.set(Status.Paused, paused);
  // A pause holds back the peer. Once that is gone, it would only hold back `close`.
  if (paused && !connection.has(Io.Destroyed)) receiverOf(connection).setPaused(true);
  else connection.receiver?.setPaused(false);
}

/** Stops messages at once, and after the peer has gone too. A pause does neither. */
export function setLoopFull(connection: Connection, isFull: boolean): void {
  if (connection.readyState === ReadyState.Closed) return;
  const receiver = receiverOf(connection);
  receiver.setLoopFull(isFull);
  if (isFull && connection.has(Status.Terminated)) nextTick(() => receiver.abandonSlowInput());
  // What came before the end is delivered for as long as the loop keeps taking it.
  if (isFull || !connection.has(Io.Destroyed)) return;
  connection.closeTimer?.cancel();
  connection.closeTimer = undefined;
  beginClosing(connection);
}

class ConnectionReceiver extends Receiver {
  constructor(private readonly connection: Connection) {
    const { framing, compression, plugins, host } = connection;
    const throttle =
      host.rateLimit?.action === 'throttle' ? new Throttle(host.rateLimit) : undefined;
    super(connection, framing, compression?.decompressor, plugins, host.budget, throttle);
  }

  protected get wantsStreams(): boolean {
    return this.connection.events.listenerCount('stream') > 0;
  }

  protected onMessage(data: Buffer, isBinary: boolean, frameEnds?: number[]): void {
    emitMessage(this.connection, data, isBinary, frameEnds);
  }

  onStream(stream: MessageReader, isBinary: boolean): void {
    this.connection.host.counters.messagesReceived++;
    this.connection.emit('stream', stream, isBinary);
  }

  protected onPing(data: Buffer): void {
    onPing(this.connection, data);
  }

  protected onPong(data: Buffer): void {
    onPong(this.connection, data);
  }

  protected onCloseFrame(code: number, reason: Buffer): void {
    const { connection } = this;
    connection.set(Status.CloseReceived);
    connection.closeCode = code;
    connection.closeReason = reason;
    if (code === CloseCode.NoStatus) answerWithClose(connection);
    else answerWithClose(connection, code, reason);
  }

  protected onViolation({ error, closeCode }: Violation): void {
    nextTick(() => {
      answerWithClose(this.connection, closeCode);
      emitError(this.connection, error);
    });
  }

  protected onBackpressure(stop: boolean): void {
    const { connection } = this;
    // A tick that was queued for a receiver can run after the connection has let go of it.
    if (connection.receiver !== this) return;
    connection.limiter?.setHeldBack(stop);
    connection.latest?.setHeldBack(stop);
    connection.driver.setPaused(connection, stop);
  }
}

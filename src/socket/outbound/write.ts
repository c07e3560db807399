// The messages that the application sends on a connection.

import { Head, Opcode } from '../../protocol/frame.js';
import { Io } from '../../transport/flags.js';
import { type SharedFrame, writeShared } from '../../transport/output/queue.js';
import type { WriteCallback } from '../../transport/output/write-callbacks.js';
import { nextTick } from '../../util/real-timers.js';
import type { Connection } from '../connection.js';
import { notOpen, ReadyState } from '../ready-state.js';
import { Status } from '../status.js';
import { writeFrame } from './frame-writer.js';
import { isInMemory, type Payload, sizeOf } from './payload.js';
import { Sender, SendFlag } from './sender.js';
import type { SharedMessage } from './shared-message.js';
import { admit, belowHighWater, drop } from './slow-consumer.js';

export function senderOf(connection: Connection): Sender {
  connection.sender ??= new Sender(connection);
  return connection.sender;
}

function hasWaitingOutput(connection: Connection): boolean {
  const { sender } = connection;
  return connection.has(Io.Blocked) || (sender !== undefined && sender.heldMemory > 0);
}

/** Only a write shows whether the peer keeps up, and the caller must know well before the limit. */
export function flushNearLimit(connection: Connection): void {
  const gathered = connection.accepted - connection.collected;
  const limit = connection.options.maxBufferedAmount;
  if (limit && gathered * 4 > limit && !connection.has(Io.Blocked)) connection.outbox.flush();
}

/** `flags` is a sum of SendFlag. False asks the application to wait for `drain`. */
export function send(
  connection: Connection,
  payload: Payload,
  flags: number,
  callback: WriteCallback | undefined,
): boolean {
  if (connection.readyState !== ReadyState.Open) return refuse(connection, payload, callback);
  const final = (flags & SendFlag.Final) !== 0;
  const continues = connection.has(Status.Fragmenting | Status.Dropping);
  if (hasWaitingOutput(connection) || !final || continues) {
    if (!admitFragment(connection, final)) return drop(connection, callback);
  }
  writeMessage(connection, payload, flags, callback);
  if (continues && final) connection.latest?.release();
  flushNearLimit(connection);
  return !hasWaitingOutput(connection) || belowHighWater(connection);
}

/** A message or fragment that has been admitted. */
export function writeMessage(
  connection: Connection,
  payload: Payload,
  flags: number,
  callback: WriteCallback | undefined,
): void {
  const final = (flags & SendFlag.Final) !== 0;
  if (connection.sender === undefined && final && isInMemory(payload)) {
    const head = Head.Final | (flags & SendFlag.Binary ? Opcode.Binary : Opcode.Text);
    writeFrame(connection, head, payload, (flags & SendFlag.Mask) !== 0, callback);
  } else {
    senderOf(connection).send(payload, flags, callback);
  }
  if (final) connection.host.counters.messagesSent++;
}

/** False if the peer reads too slowly for it. */
export function sendShared(connection: Connection, message: SharedMessage): boolean {
  // The broadcasts of many turns can gather behind a batch that I/O threads are slow with.
  if (connection.outbox.isOverdue) flushNearLimit(connection);
  if (connection.readyState !== ReadyState.Open) return true;
  if (hasWaitingOutput(connection) && !admit(connection, false)) return false;
  writeSharedMessage(connection, message);
  return true;
}

export function writeSharedMessage(connection: Connection, message: SharedMessage): void {
  if (connection.sender) connection.sender.sendShared(message);
  else writeShared(connection, message.plain());
  connection.host.counters.messagesSent++;
}

/** Sends a frame that the application built. */
export function sendFramed(
  connection: Connection,
  frame: SharedFrame,
  callback: WriteCallback | undefined,
): boolean {
  const { bytes } = frame;
  if (connection.readyState !== ReadyState.Open) return refuse(connection, bytes, callback);
  const final = (bytes[0] & Head.Final) !== 0;
  const isFragment = !final || (bytes[0] & Head.Opcode) === Opcode.Continuation;
  if (!admit(connection, isFragment)) return drop(connection, callback);
  const held = { size: bytes.length, memory: bytes.buffer };
  senderOf(connection).sendFramed(frame, held, (bytes[0] & Head.Compressed) !== 0, callback);
  if (final) connection.host.counters.messagesSent++;
  return true;
}

/** A fragmented message shares the fate of its first fragment. */
function admitFragment(connection: Connection, final: boolean): boolean {
  const isAdmitted =
    !connection.has(Status.Dropping) && admit(connection, connection.has(Status.Fragmenting));
  connection.set(Status.Dropping | Status.Fragmenting, false);
  if (!final) connection.set(isAdmitted ? Status.Fragmenting : Status.Dropping);
  return isAdmitted;
}

export function refuse(
  connection: Connection,
  payload: Payload,
  callback: WriteCallback | undefined,
): false {
  connection.refusedBytes += sizeOf(payload);
  if (callback) nextTick(callback, notOpen(connection.readyState));
  return false;
}

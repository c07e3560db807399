// Pings and pongs: the application's, the heartbeat's, and our answers.

import { checkControlSize, Head, Opcode } from '../protocol/frame.js';
import { flush } from '../transport/output/queue.js';
import type { WriteCallback } from '../transport/output/write-callbacks.js';
import { guarded } from '../util/errors.js';
import { performance } from '../util/real-timers.js';
import type { Connection } from './connection.js';
import { countLimitOf } from './options.js';
import { writeFrame } from './outbound/frame-writer.js';
import { isInMemory, type Payload, sizeOf } from './outbound/payload.js';
import { admit, drop } from './outbound/slow-consumer.js';
import { refuse, senderOf } from './outbound/write.js';
import { PendingPings } from './pending-pings.js';
import { ReadyState } from './ready-state.js';
import { Status } from './status.js';

const HEARTBEAT_PREFIX = 'fleetws:';

/** Pongs beyond `maxPendingAutoPongs` that may wait as long as the delay is our own. */
const MAX_DELAYED_PONGS = 4096;

export function sendControl(
  connection: Connection,
  opcode: Opcode,
  payload: Payload,
  masked: boolean,
  callback?: WriteCallback,
): void {
  if (connection.readyState !== ReadyState.Open) {
    refuse(connection, payload, callback);
    return;
  }
  checkControlSize(sizeOf(payload));
  // Automatic pongs have a limit of their own, so a ping during a long download costs nothing.
  if (!connection.has(Status.AnsweringPing) && !admit(connection, false))
    drop(connection, callback);
  else write(connection, opcode, payload, masked, callback);
}

export function sendHeartbeat(connection: Connection, opcode: Opcode, now: number): void {
  if (connection.readyState !== ReadyState.Open) return;
  // Behind a backlog, pongs would only pile up.
  if (opcode === Opcode.Pong && connection.bufferedAmount > 0) return;
  write(connection, opcode, `${HEARTBEAT_PREFIX}${now}`, !connection.isServer, undefined);
}

function write(
  connection: Connection,
  opcode: Opcode,
  payload: Payload,
  masked: boolean,
  callback: WriteCallback | undefined,
): void {
  if (opcode === Opcode.Ping && isInMemory(payload)) {
    connection.pings ??= new PendingPings(connection.roundTripTime);
    connection.pings.add(payload, performance.now());
  }
  writeControl(connection, opcode, payload, masked, callback);
}

/** Without admitting it, or timing a ping. */
export function writeControl(
  connection: Connection,
  opcode: Opcode,
  payload: Payload,
  masked: boolean,
  callback?: WriteCallback,
): void {
  if (connection.sender || !isInMemory(payload)) {
    senderOf(connection).sendControl(opcode, payload, masked, callback);
  } else {
    writeFrame(connection, Head.Final | opcode, payload, masked, callback);
  }
}

export function onPing(connection: Connection, data: Buffer): void {
  const { events } = connection;
  if (connection.options.autoPong && connection.readyState === ReadyState.Open) {
    if (admitPong(connection)) {
      connection.set(Status.AnsweringPing);
      guarded(() => events.pong(data, !connection.isServer, () => connection.pendingPongs--));
      connection.set(Status.AnsweringPing, false);
    } else {
      guarded(() => events.terminate());
    }
  }
  connection.emit('ping', data);
}

function admitPong(connection: Connection): boolean {
  const excess =
    ++connection.pendingPongs - countLimitOf(connection.options, 'maxPendingAutoPongs');
  // Only a write shows whether the peer keeps up.
  if (excess === 1) flush(connection);
  return excess <= 0 || (excess <= MAX_DELAYED_PONGS && !connection.waitsForPeer);
}

export function onPong(connection: Connection, data: Buffer): void {
  if (connection.latest?.onPong(data.toString('latin1'))) return;
  const roundTrip = connection.pings?.answer(data, performance.now());
  if (connection.pings?.isEmpty) connection.pings = undefined;
  if (roundTrip !== undefined) {
    connection.roundTripTime = roundTrip;
    connection.host.onRoundTrip(roundTrip);
  }
  const isOurs = connection.host.heartbeat && data.toString('latin1').startsWith(HEARTBEAT_PREFIX);
  if (!isOurs) connection.emit('pong', data);
}

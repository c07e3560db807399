import { CloseCode } from '../../protocol/close.js';
import { closeOutput } from '../../transport/output/queue.js';
import type { WriteCallback } from '../../transport/output/write-callbacks.js';
import { withCode } from '../../util/errors.js';
import { nextTick, setImmediate } from '../../util/real-timers.js';
import { close, emitError, terminate } from '../close.js';
import type { Connection } from '../connection.js';
import type { SlowConsumerAction } from '../options.js';

/** Queued bytes from which `send` asks the application to wait for `drain`. */
const HIGH_WATER_MARK = 64 * 1024;

/** About what a kernel takes for a peer at once. TLS may keep us from offering it that. */
const KERNEL_BUFFER = 4 * 1024 * 1024;

let announcing = false;

/** `emit` must not throw. It is never run at once: a listener that sends would upset a broadcast. */
function announce(emit: () => void): void {
  announcing = true;
  emit();
  announcing = false;
}

/** The drops that have yet to be announced. A turn may have millions, so they are only counted. */
const drops = new Map<Connection, number>();

function announceDrop(connection: Connection): void {
  // What a listener sends to the slow peer is dropped too, which must not call it again for ever.
  if (announcing) return;
  const earlier = drops.get(connection) ?? 0;
  drops.set(connection, earlier + 1);
  if (earlier > 0) return;
  setImmediate(announce, () => {
    for (let left = drops.get(connection) ?? 0; left > 0; left--) {
      emitSlowConsumer(connection, 'drop');
    }
    drops.delete(connection);
  });
}

export function queuedMemory({ blockedBytes, sender }: Connection): number {
  return blockedBytes + (sender?.heldMemory ?? 0);
}

export function belowHighWater(connection: Connection): boolean {
  const limit = connection.options.maxBufferedAmount || HIGH_WATER_MARK;
  return queuedMemory(connection) < Math.min(limit, HIGH_WATER_MARK);
}

/** Applies `slowConsumer` if too much is queued, and says whether a frame may be sent. */
export function admit(connection: Connection, midMessage: boolean): boolean {
  const { maxBufferedAmount: limit, slowConsumer = 'close' } = connection.options;
  // Half a message cannot be dropped, so it gets some room to finish and then ends the socket.
  const grace = midMessage && slowConsumer === 'drop' ? 2 : 1;
  if (!limit || queuedMemory(connection) < limit * grace) return true;
  const unoffered = connection.waitsForPeer ? 0 : Math.min(connection.blockedBytes, KERNEL_BUFFER);
  if (queuedMemory(connection) - unoffered < limit * grace) return true;
  refuseSlow(connection, midMessage ? 'close' : slowConsumer);
  return false;
}

/** A message is not sent, because too much is waiting. */
export function refuseSlow(connection: Connection, action: SlowConsumerAction): void {
  if (action === 'close') close(connection, CloseCode.PolicyViolation, 'Slow consumer');
  connection.host.counters.messagesDropped++;
  if (action === 'drop') announceDrop(connection);
  else nextTick(announce, () => emitSlowConsumer(connection, action));
}

/** For `maxSendMemory`. A close frame would wait behind the very memory that has to be freed. */
export function evict(connection: Connection): void {
  nextTick(announce, () => {
    const error = new Error('The socket held most of "maxSendMemory", and was dropped');
    emitSlowConsumer(connection, 'close');
    emitError(connection, withCode(error, 'FLEETWS_ERR_SEND_BUDGET'));
  });
  terminate(connection);
  // The close comes at the end of the turn, by when many more sockets may have filled the budget.
  nextTick(() => {
    closeOutput(connection, null);
    connection.sender?.discard();
    connection.latest?.discard();
  });
}

function emitSlowConsumer(connection: Connection, action: SlowConsumerAction): void {
  connection.emit('slowConsumer', action);
  connection.host.onSlowConsumer(connection, action);
}

/** Tells the sender of a frame that was not admitted. */
export function drop(connection: Connection, callback: WriteCallback | undefined): false {
  // The rest of a dropped message may find the queue empty, and `false` promises a `drain`.
  if (connection.bufferedAmount === 0) nextTick(() => connection.onDrain());
  if (callback) {
    const error = new Error('The message was not sent, because the peer reads too slowly');
    nextTick(callback, withCode(error, 'FLEETWS_ERR_SLOW_CONSUMER'));
  }
  return false;
}

import { Server } from 'fleetws';
import { KiB } from './data.mts';
import { turns } from './events.mts';
import { closeAfterTest } from './servers.mts';
import { upgradeWire } from './wire.mts';

export const INVALID_OPTION = 'FLEETWS_ERR_INVALID_OPTION';
export const ABORTED = 'FLEETWS_ERR_MESSAGE_ABORTED';

/** Sends until the kernel takes no more from `socket`, and returns the number of messages. */
export function fillKernel(socket) {
  let count = 0;
  for (; socket.bufferedAmount === 0; count++) socket.send(Buffer.alloc(256 * KiB));
  return count;
}

/** A server with one socket, whose peer has stopped reading with exactly 3 bytes outstanding. */
export async function startStalled(options = {}) {
  const server = closeAfterTest(new Server({ noServer: true, ...options }));
  const { socket, wire } = await upgradeWire(server);
  wire.stall();
  socket.send('.');
  do await turns();
  while (socket.bufferedAmount === 0);
  return { server, socket, wire };
}

/** Calls `write` up to `count` times, until the far end stops reading. Returns how often. */
export async function writeUntilHeldBack(write, isWaiting, count) {
  for (let sent = 1; sent <= count; sent++) {
    write();
    for (let patience = 50; isWaiting(); patience--) {
      if (patience === 0) return sent;
      await new Promise((resolve) => setTimeout(resolve, 2));
    }
  }
  return count;
}

export async function readAll(stream) {
  const chunks = await stream.toArray();
  return typeof chunks[0] === 'string' ? chunks.join('') : Buffer.concat(chunks);
}

export function codeOf(action) {
  try {
    action();
  } catch (error) {
    return error.code;
  }
  return 'no error';
}

import { once } from 'node:events';
import * as fleetws from 'fleetws';
import { expect } from 'vitest';
import * as ws from 'ws';
import { certificate } from '../support/certificate.mts';
import { MiB, noise } from '../support/data.mts';
import { turns } from '../support/events.mts';
import { addRawClient } from '../support/raw-peer.mts';
import { closeAfterTest, HOST, listen } from '../support/servers.mts';
import { createHttpServer, OVER_TLS, SCHEME } from '../support/tls.mts';

/** Tests that also run on `ws` show that what they expect is what `ws` does. */
export const LIBRARIES = { ws, fleetws };

export const PLACES = ['its own port', 'a host server'];

export const FORCED_IO = process.env.FLEETWS_IO;
export const NATIVE_IO = FORCED_IO !== 'stream';

/** Starts a server in one of `PLACES`. `host` is the HTTP server, if the test owns one. */
export async function startOn(place, options = {}, library = 'fleetws') {
  // `ws` has no TLS on a port of its own.
  const hosted = place === 'a host server' || (OVER_TLS && library === 'ws');
  const host = hosted ? createHttpServer() : undefined;
  const tls = OVER_TLS ? certificate() : undefined;
  const where = host ? { server: host } : { host: HOST, port: 0, tls };
  const server = closeAfterTest(new LIBRARIES[library].WebSocketServer({ ...where, ...options }));
  await (host ? listen(host) : once(server, 'listening'));
  const { port } = server.address();
  return { server, host, port, url: `${SCHEME}://${HOST}:${port}` };
}

export async function addRawClients(started, count, extensions = undefined) {
  const ends = [];
  while (ends.length < count) ends.push(await addRawClient(started, extensions));
  return ends;
}

/** Asserts that the server has `count` connections, all on the path that FLEETWS_IO forces. */
export function expectForcedPath(server, count) {
  expect(server.stats()).toMatchObject({
    transport: FORCED_IO,
    connections: count,
    nativeConnections: NATIVE_IO ? count : 0,
  });
}

export const FILLER = noise(MiB, 'filler');

/**
 * Stops the peer reading, and sends `FILLER` until the kernel takes no more. Resolves with the
 * number of messages that this took.
 */
export async function stall({ socket, peer }) {
  peer.tcp.pause();
  let count = 0;
  for (; socket.bufferedAmount < MiB; count++) {
    socket.send(FILLER, { compress: false });
    await turns();
  }
  return count;
}

/** Lets a stalled peer read again, and checks the `count` messages that stalled it. */
export async function unstall({ peer }, count) {
  peer.tcp.resume();
  for (const message of await peer.messages(count)) expect(FILLER.equals(message)).toBe(true);
}

/** Returns a function that gives integers below its argument, in a sequence fixed by `seed`. */
export function seededPicker(seed) {
  let draws = 0;
  return (bound) => noise(4, `${seed} ${draws++}`).readUInt32BE() % bound;
}

// What Node's TLS gives an application by buffering, and the native transport must give too.
import { once } from 'node:events';
import https from 'node:https';
import { Server } from 'fleetws';
import { expect, test, vi } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { digest, MiB, noise, range } from '../support/data.mts';
import { closed, turns } from '../support/events.mts';
import {
  closeAfterTest,
  connect,
  connectPair,
  HOST,
  listen,
  startPair,
  startServer,
} from '../support/servers.mts';
import { expectForcedPath } from './setups.mts';

async function startSecurePair() {
  const pair = await startPair({ tls: certificate() });
  await vi.waitFor(() => expectForcedPath(pair.server, 1));
  return pair;
}

test('a large buffer may be reused as soon as an idle socket has been given it', async () => {
  const { socket, client } = await startSecurePair();
  const payload = noise(12 * MiB);
  const expected = digest(payload);
  socket.send(payload);
  payload.fill(0);
  expect(digest((await once(client, 'message'))[0])).toBe(expected);
});

test('a buffer that is transferred while it waits ends its connection', async () => {
  const { socket, client } = await startSecurePair();
  client.pause();
  const [first, second] = range(2).map(() => Buffer.alloc(16 * MiB));
  socket.send(first);
  socket.send(second);
  client.once('message', () => structuredClone(second.buffer, { transfer: [second.buffer] }));
  client.on('message', () => socket.close()).resume();
  await closed(socket);
  expect(socket.readyState).toBe(socket.CLOSED);
});

test('a socket that is paused from the start pushes back', async () => {
  const { server, url } = await startServer({ tls: certificate() });
  server.on('connection', (socket, request) => {
    socket.pause();
    request.socket.resume();
  });
  const client = await connect(url);
  await turns(5);
  for (const _message of range(12)) client.send(Buffer.alloc(MiB));
  await turns(200);
  expect(server.stats().bytesReceived).toBeLessThan(MiB);
});

test('a time-out on the TCP socket under TLS gives the traffic back to Node', async () => {
  const host = https.createServer(certificate());
  const accepted = once(host, 'connection');
  const server = closeAfterTest(new Server({ server: host }));
  await connectPair({ server, url: `wss://${HOST}:${await listen(host)}` });
  await vi.waitFor(() => expectForcedPath(server, 1));
  (await accepted)[0].setTimeout(60_000);
  expect(server.stats().nativeConnections).toBe(0);
});

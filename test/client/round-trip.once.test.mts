import { expect, test, vi } from 'vitest';
import { startClient, startHost } from './harness.mts';

const DELAY = 40;

test.for([
  ['ping frames', {}],
  ['messages', { message: 'ping' }],
])('roundTripTime is that of the present connection, with %s', async ([, heartbeat]) => {
  const { url, visits } = await startHost({ autoPong: false });
  const { client, opens } = startClient(url, { heartbeat: { interval: 10, ...heartbeat } });
  const { socket } = await visits.next();
  socket.on('ping', (data) => setTimeout(() => socket.pong(data), DELAY));
  socket.on('message', () => setTimeout(() => socket.send('pong'), DELAY));
  await opens.next();
  expect(client.roundTripTime).toBe(undefined);
  await vi.waitUntil(() => client.roundTripTime, { timeout: 10_000, interval: 5 });
  expect(client.roundTripTime).toBeGreaterThan(DELAY / 2);

  socket.terminate();
  await opens.next();
  expect(client.roundTripTime).toBe(undefined);
});

test('a program that keeps its own roundTripTime gets to keep it', () => {
  const { client } = startClient('ws://127.0.0.1:1', { autoConnect: false });
  client.roundTripTime = 5;
  expect(client.roundTripTime).toBe(5);
});

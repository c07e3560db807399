import { createHook } from 'node:async_hooks';
import { Server } from 'fleetws';
import { expect, test } from 'vitest';
import { range } from '../support/data.mts';
import { closed, turns } from '../support/events.mts';
import { PING } from '../support/frames.mts';
import { addRawClient } from '../support/raw-peer.mts';
import { closeAfterTest, connectPair, startServer } from '../support/servers.mts';
import { upgradeWire } from '../support/wire.mts';

test('sockets cost no timer each', async () => {
  const server = closeAfterTest(new Server({ noServer: true, heartbeat: true }));
  let timers = 0;
  const hook = createHook({
    init(_id, type) {
      if (type === 'Timeout') timers++;
    },
  }).enable();
  await Promise.all(range(500).map(() => upgradeWire(server)));
  hook.disable();
  expect(server.clients.size).toBe(500);
  expect(timers).toBeLessThan(10);
});

test('sockets that connected together are not pinged together', async () => {
  const heartbeat = { interval: 600, timeout: 10_000 };
  const server = closeAfterTest(new Server({ noServer: true, heartbeat }));
  const ends = await Promise.all(range(200).map(() => upgradeWire(server)));
  const pingedCounts = new Set();
  while (!pingedCounts.has(ends.length)) {
    await turns();
    pingedCounts.add(ends.filter(({ wire }) => wire.writes.length > 0).length);
  }
  expect(pingedCounts.size).toBeGreaterThan(5);
  expect(new Set(ends.map(({ wire }) => wire.frames[0].opcode))).toEqual(new Set([PING]));
});

test.each([true, false])('ends only the dead, with clientTracking: %s', async (clientTracking) => {
  const started = await startServer({ clientTracking, heartbeat: { interval: 50, timeout: 150 } });
  const alive = await connectPair(started);
  for (const _round of range(2)) {
    const dead = await addRawClient(started);
    expect((await closed(dead.socket)).code).toBe(1006);
  }
  expect(alive.socket.readyState).toBe(alive.socket.OPEN);
  expect(alive.socket.roundTripTime).toBeGreaterThanOrEqual(0);
});

test('goes on after close(), so that a dead peer cannot keep the server open', async () => {
  const started = await startServer({ heartbeat: { interval: 50, timeout: 50 } });
  const { socket } = await addRawClient(started);
  const ended = closed(socket);
  await new Promise((resolve) => started.server.close(resolve));
  expect((await ended).code).toBe(1006);
});

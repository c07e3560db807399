import { Server } from 'fleetws';
import { expect, test } from 'vitest';
import { KiB, range } from '../support/data.mts';
import { collectEvents } from '../support/events.mts';
import { binary, continuation, pong, RSV1 } from '../support/frames.mts';
import { closeAfterTest } from '../support/servers.mts';
import { upgradeWire } from '../support/wire.mts';
import { DEFLATE, wire } from './abuse.mts';

/** Returns a function that adds a socket, and gives it `frames` in one read. */
function startBudget(maxReceiveMemory) {
  const options = { noServer: true, perMessageDeflate: true, maxReceiveMemory };
  const server = closeAfterTest(new Server(options));
  return async (...frames) => {
    const { socket, wire: stream } = await upgradeWire(server, DEFLATE);
    const events = collectEvents(socket);
    stream.push(wire(...frames));
    return events;
  };
}

test('reads that wait behind an inflater count', async () => {
  const add = startBudget(700 * KiB);
  const emptyBlock = Buffer.from([0, 0, 0, 255, 255]);
  const begin = (count) =>
    add(
      binary(emptyBlock, { rsv: RSV1, fin: false }),
      ...range(count).map(() => continuation(emptyBlock, { fin: false })),
      pong('read'),
    );
  const modest = await begin(1);
  expect(await modest.next()).toEqual(['pong', 'read']);
  const greedy = await begin(16_000);
  expect(await greedy.next()).toEqual(['error', 'FLEETWS_ERR_RECEIVE_BUDGET']);
  expect(modest.items).toEqual([]);
});

test('64 KiB in fragments pass a full budget', async () => {
  const add = startBudget(1);
  const lone = await add(binary(Buffer.alloc(70 * KiB), { fin: false }), pong('read'));
  await lone.next();
  const parts = [40, 24].map((size) => Buffer.alloc(size * KiB));
  const small = await add(
    binary(parts[0], { fin: false }),
    continuation(parts[1], { fin: false }),
    continuation(),
  );
  expect((await small.next())[1]).toHaveLength(64 * KiB);
  expect(lone.items).toEqual([]);
});

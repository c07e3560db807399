import { expect, test } from 'vitest';
import { MiB } from '../support/data.mts';
import { DEFLATE, endlessFragments, pingFlood, unreadMessages } from './abuse.mts';
import { startCappedServer } from './capped-server.mts';

test.each([
  ['empty', 10, ''],
  ['one-byte', 10, 'a'],
  ['compressed empty', 10, '', DEFLATE],
])('endless %s fragments end their own connections', async (_, count, payload, extensions) => {
  const server = await startCappedServer();
  const codes = await endlessFragments(server.port, count, payload, extensions);
  expect(new Set(codes)).toEqual(new Set([1008]));
  const endings = await server.expectUnharmed({ peak: 128 * MiB, held: 8 * MiB });
  expect(endings).toEqual({ WS_ERR_TOO_MANY_BUFFERED_PARTS: count });
});

test('peers that flood with pings are dropped, whether they read or not', async () => {
  const server = await startCappedServer();
  const dropped = await Promise.all([
    pingFlood(server.port, 5, '', true),
    pingFlood(server.port, 5, '', false),
    pingFlood(server.port, 5, Buffer.alloc(125), false),
  ]);
  expect(dropped.flat()).not.toContain(false);
  expect(await server.expectUnharmed({ peak: 128 * MiB, held: 8 * MiB })).toEqual({});
});

test('tiny messages that are never read hold maxBufferedAmount, and little more', async () => {
  const server = await startCappedServer();
  await unreadMessages(server.port, 1);
  await server.until(({ endings }) => endings.slowConsumer === 1);
  const endings = await server.expectUnharmed({ peak: 160 * MiB, held: 68 * MiB });
  expect(endings).toEqual({ slowConsumer: 1 });
});

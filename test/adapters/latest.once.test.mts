// The option `latest` between servers.
import { clusterAdapter } from 'fleetws/cluster';
import { redisAdapter } from 'fleetws/redis';
import { Redis } from 'ioredis';
import { beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { range } from '../support/data.mts';
import { expectOnlyNewest } from './latest.mts';
import { startNode, untilHeard } from './nodes.mts';
import { requireRedis, startRedis } from './redis-server.mts';

const DROPPED = 'FLEETWS_ERR_ADAPTER_DROPPED';
const LONGEST = 'k'.repeat(256);

const codesOf = ({ errors }) => errors.items.map(({ code }) => code);

describe.each(['cluster', 'redis'])('the %s adapter', (kind) => {
  test.for([
    ['a room', 'x'],
    ['several rooms', ['x', 'y']],
    ['a broadcast', undefined],
  ])('carries the keys of %s', async ([, rooms], context) => {
    if (kind === 'redis') requireRedis(context);
    const redis = kind === 'redis' && (await startRedis());
    const start = () => startNode(redis ? redisAdapter({ url: redis.url }) : clusterAdapter());
    await expectOnlyNewest(await start(), await start(), rooms);
  });
});

test('maxQueuedBytes counts the key, and never parts it from its message', async () => {
  // Each takes a little over 1,500 bytes, so the third announcement is what fills the queue.
  const a = await startNode(clusterAdapter({ maxQueuedBytes: 4000 }));
  const b = await startNode(clusterAdapter());
  const { messages } = await b.member();
  for (const index of range(10)) a.server.broadcast(index, { latest: `${index}`.padEnd(256) });
  expect(await messages.take(3)).toEqual(['0', '1', '2']);
  a.server.broadcast('later');
  expect(await messages.next()).toBe('later');
  expect(codesOf(a)).toEqual([DROPPED]);
});

describe('on Redis', () => {
  beforeEach(requireRedis);

  async function startTwo(options = {}) {
    const { url } = await startRedis();
    const [a, b] = await Promise.all(
      [0, 1].map(() => startNode(redisAdapter({ url, ...options }))),
    );
    const { messages } = await b.member();
    await untilHeard(a, b);
    const client = new Redis(url);
    onTestFinished(() => client.disconnect());
    return { a, b, messages, client };
  }

  function envelope(origin, sequence, flags, rooms, data) {
    const header = Buffer.alloc(21);
    header.set([0xf1, 1, flags]);
    header.writeUInt32BE(origin, 7);
    header.writeUIntBE(sequence, 11, 6);
    header.writeUInt32BE(rooms.length, 17);
    return Buffer.concat([header, Buffer.from(rooms), Buffer.from(data)]);
  }
  const announcement = (origin, sequence, key = 'k\0') => envelope(origin, sequence, 5, '[]', key);
  const keyed = (origin, sequence, text) => envelope(origin, sequence, 8, '', text);
  const ordinary = (origin, sequence, text) => envelope(origin, sequence, 0, '', text);
  const ALL = 'fleetws:default:all';
  const inject = (client, envelopes) =>
    client.pipeline(envelopes.map((bytes) => ['publish', ALL, bytes])).exec();

  test('only a message with a key has an announcement or a new flag', async () => {
    const { a, client } = await startTwo();
    const seen = [];
    client.on('messageBuffer', (_channel, bytes) => seen.push(bytes.fill(0, 3, 11)));
    await client.subscribe(ALL);
    a.server.broadcast('one', { compress: false, latest: 'k' });
    a.server.broadcast('two', { compress: false });
    await expect.poll(() => seen.length, { interval: 5 }).toBe(3);
    const at = seen[0].readUIntBE(11, 6);
    expect(seen).toEqual([
      announcement(0, at),
      keyed(0, at + 1, 'one'),
      ordinary(0, at + 2, 'two'),
    ]);
  });

  test('maxMessageBytes counts the key', async () => {
    const { a, messages } = await startTwo({ maxMessageBytes: 1000 });
    const fitting = 'x'.repeat(1000 - 23 - 2 * LONGEST.length);
    for (const text of [`${fitting}x`, fitting]) a.server.broadcast(text, { latest: LONGEST });
    expect(await messages.next()).toBe(fitting);
    expect(codesOf(a)).toEqual([DROPPED]);
  });

  test('a key serves only the next message of its publisher', async () => {
    const { b, messages, client } = await startTwo();
    await inject(client, [
      announcement(1, 1),
      keyed(2, 2, 'of another publisher'),
      keyed(1, 4, 'after a loss'),
      announcement(1, 5),
      ordinary(1, 7, 'first'),
      announcement(1, 8),
      announcement(2, 3),
      keyed(1, 9, 'second'),
      keyed(2, 4, 'third'),
    ]);
    expect(await messages.take(3)).toEqual(['first', 'second', 'third']);
    expect(codesOf(b)).toEqual([]);
  });

  test('malformed keys are reported and ignored', async () => {
    const { b, messages, client } = await startTwo();
    await inject(client, [
      announcement(1, 1, Buffer.alloc(514)),
      keyed(1, 2, 'too long'),
      announcement(1, 3, 'odd'),
      keyed(1, 4, 'half a character'),
      envelope(1, 5, 5, '', 'k\0'),
      keyed(1, 6, 'not for nobody'),
      ordinary(1, 7, 'end'),
    ]);
    expect(await messages.next()).toBe('end');
    expect(codesOf(b)).toEqual(['FLEETWS_ERR_ADAPTER_MALFORMED']);
  });

  test('no more than 4,096 keys wait for their messages', async () => {
    const { messages, client } = await startTwo();
    const announcements = range(4097).map((origin) => announcement(origin, 1));
    await inject(client, [...announcements, keyed(0, 2, 'forgotten'), keyed(1, 2, 'kept')]);
    expect(await messages.next()).toBe('kept');
  });
});

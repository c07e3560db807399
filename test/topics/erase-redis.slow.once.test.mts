import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { redisAdapter } from 'fleetws/redis';
import { beforeEach, expect, test } from 'vitest';
import { requireRedis, startRedis } from '../adapters/redis-server.mts';
import { startCluster } from '../adapters/redis-sets.mts';
import { startStallingProxy } from '../adapters/stalling-proxy.mts';
import { range } from '../support/data.mts';
import { enter, STORES, startNode } from './harness.mts';

const KEY = 'fleetws:default:topic:{["","/","room","x"]}';
const dataOf = (entries) => entries.map(({ data }) => data);

beforeEach(requireRedis);

test('a dump has no trace of it, even if the history had dropped it, and the log still expires', async (context) => {
  const [a, , redis] = await STORES.redis(context, { topic: { history: { size: 3 } } });
  await redis.call('config', 'set', 'rdbcompression', 'no');
  async function dump() {
    await redis.call('save');
    return readFileSync(join(redis.directory, 'dump.rdb'), 'latin1').match(/secret \d/g);
  }
  const positions = await a.publishAll(
    'x',
    [0, 1, 2, 3].map((index) => `secret ${index}`),
  );
  expect(await dump()).toHaveLength(4);
  for (const index of [0, 2]) await a.rooms.erase('x', positions[index]);
  expect(await dump()).toEqual(['secret 1', 'secret 3']);
  expect(await redis.call('pttl', `${KEY}:log`)).toBeGreaterThan(290_000);
});

test('to erase a message again rewrites nothing', async (context) => {
  const [a, , redis] = await STORES.redis(context);
  const [position] = await a.publishAll('x', range(3));
  await a.rooms.erase('x', position);
  await redis.call('config', 'resetstat');
  for (const each of [position, '2-another', '9-later']) await a.rooms.erase('x', each);
  expect(await redis.call('info', 'commandstats')).not.toContain('xadd');
});

test('a full Redis erases', async (context) => {
  const [a, , redis] = await STORES.redis(context);
  const positions = await a.publishAll('x', range(3));
  await redis.call('config', 'set', 'maxmemory', 1);
  await a.rooms.erase('x', positions[1]);
  expect(dataOf(await a.rooms.history('x'))).toEqual([0, 2]);
});

test('a server that hears of nothing gives it to no newcomer, and its members no gap', async () => {
  const redis = await startRedis();
  const proxy = await startStallingProxy(redis);
  const direct = await startNode({ adapter: redisAdapter({ url: redis.url }) });
  const behind = await startNode({ adapter: redisAdapter({ url: proxy.url }) });
  const [cached] = await direct.publishAll('x', ['cached', 'kept']);
  const member = await enter(behind.dial(), 'x', { last: 2 });

  const held = proxy.holdFrom('unheard');
  const [unheard] = await direct.publishAll('x', ['unheard', 'after']);
  const { release } = await held;
  for (const position of [cached, unheard]) await direct.rooms.erase('x', position);
  const newcomer = await enter(behind.dial(), 'x', { last: 9 });
  release();
  await direct.rooms.publish('x', 'end');
  expect(await newcomer.seen.take(3)).toEqual(['kept', 'after', 'end']);
  expect(await member.seen.take(4)).toEqual(['cached', 'kept', 'after', 'end']);
  expect((await enter(behind.dial(), 'x', { last: 9 })).seen.items).toEqual([
    'kept',
    'after',
    'end',
  ]);
});

test('an erasure of all that arrives late spares what was published after it', async () => {
  const redis = await startRedis();
  const proxy = await startStallingProxy(redis);
  const { rooms } = await startNode({ adapter: redisAdapter({ url: proxy.url, timeout: 300 }) });
  await rooms.erase('x');
  await rooms.publish('x', 'old');
  const held = proxy.holdFrom(':absent');
  await rooms.erase('x');
  await rooms.publish('x', 'new');
  const { release, to } = await held;
  const answered = new Promise((resolve) => to.once('data', resolve));
  release();
  await answered;
  expect(dataOf(await rooms.history('x'))).toEqual(['new']);
});

test('an erasure while the slot moves waits, and loses nothing', async () => {
  const { nodes, client, nameOn, move } = await startCluster();
  const channelOf = (id) => KEY.replace('"x"', `"${id}"`);
  const id = await nameOn(0, 'x', channelOf);
  const { rooms } = await startNode({ adapter: redisAdapter({ client: client() }) });
  const positions = await Promise.all(range(4).map((data) => rooms.publish(id, data)));
  const slot = await nodes[0].call('cluster', 'keyslot', channelOf(id));
  await nodes[0].call('cluster', 'setslot', slot, 'migrating', nodes[1].id);
  const erased = rooms.erase(id, positions[1]);
  while (!/TRYAGAIN|ASK/.test(await nodes[0].call('info', 'errorstats')));
  await move(channelOf(id), nodes[0], nodes[1]);
  await erased;
  expect(dataOf(await rooms.history(id))).toEqual([0, 2, 3]);
});

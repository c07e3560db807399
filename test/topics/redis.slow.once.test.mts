import { redisAdapter } from 'fleetws/redis';
import { beforeEach, expect, test, vi } from 'vitest';
import { requireRedis, startRedis } from '../adapters/redis-server.mts';
import { startStallingProxy } from '../adapters/stalling-proxy.mts';
import { KiB, MiB, range } from '../support/data.mts';
import { HOST } from '../support/servers.mts';
import { enter, GAP, STORES, startNode, untilListed, watch } from './harness.mts';

const KEY = 'fleetws:default:topic:{["","/","room","x"]}';

beforeEach(requireRedis);

async function startBehindProxy(options = {}, timeout = undefined) {
  const redis = await startRedis();
  const proxy = await startStallingProxy(redis);
  const direct = await startNode({ ...options, adapter: redisAdapter({ url: redis.url }) });
  const behind = await startNode({
    ...options,
    adapter: redisAdapter({ url: proxy.url, timeout }),
  });
  return { redis, proxy, direct, behind };
}

test('a server that missed the last message repairs that, after the removals that it missed', async () => {
  const { proxy, direct, behind } = await startBehindProxy();
  const [ada, bob] = [await enter(behind.dial('ada'), 'x'), await enter(behind.dial('bob'), 'x')];
  const held = proxy.holdFrom('"user":"bob"');
  await direct.rooms.remove('x', 'bob');
  const { release } = await held;
  await direct.rooms.publish('x', 'last');
  expect(await ada.seen.next()).toBe('last');
  expect(await bob.closes.next()).toMatchObject({ code: 'FLEETWS_ERR_RPC_REMOVED' });
  // The subscriber is still stalled, so a poll has found them.
  expect([...behind.adapterErrors.items, ...bob.seen.items]).toEqual([]);
  release();
  await direct.rooms.publish('x', 'next');
  expect(await ada.seen.next()).toBe('next');
});

test('messages that are published together go to Redis in one script', async () => {
  const redis = await startRedis();
  const node = await startNode({ adapter: redisAdapter({ url: redis.url }) });
  const positions = await Promise.all(range(3).map((n) => node.rooms.publish('x', n)));
  // Each run of the script has a tag of its own.
  const tags = positions.map((position) => /^\d+-(.+)_\d+$/.exec(position)[1]);
  expect(new Set(tags).size).toBe(1);
});

test('a flush gives a gap, though the same offsets are used again, and presence is entered anew', async (context) => {
  const [a, b, redis] = await STORES.redis(context, { topic: { presence: () => 0 } });
  const [present, away] = [await enter(a.dial('ada'), 'x'), await enter(b.dial(), 'x')];
  await enter(b.dial('bob'), 'x');
  await a.publishAll('x', ['old 1', 'old 2']);
  await Promise.all([
    present.seen.take(2),
    away.seen.take(2),
    untilListed(present, ['ada', 'bob']),
  ]);
  away.client.close();
  await redis.call('flushall');
  await b.publishAll('x', ['new 1', 'new 2', 'new 3']);
  expect(await present.seen.next()).toBe(GAP);
  away.client.connect();
  expect(await away.seen.next()).toBe(GAP);
  await vi.waitFor(async () => expect(await a.rooms.members('x')).toHaveLength(2), 10_000);
  expect(present.lists.items).toEqual([]);
});

test('a failover that rolls back gives a gap, and `last` still finds what is left', async () => {
  const [primary, replica] = [
    await startRedis('--repl-diskless-sync-delay', '0'),
    await startRedis(),
  ];
  const old = await startNode({ adapter: redisAdapter({ url: primary.url }) });
  const [kept] = await old.publishAll('x', ['kept']);
  await replica.call('replicaof', HOST, primary.port);
  await vi.waitFor(async () => expect(await replica.call('exists', `${KEY}:log`)).toBe(1), 10_000);
  await replica.call('replicaof', 'no', 'one');
  const [lost] = await old.publishAll('x', ['lost']);

  const next = await startNode({ adapter: redisAdapter({ url: replica.url }) });
  const [other] = await next.publishAll('x', ['other', 'more']);
  expect(other).not.toBe(lost);
  for (const since of [kept, lost])
    expect((await enter(next.dial(), 'x', { since })).seen.items).toEqual([GAP]);
  expect((await enter(next.dial(), 'x', { last: 9 })).seen.items).toEqual([
    'kept',
    'other',
    'more',
  ]);
});

test('a publish whose reply is lost is repeated only with a key', async () => {
  const { proxy, direct, behind } = await startBehindProxy({}, 300);
  const { seen } = await enter(direct.dial(), 'x');
  await behind.rooms.publish('x', 'first');
  proxy.holdFrom('\r\n2-');
  await behind.rooms.publish('x', 'keyed', { key: 'k' });
  proxy.holdFrom('\r\n3-');
  await expect(behind.rooms.publish('x', 'plain')).rejects.toMatchObject({
    code: 'FLEETWS_ERR_ADAPTER_UNAVAILABLE',
  });
  await behind.rooms.publish('x', 'end');
  expect(await seen.take(4)).toEqual(['first', 'keyed', 'plain', 'end']);
});

test('a crowd that resumes shares its reads', async (context) => {
  const [a, b, redis] = await STORES.redis(context);
  const positions = await a.publishAll('x', range(400));
  await redis.call('config', 'resetstat');
  const members = await Promise.all(
    range(200).map((index) => enter(b.dial(), 'x', { since: positions[398 - index] })),
  );
  expect(members.map(({ seen }) => seen.items.length)).toEqual(
    range(200).map((index) => index + 1),
  );
  const [, reads] = /xrange:calls=(\d+)/.exec(await redis.call('info', 'commandstats'));
  // A page takes one or two.
  expect(Number(reads)).toBeLessThan(7);
});

test('every key expires and has one hash tag, and a topic that is left is unsubscribed', async (context) => {
  const [a, , redis] = await STORES.redis(context, {
    topic: { presence: () => 0, history: { ttl: 5000 } },
  });
  const { client, topic } = await enter(a.dial('ada'), 'x');
  await client.call('say', ['x', 1], { retry: true });
  const names = ['head', 'key-order', 'keys', 'leases', 'log', 'members', 'presence'];
  const keys = [
    ...names.map((name) => `${KEY}:${name}`),
    ...['leases', 'members', 'presence'].map((name) => `fleetws:default:topic:{[]}:${name}`),
  ];
  expect((await redis.call('keys', '*')).sort()).toEqual(keys);
  for (const key of keys) {
    expect(await redis.call('pttl', key)).toSatisfy((ttl) => ttl > 0 && ttl <= 105_000);
  }
  topic.leave();
  await vi.waitFor(async () => {
    expect(await redis.call('pubsub', 'numsub', KEY)).toEqual([KEY, 0]);
    expect(await redis.call('keys', '*room*')).toHaveLength(4);
  }, 5000);
});

test('the permissions that the docs name are enough', async () => {
  const commands =
    'publish subscribe unsubscribe multi exec ping eval evalsha info time exists del pexpire pttl hget hmget hgetall hkeys hset hdel rpush lpop lindex llen xadd xdel xlen xrange';
  const rules = [
    'on',
    '>secret',
    '~fleetws:default:*',
    '&fleetws:default:*',
    ...commands.split(' ').map((name) => `+${name}`),
  ];
  const redis = await startRedis();
  await redis.call('acl', 'setuser', 'chat', ...rules);
  const adapter = redisAdapter({ url: redis.url.replace('//', '//chat:secret@') });
  const node = await startNode({ adapter, topic: { presence: () => 0, history: { size: 1 } } });
  await node.publishAll('x', [1, 2]);
  const { client, seen } = await enter(node.dial('ada'), 'x', { last: 1 });
  await client.call('say', ['x', 3], { retry: true });
  expect(await seen.take(2)).toEqual([2, 3]);
  await node.rooms.erase('x');
  await node.rooms.remove('x', 'ada');
  expect([await redis.call('acl', 'log'), node.adapterErrors.items]).toEqual([[], []]);
});

/** Format 1, as it was released. Never change this: later releases must go on reading it. */
async function storeFormat1(redis, format = '1') {
  const [, instance] = /master_replid:(\w+)/.exec(await redis.call('info', 'replication'));
  const time = Date.now();
  const entries = [`0-a 1-b_0 ${time} j{"text":"one"}`, `1-b_0 2-b_1 ${time} j"two"`];
  for (const [index, entry] of entries.entries())
    await redis.call('xadd', `${KEY}:log`, `${index + 1}-0`, 'entry', entry);
  const head = { format, instance, position: '2-b_1', time, bytes: entries.join('').length };
  await redis.call('hset', `${KEY}:head`, ...Object.entries(head).flat());
  const hashOfK = 'glTDKakoUPbVOd03b0gW7i';
  await redis.call('hset', `${KEY}:keys`, 'format', format, hashOfK, '2-b_1');
  await redis.call('rpush', `${KEY}:key-order`, `${time} ${hashOfK}`);
  await redis.call(
    'hset',
    `${KEY}:presence`,
    'format',
    format,
    'instance',
    instance,
    'epoch',
    'e',
    'version',
    1,
  );
  await redis.call('hset', `${KEY}:leases`, 'h', `${time + 15_000} r`);
  await redis.call('hset', `${KEY}:members`, 'h\t"ada"', '{"away":true}');
}

test('format 1 opens whole', async (context) => {
  const [a, , redis] = await STORES.redis(context, { topic: { presence: () => 0 } });
  await storeFormat1(redis);
  const { seen, topic } = await enter(a.dial(), 'x', { since: '0-a' });
  expect(topic.members).toEqual([{ user: 'ada', info: { away: true } }]);
  expect(await a.rooms.publish('x', 'again', { key: 'k' })).toBe('2-b_1');
  await a.rooms.publish('x', 'three');
  expect(await seen.take(3)).toEqual([{ text: 'one' }, 'two', 'three']);
});

test('a later format is refused and left as it is', async (context) => {
  const [a, , redis] = await STORES.redis(context);
  await storeFormat1(redis, '2');
  await expect(a.rooms.publish('x', 1)).rejects.toMatchObject({
    code: 'FLEETWS_ERR_ADAPTER_VERSION',
  });
  await expect(enter(a.dial(), 'x')).rejects.toMatchObject({ code: -32603 });
  expect(await redis.call('xlen', `${KEY}:log`)).toBe(2);
});

test('a full Redis refuses a publish to a topic that it has already, and gives no gap for that', async (context) => {
  const [a, b, redis] = await STORES.redis(context);
  const member = await enter(b.dial(), 'x');
  await a.rooms.publish('x', 'before');
  await redis.call('config', 'set', 'maxmemory', '1');
  await expect(a.rooms.publish('x', 'refused', { key: 'k' })).rejects.toMatchObject({
    code: 'FLEETWS_ERR_ADAPTER_UNAVAILABLE',
    message: expect.stringContaining('OOM'),
  });
  await redis.call('config', 'set', 'maxmemory', '0');
  await a.rooms.publish('x', 'after', { key: 'k' });
  expect(await member.seen.take(2)).toEqual(['before', 'after']);
});

test('a failover before a client joined with `last` is no gap for it when it resumes', async (context) => {
  const [a, b, redis] = await STORES.redis(context);
  await a.rooms.publish('x', 'old');
  await redis.call('hset', `${KEY}:head`, 'instance', 'a former primary');
  const { client, seen } = await enter(b.dial(), 'x', { last: 5 });
  client.close();
  await a.rooms.publish('x', 'new');
  client.connect();
  expect(await seen.take(2)).toEqual(['old', 'new']);
});

test('a new server finds a removal that it missed before Redis had first answered it', async () => {
  const redis = await startRedis();
  const proxy = await startStallingProxy(redis);
  const direct = await startNode({ adapter: redisAdapter({ url: redis.url }) });
  const firstRead = proxy.holdFrom('evalsha');
  const adapter = redisAdapter({ url: proxy.url });
  const behind = await startNode({ adapter, topic: { history: undefined } });
  const { release } = await firstRead;
  const bob = await enter(behind.dial('bob'), 'x');
  const unheard = proxy.holdFrom('"user":"bob"');
  await direct.rooms.remove('x', 'bob');
  await unheard;
  release();
  expect(await bob.closes.next()).toMatchObject({ code: 'FLEETWS_ERR_RPC_REMOVED' });
});

test('a replay that is larger than the cache reads the history about once, under traffic', async (context) => {
  const history = { size: 100_000, bytes: 64 * MiB };
  const [a, b, redis] = await STORES.redis(context, { topic: { history } });
  const large = range(640).map((index) => `${index}`.padEnd(64 * KiB));
  const since = await a.rooms.publish('x', large[0]);
  for (const data of large.slice(1)) await a.rooms.publish('x', data);
  await redis.call('config', 'resetstat');
  const { topic, seen } = watch(b.dial(), 'x', { since });
  for (const index of range(639)) {
    expect(Number(await seen.next())).toBe(index + 1);
    if (index < 5) await b.rooms.publish('x', 'live');
  }
  await topic.ready;
  expect(await seen.take(5)).toEqual(range(5).map(() => 'live'));
  const [, sent] = /total_net_output_bytes:(\d+)/.exec(await redis.call('info', 'stats'));
  expect(Number(sent)).toBeLessThan(50 * MiB);
});

test('as documented, a key that Redis has evicted publishes again', async (context) => {
  const [a, , redis] = await STORES.redis(context);
  const { seen } = await enter(a.dial(), 'x');
  await a.rooms.publish('x', 'twice', { key: 'k' });
  await redis.call('del', `${KEY}:keys`);
  await a.rooms.publish('x', 'twice', { key: 'k' });
  expect(await seen.take(2)).toEqual(['twice', 'twice']);
});

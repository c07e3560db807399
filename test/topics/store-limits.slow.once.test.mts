// What topics may take of their store's memory, and of their server's while the store is away.
import { randomUUID } from 'node:crypto';
import { clusterAdapter } from 'fleetws/cluster';
import { redisAdapter } from 'fleetws/redis';
import { describe, expect, test, vi } from 'vitest';
import { requireRedis, startRedis } from '../adapters/redis-server.mts';
import { PATIENTLY } from '../adapters/redis-sets.mts';
import { startStallingProxy } from '../adapters/stalling-proxy.mts';
import { dialRpc, limit } from '../rpc/harness.mts';
import { runScriptForJson, startScript } from '../support/child.mts';
import { KiB, MiB, range } from '../support/data.mts';
import { HOST } from '../support/servers.mts';
import { enter, GAP, STORES, startNode, untilListed } from './harness.mts';

const presence = () => 0;
const numbered = (count, size) => range(count).map((index) => `${index}`.padEnd(size));

async function statOf(redis, name) {
  return Number(new RegExp(`${name}[:=](\\d+)`).exec(await redis.call('info', 'all'))?.[1] ?? 0);
}

test('a server that wakes up behind on many topics takes little of Redis’s memory', async (context) => {
  requireRedis(context);
  const redis = await startRedis();
  const { child, lines } = startScript(`
    import { Server } from 'fleetws';
    import { redisAdapter } from 'fleetws/redis';
    import { RpcServer } from 'fleetws/rpc';
    const server = new Server(0, { host: '${HOST}', adapter: redisAdapter({ url: '${redis.url}' }) });
    server.on('adapterError', () => {}).on('listening', () => console.log(server.address().port));
    new RpcServer(server).topic('room', { authorize: () => true, history: {} });
  `);
  const url = `ws://${HOST}:${await lines.next()}`;
  const members = await Promise.all(range(24).map((id) => enter(dialRpc(url), `${id}`)));
  child.kill('SIGSTOP');
  await redis.call('client', 'kill', 'type', 'pubsub');
  const { publishAll } = await startNode({ adapter: redisAdapter({ url: redis.url }) });
  for (const id of range(24)) await publishAll(`${id}`, numbered(60, 50 * KiB));
  const stored = await statOf(redis, 'used_memory');

  child.kill('SIGCONT');
  for (const { seen } of members) expect((await seen.take(60)).map(Number)).toEqual(range(60));
  expect((await statOf(redis, 'used_memory_peak')) - stored).toBeLessThan(16 * MiB);
});

test('a worker that has missed several pages gets them all, in order', async () => {
  const name = randomUUID();
  const a = await startNode({ adapter: clusterAdapter({ name }) });
  const b = await startNode({ adapter: clusterAdapter({ name, maxQueuedBytes: 64 * KiB }) });
  const { seen } = await enter(b.dial(), 'x');
  await a.publishAll('x', numbered(70, 50 * KiB));
  expect((await seen.take(70)).map(Number)).toEqual(range(70));
  expect(await b.adapterErrors.next()).toMatchObject({ code: 'FLEETWS_ERR_ADAPTER_DROPPED' });
});

test.for(Object.keys(STORES))(
  '`history` gives several pages of the %s store',
  async (name, context) => {
    const [a, b] = await STORES[name](context);
    const sizes = [...range(30).map(() => 100 * KiB), 2 * MiB, ...range(300).map(() => 1), MiB, 1];
    const positions = await a.publishAll(
      'x',
      sizes.map((size, index) => `${index}`.padEnd(size, ' ')),
    );
    const read = async (options) =>
      (await b.rooms.history('x', options)).map(({ data }) => Number(data));
    expect(await read({ last: 1000 })).toEqual(range(333));
    expect(await read({ last: 320 })).toEqual(range(333).slice(13));
    expect(await read({ last: 25, before: positions[30] })).toEqual(range(30).slice(5));
    const { seen } = await enter(b.dial(), 'x', { since: positions[0] });
    expect(seen.items.map(Number)).toEqual(range(333).slice(1));
  },
);

describe('behind a proxy', () => {
  async function start(context, options) {
    requireRedis(context);
    const redis = await startRedis();
    const proxy = await startStallingProxy(redis);
    const on = ({ url }) => startNode({ ...options, adapter: redisAdapter({ url }) });
    const direct = await on(redis);
    await direct.rooms.remove('x', 'somebody, so that the log of removals exists');
    const firstRead = proxy.holdFrom('{[""]}:head');
    const behind = await on(proxy);
    (await firstRead).release();
    return { redis, proxy, direct, behind };
  }

  test.for([
    ['history', (rooms) => rooms.history('x', { last: 1000 }), 'xrevrange', 40],
    ['members', (rooms) => rooms.members('x'), 'hgetall', 1],
  ])(
    'a server that does not read has eight replies to `%s` waiting',
    async ([, ask, command, length], context) => {
      const topic = { presence: () => 'padding' };
      const { redis, proxy, direct, behind } = await start(context, { topic });
      await direct.publishAll(
        'x',
        numbered(40, 100 * KiB).map((text) => `${text}padding`),
      );
      const { topic: member } = await enter(direct.dial('ada'), 'x');
      await ask(behind.rooms);
      await redis.call('config', 'resetstat');
      const held = proxy.holdFrom('padding');
      const results = Promise.all(range(20).map(() => ask(behind.rooms)));
      const { release } = await held;
      // It follows them on their connection, so Redis has run all that were sent.
      behind.rooms.publish('x', 'marker').catch(() => {});
      await new Promise((resolve) => member.on('message', resolve));
      expect(await statOf(redis, 'total_net_output_bytes')).toBeLessThan(10 * MiB);
      // A snapshot takes two, and a renewal of the member's lease one.
      expect(await statOf(redis, `${command}:calls`)).toBeLessThan(8 * 2 + 8);
      release();
      for (const result of await results) expect(result.length).toBeGreaterThanOrEqual(length);
    },
  );

  test.for([
    ['several pages back', true, 4 * MiB],
    ['and stops at what it knows', false, 1.5 * MiB],
  ])('a server finds a removal that it missed, %s', async ([, isEarly, mostBytes], context) => {
    const { redis, proxy, direct, behind } = await start(context);
    const [ada, bob] = [await enter(behind.dial('ada'), 'x'), await enter(behind.dial('bob'), 'x')];
    const removeMany = () =>
      Promise.all(
        range(4000).map((user) => direct.rooms.remove('x'.repeat(256), `${user}`.padEnd(256))),
      );
    if (!isEarly) {
      await removeMany();
      await direct.rooms.remove('x', 'bob');
      await bob.closes.next();
    }
    const held = proxy.holdFrom('"user":"ada"');
    await direct.rooms.remove('x', 'ada');
    await held;
    if (isEarly) await removeMany();
    await direct.server.shutdown();
    await redis.call('config', 'resetstat');
    expect(await ada.closes.next()).toMatchObject({ code: 'FLEETWS_ERR_RPC_REMOVED' });
    expect(await statOf(redis, 'total_net_output_bytes')).toBeLessThan(mostBytes);
  });
});

describe('a full Redis', () => {
  /** The code of the error, if any. `join` would go on trying. */
  const joinOnce = (client, id) =>
    client.call('rpc.join', { kind: 'room', id, ref: 1 }).catch(({ code }) => code);

  async function start(context) {
    const [a, b, redis] = await STORES.redis(context, { topic: { presence } });
    const fill = (maxmemory = 1) => redis.call('config', 'set', 'maxmemory', maxmemory);
    return { a, b, redis, fill };
  }

  test.for([
    ['with presence', { presence, history: undefined }, []],
    ['with history', {}, []],
    ['with history, where there is no INFO', {}, ['--rename-command', 'info', '']],
  ])('refuses joins %s, and keeps no key of them', async ([, topic, settings], context) => {
    requireRedis(context);
    const redis = await startRedis('--maxmemory', 1, ...settings);
    const { dial } = await startNode({ topic, adapter: redisAdapter({ url: redis.url }) });
    const client = dial('ada');
    const codes = await Promise.all(range(100).map((id) => joinOnce(client, `${id}`)));
    expect(codes).toEqual(range(100).map(() => -32603));
    expect(await redis.call('dbsize')).toBe(0);
  });

  test('takes no new member, but lets the others stay and go', async (context) => {
    const { a, b, redis, fill } = await start(context);
    const [ada, bob] = [await enter(a.dial('ada'), 'x'), await enter(a.dial('bob'), 'x')];
    const watcher = await enter(b.dial(), 'x');
    const [leases] = await redis.call('keys', '*room*:leases');
    const endOfLease = async () => Number.parseInt((await redis.call('hvals', leases))[0], 10);
    const users = async () => (await b.rooms.members('x')).map(({ user }) => user).sort();
    await fill();

    await enter(a.dial('ada'), 'x');
    await enter(b.dial(), 'x', { last: 1 });
    for (const { dial } of [a, b]) expect(await joinOnce(dial('eve'), 'x')).toBe(-32603);
    expect(await users()).toEqual(['ada', 'bob']);
    expect(await redis.call('hlen', leases)).toBe(1);

    // Its server is still asking for the refused member meanwhile.
    const end = await endOfLease();
    bob.topic.leave();
    await vi.waitFor(async () => expect(await users()).toEqual(['ada']), PATIENTLY);
    expect(await endOfLease()).toBeGreaterThan(end);

    await fill(0);
    await enter(a.dial('eve'), 'x');
    await untilListed(watcher, ['ada', 'eve']);
    expect(ada.closes.items).toEqual([]);
  });

  test('renews a lease, and tells of a failover', async (context) => {
    const { a, redis, fill } = await start(context);
    const { seen } = await enter(a.dial('ada'), 'x');
    const [leases] = await redis.call('keys', '*room*:leases');
    const before = await redis.call('hvals', leases);
    for (const pattern of ['*:head', '*:presence']) {
      for (const key of await redis.call('keys', pattern))
        await redis.call('hset', key, 'instance', 'a former primary');
    }
    await fill();
    expect(await seen.next()).toBe(GAP);
    await vi.waitFor(
      async () => expect(await redis.call('hvals', leases)).not.toEqual(before),
      PATIENTLY,
    );
    expect(a.adapterErrors.items).toEqual([]);
  });
});

test.for([
  ['with history', { bytes: 64 * MiB }],
  ['without', undefined],
])(
  'a message that would make Redis drop its subscribers is refused, %s',
  async ([, history], context) => {
    const rpc = { maxMessageSize: 64 * MiB };
    const [a, b] = await STORES.redis(context, { rpc, topic: { history } });
    const { seen } = await enter(b.dial(undefined, { ...rpc, maxPayload: 64 * MiB }), 'x');
    for (const data of ['x'.repeat(33 * MiB), 'é'.repeat(14 * MiB)]) {
      await expect(a.rooms.publish('x', data)).rejects.toMatchObject(limit('maxMessageBytes'));
    }
    await a.rooms.publish('x', 'x'.repeat(27 * MiB - 3));
    expect((await seen.next()).length).toBe(27 * MiB - 3);
    expect([a.adapterErrors.items, b.adapterErrors.items]).toEqual([[], []]);
  },
);

test('a message that is too large for a cluster’s primary is refused', async (context) => {
  const options = { rpc: { maxMessageSize: 500 * MiB }, topic: { history: undefined } };
  const [{ rooms }] = await STORES.cluster(context, options);
  await expect(rooms.publish('x', 'x'.repeat(250 * MiB))).rejects.toMatchObject(
    limit('maxMessageBytes'),
  );
});

test.for(['down', 'stalled'])(
  '`maxQueuedBytes` holds in real memory while Redis is %s',
  async (state, context) => {
    requireRedis(context);
    const redis = await startRedis();
    if (state === 'down') await redis.kill();
    const maxQueuedBytes = 8 * MiB;
    const shares = await runScriptForJson(`
    import { setImmediate } from 'node:timers/promises';
    import { Server } from 'fleetws';
    import { redisAdapter } from 'fleetws/redis';
    import { RpcServer } from 'fleetws/rpc';
    const floods = {
      'tiny messages for a room': ({ server }) => server.publish('x', ''),
      'rooms with long names': ({ server }, count) => server.publish(('語' + count).padEnd(1000), ''),
      'tiny messages for a topic': ({ rooms }) => rooms.publish('x', 0),
      'many topics': ({ rooms }, count) => rooms.publish('' + count, 0, { key: 'k' }),
      'topics with long ids': ({ rooms }, count) => rooms.publish(('語' + count).padEnd(256), 0),
      'wide text': ({ rooms }, count) => rooms.publish('x', ('語' + count).padEnd(10_000)),
      'many objects': ({ rooms }) => rooms.publish('x', Array.from({ length: 3000 }, () => ({}))),
      'reads': ({ rooms }, count) => rooms.history('' + count),
    };
    const nodes = Object.keys(floods).map(() => {
      const adapter = redisAdapter({ url: '${redis.url}', maxQueuedBytes: ${maxQueuedBytes}, timeout: 60_000 });
      const server = new Server({ noServer: true, adapter }).on('adapterError', () => {});
      return { server, rooms: new RpcServer(server).topic('room', { authorize: () => true, history: {} }) };
    });
    if (${state === 'stalled'}) {
      await Promise.all(nodes.map(({ server }) => server.ready()));
      process.kill(${await (state === 'down' ? 0 : statOf(redis, 'process_id'))}, 'SIGSTOP');
    }
    async function memory() {
      for (let pass = 0; pass < 2; pass++) await setImmediate(gc());
      const { heapUsed, arrayBuffers } = process.memoryUsage();
      return heapUsed + arrayBuffers;
    }
    const shares = {};
    for (const [index, [name, flood]] of Object.entries(floods).entries()) {
      const before = await memory();
      let isFull = false;
      const onError = ({ code }) => { isFull ||= code === 'FLEETWS_ERR_ADAPTER_DROPPED'; };
      nodes[index].server.on('adapterError', onError);
      for (let count = 1; !isFull; count++) {
        flood(nodes[index], count)?.catch?.(onError);
        if (count % 100 === 0) await setImmediate();
      }
      shares[name] = ((await memory()) - before) / ${maxQueuedBytes};
    }
    console.log(JSON.stringify(shares));
    process.exit();
  `);
    const outliers = Object.entries(shares).filter(([, share]) => share < 0.5 || share > 1.25);
    expect(outliers).toEqual([]);
  },
);

test('`maxQueuedBytes` leaves room for the reads of all topics that have members', async (context) => {
  requireRedis(context);
  const redis = await startRedis();
  const adapter = redisAdapter({ url: redis.url, maxQueuedBytes: 16 * KiB });
  const { dial, rooms } = await startNode({ adapter, topic: { presence } });
  const client = dial();
  await client.call('echo', []);
  redis.signal('SIGSTOP');
  const members = range(50).map((id) => enter(client, `${id}`));
  await client.call('echo', []);
  redis.signal('SIGCONT');
  for (const { topic } of await Promise.all(members)) topic.leave();
  await vi.waitFor(async () => {
    await expect(Promise.all(range(10).map(() => rooms.history('x')))).rejects.toMatchObject({
      code: 'FLEETWS_ERR_ADAPTER_DROPPED',
    });
  }, PATIENTLY);
});

test('a topic does not keep its last message in the server’s memory', async (context) => {
  const [a] = await STORES.redis(context);
  const client = a.dial();
  const members = await Promise.all(range(20).map((id) => enter(client, `${id}`)));
  // Large strings lie outside the heap.
  function memory() {
    for (const _ of range(2)) gc();
    const { heapUsed, external } = process.memoryUsage();
    return heapUsed + external;
  }
  const before = memory();
  for (const [id, { seen }] of members.entries()) {
    await a.rooms.publish(`${id}`, 'x'.repeat(2 * MiB));
    await seen.next();
  }
  await vi.waitFor(() => expect(memory() - before).toBeLessThan(20 * MiB), 5000);
});

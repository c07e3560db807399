// `watch`, `has` and `refreshPresence`.
import { once } from 'node:events';
import { decode, encode } from '@msgpack/msgpack';
import { redisAdapter } from 'fleetws/redis';
import { describe, expect, test } from 'vitest';
import { requireRedis, startRedis } from '../adapters/redis-server.mts';
import { CLOSED, deferred, INVALID_OPTION, thrownBy } from '../rpc/harness.mts';
import { range } from '../support/data.mts';
import { Inbox } from '../support/events.mts';
import { enter, GAP, STORES, startNode, untilListed, watch } from './harness.mts';
import { acceptStatus, openTab, untilShown, WITH_STATUS } from './tabs.mts';

/** Lets the helpers for clients use `watch`. */
const inside = ({ rooms }) => ({ join: (_kind, id, options) => rooms.watch(id, options) });

describe.each(Object.entries(STORES))('with the %s store', (_name, start) => {
  test('`watch` gives the events of a join, and is not listed', async (context) => {
    const topic = { presence: () => null, history: { size: 4 } };
    const [a, b] = await start(context, { topic });
    const positions = await a.publishAll('x', range(6));
    await a.rooms.erase('x', positions[4]);
    const watcher = await enter(inside(b), 'x', { last: 2 });
    expect(watcher.seen.items.splice(0)).toEqual([3, 5]);
    expect((await enter(inside(b), 'x', { since: positions[0] })).seen.items).toEqual([GAP]);

    const ada = await enter(a.dial('ada'), 'x');
    await untilListed(watcher, ['ada']);
    expect(ada.topic.members).toEqual([{ user: 'ada', info: null }]);
    await a.rooms.publish('x', 'live', { history: false });
    const position = await a.rooms.publish('x', 6);
    expect([await watcher.seen.take(2), watcher.topic.position]).toEqual([['live', 6], position]);

    const other = await enter(inside(b), 'x');
    watcher.topic.leave();
    await a.rooms.publish('x', 7);
    expect([await other.seen.next(), watcher.seen.items]).toEqual([7, []]);
  });

  test('what a watcher publishes in answer comes behind its cause, for all', async (context) => {
    const [a, b] = await start(context);
    const bot = b.rooms.watch('x').on('message', (n) => n < 3 && b.rooms.publish('x', n + 1));
    await bot.ready;
    const { seen } = await enter(b.dial(), 'x');
    await a.rooms.publish('x', 0);
    expect(await seen.take(4)).toEqual(range(4));
  });

  test('`refreshPresence` shows the new info in all topics and on all servers', async (context) => {
    const [a, b] = await start(context, WITH_STATUS);
    for (const node of new Set([a, b])) acceptStatus(node);
    const ada = await openTab(a, 'ada', 'here');
    const [peer] = a.rpc.peers();
    await enter(ada.client, 'y');
    const watcher = await enter(b.dial(), 'x');
    peer.identity.status = 'away';
    peer.refreshPresence();
    await untilShown({ ada: 'away' }, [ada, watcher], [a, b]);
    expect(await b.rooms.members('y')).toEqual([{ user: 'ada', info: 'away' }]);

    peer.identity.status = 'x'.repeat(2000);
    expect(thrownBy(() => peer.refreshPresence())).toMatchObject(INVALID_OPTION);
  });

  test('`has` follows a join, a leave, a removal and the end of the connection', async (context) => {
    const [a, b] = await start(context);
    const client = b.dial('ada');
    const [peer] = await once(b.rpc, 'connection');
    const has = () => ['x', 'y', 'z', 5].filter((id) => b.rooms.has(id, peer));
    const [x, y] = [await enter(client, 'x'), await enter(client, 'y'), await enter(client, 'z')];
    expect(has()).toEqual(['x', 'y', 'z']);
    x.topic.leave();
    await a.rooms.remove('y', 'ada');
    await y.closes.next();
    await client.call('echo', []);
    expect(has()).toEqual(['z']);
    client.close();
    await once(b.rpc, 'disconnect');
    expect(has()).toEqual([]);
  });
});

test('`watch` reads a codec, reports a listener that throws, and ends with its namespace', async () => {
  const node = await startNode({ rpc: { codec: { encode, decode }, events: 'notifications' } });
  const { topic, seen } = await enter(inside(node), 'x');
  topic.once('message', () => Promise.reject(new Error('Oops')));
  await node.rooms.publish('x', new Date(5));
  expect([await seen.next(), (await node.faults.next()).message]).toEqual([new Date(5), 'Oops']);
  const late = node.rooms.watch('y');
  node.rpc.close();
  await expect(late.ready).rejects.toMatchObject(CLOSED);
  await node.rooms.publish('x', 1);
  await new Promise(setImmediate);
  expect(seen.items).toEqual([]);
});

test('`watch` outlasts a Redis that is down when it starts', async (context) => {
  requireRedis(context);
  const redis = await startRedis();
  await redis.kill();
  const node = await startNode({ adapter: redisAdapter({ url: redis.url, timeout: 100 }) });
  const { topic, seen } = watch(inside(node), 'x');
  await expect(node.rooms.history('x')).rejects.toThrow();
  await redis.start();
  await topic.ready;
  await node.rooms.publish('x', 1);
  expect(await seen.next()).toBe(1);
});

describe('`has` is false', () => {
  test('until `authorize` says yes, and while it is asked again', async () => {
    const asked = new Inbox();
    const authorize = () => new Promise((answer) => asked.push(answer));
    const node = await startNode({ topic: { authorize } });
    acceptStatus(node);
    const client = node.dial();
    await client.login({ id: 'ada' });
    const [peer] = node.rpc.peers();
    const { topic } = watch(client, 'x');
    const first = await asked.next();
    expect(node.rooms.has('x', peer)).toBe(false);
    first(true);
    await topic.ready;
    for (const id of ['ada', 'eve']) {
      await client.login({ id });
      expect(node.rooms.has('x', peer)).toBe(false);
      (await asked.next())(true);
    }
  });

  test('as soon as the identity has lost the right', async () => {
    const node = await startNode({
      topic: { authorize: (_id, { peer }) => !peer.identity.isBanned },
    });
    await enter(node.dial('ada'), 'x');
    const [peer] = node.rpc.peers();
    peer.identity = { id: 'ada', isBanned: true };
    expect(node.rooms.has('x', peer)).toBe(false);
  });

  test('for the same kind and id in another namespace, and throws for what is no peer', async () => {
    const node = await startNode();
    const elsewhere = node.rpc.of('/other').topic('room', { authorize: () => true });
    const { client, peer } = await node.join('/other');
    await enter(client, 'x');
    expect([elsewhere.has('x', peer), node.rooms.has('x', peer)]).toEqual([true, false]);
    expect(thrownBy(() => node.rooms.has('x', 'ada'))).toMatchObject(INVALID_OPTION);
  });
});

test('`has` holds for a call right behind the join, and with `ordered` for a slow `authorize` too', async () => {
  const slow = deferred();
  const node = await startNode({ topic: { authorize: (id) => id === 'quick' || slow.promise } });
  const check = ([id], { peer }) => node.rooms.has(id, peer);
  node.rpc.register('check', check);
  node.rpc.register('checkInOrder', check, { ordered: true });
  const { client } = await node.join();
  const [quick, inOrder, early] = client.batch(() => {
    for (const id of ['quick', 'slow']) client.join('room', id);
    return [
      ['check', 'quick'],
      ['checkInOrder', 'slow'],
      ['check', 'slow'],
    ].map(([name, id]) => client.call(name, [id]));
  });
  await client.call('echo', []);
  slow.resolve(true);
  expect(await Promise.all([quick, inOrder, early])).toEqual([true, true, false]);
});

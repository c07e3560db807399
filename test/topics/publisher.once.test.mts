import { randomUUID } from 'node:crypto';
import { clusterAdapter } from 'fleetws/cluster';
import { redisAdapter } from 'fleetws/redis';
import { createPublisher, RpcServer } from 'fleetws/rpc';
import { describe, expect, onTestFinished, test } from 'vitest';
import { requireRedis, startRedis } from '../adapters/redis-server.mts';
import { CLOSED, collect, hear, INVALID_OPTION, thrownBy, UNSUPPORTED } from '../rpc/harness.mts';
import { runScript } from '../support/child.mts';
import { range } from '../support/data.mts';
import { Inbox, nextEvent } from '../support/events.mts';
import { enter, startNode } from './harness.mts';

/** Each gives a function that makes adapters which reach each other. */
const BROKERS = {
  cluster() {
    const name = randomUUID();
    return () => clusterAdapter({ name });
  },
  async redis(context) {
    requireRedis(context);
    const { url } = await startRedis();
    return () => redisAdapter({ url });
  },
};

function open(options) {
  const publisher = createPublisher(options);
  onTestFinished(() => publisher.close());
  return publisher;
}

function collectMismatches() {
  const texts = new Inbox();
  const listener = ({ code, message }) =>
    code === 'FLEETWS_ERR_RPC_MISMATCH' && texts.push(message);
  process.on('warning', listener);
  onTestFinished(() => process.off('warning', listener));
  return texts;
}

describe.each(Object.entries(BROKERS))('through %s', (_name, startBroker) => {
  async function start(context, options = {}) {
    const adapter = await startBroker(context);
    const warnings = collectMismatches();
    const node = await startNode({ ...options, adapter: adapter() });
    const ada = await enter(node.dial('ada'), 'x');
    return { adapter, warnings, node, ada };
  }

  test('a publisher does all that a server does with topics and users', async (context) => {
    const { adapter, warnings, ada } = await start(context, { topic: { presence: () => 1 } });
    const publisher = open({ adapter: adapter() });
    const rooms = publisher.topic('room', { history: {} });
    const positions = await Promise.all(
      [1, 2, 2].map((n) => rooms.publish('x', n, { key: `${n}` })),
    );
    await rooms.publish('x', 'live', { history: false });
    expect(await ada.seen.take(3)).toEqual([1, 2, 'live']);
    await rooms.erase('x', positions[0]);
    expect(await rooms.history('x')).toEqual([{ data: 2, position: positions[1] }]);
    expect(await rooms.members('x')).toEqual([{ user: 'ada', info: 1 }]);
    expect(await collect(rooms.watch('x', { last: 5 }), 'message').next()).toBe(2);

    const direct = hear(ada.client, 'dm');
    for (const data of [{ text: 'hi' }, 'plain']) publisher.user('ada').notify('dm', data);
    expect(await direct.take(2)).toEqual([{ text: 'hi' }, 'plain']);
    await rooms.remove('x', 'ada');
    expect(await ada.closes.next()).toMatchObject({ code: 'FLEETWS_ERR_RPC_REMOVED' });
    await Promise.all([nextEvent(ada.client, 'close'), publisher.user('ada').disconnect()]);
    expect(warnings.items).toEqual([]);
  });

  test('it reaches a path and a namespace', async (context) => {
    const adapter = await startBroker(context);
    const node = await startNode({ adapter: adapter() });
    const rpc = new RpcServer(node.server, { path: '/api/' });
    const rooms = rpc.of('/games').topic('room', { authorize: () => true, history: {} });
    await rooms.history('x');
    const warnings = collectMismatches();
    const publisher = open({ adapter: adapter(), path: '/api' });
    await publisher.topic('room', { history: {}, namespace: '/games' }).publish('x', 1);
    expect([await rooms.history('x'), await node.rooms.history('x')]).toMatchObject([
      [{ data: 1 }],
      [],
    ]);
    expect(warnings.items).toEqual([]);
  });

  test('another path is a warning that names the right one', async (context) => {
    const { adapter, warnings } = await start(context);
    const publisher = open({ adapter: adapter(), path: '/rpc' });
    const rooms = publisher.topic('room', { history: {} });
    for (const data of range(3)) await rooms.publish('x', data);
    publisher.user('ada').notify('dm');
    expect(await warnings.take(2)).toEqual([
      expect.stringMatching(/topic "room" at the path "\/rpc".*One has it at the path "\/"/),
      expect.stringMatching(/"userId" at the path "\/rpc"/),
    ]);
  });

  test('a smaller history is a warning, and cuts nothing', async (context) => {
    const { adapter, warnings, node } = await start(context);
    await node.publishAll('x', range(5));
    const rooms = open({ adapter: adapter() }).topic('room', { history: { size: 2, ttl: 1 } });
    await rooms.watch('x').ready;
    await Promise.all([5, 6].map((data) => rooms.publish('x', data)));
    expect((await node.rooms.history('x')).map(({ data }) => data)).toEqual(range(7));
    expect(await warnings.next()).toMatch(/"size":2,.* here, and .*"size":1000,/);
  });

  test('a server that disagrees warns too', async (context) => {
    const { adapter, warnings } = await start(context);
    await startNode({ adapter: adapter(), topic: { history: undefined } });
    expect(await warnings.next()).toMatch(/"room" is none here, and .*"size":1000,/);
  });

  test('`close` passes on what was published, and refuses what follows', async (context) => {
    const { adapter, ada } = await start(context);
    const publisher = open({ adapter: adapter() });
    const rooms = publisher.topic('room', { history: {} });
    const published = Promise.all(range(300).map((data) => rooms.publish('x', data)));
    await Promise.all([publisher.close(), published]);
    expect(await ada.seen.take(300)).toEqual(range(300));
    await expect(rooms.publish('x', 0)).rejects.toMatchObject({
      code: 'FLEETWS_ERR_ADAPTER_UNAVAILABLE',
    });
    expect(thrownBy(() => publisher.user('ada').notify('dm'))).toMatchObject(CLOSED);
  });
});

test('a worker that publishes and closes ends by itself, without a word', async (context) => {
  requireRedis(context);
  const { url } = await startRedis();
  const ada = await enter((await startNode({ adapter: redisAdapter({ url }) })).dial('ada'), 'x');
  const direct = hear(ada.client, 'dm');
  const result = await runScript(`
    import { redisAdapter } from 'fleetws/redis';
    import { createPublisher } from 'fleetws/rpc';
    const publisher = createPublisher({ adapter: redisAdapter({ url: '${url}' }) });
    publisher.topic('room', { history: {} }).publish('x', 1);
    publisher.user('ada').notify('dm', [2]);
    await publisher.close();
  `);
  expect(result).toMatchObject({ code: 0, stderr: '' });
  expect([await ada.seen.next(), await direct.next()]).toEqual([1, [2]]);
});

test('wrong use fails with a code', () => {
  const adapter = clusterAdapter();
  for (const options of [undefined, {}, { adapter, path: 'x' }, { adapter, events: 'x' }]) {
    expect(thrownBy(() => createPublisher(options))).toMatchObject(INVALID_OPTION);
  }
  expect(thrownBy(() => createPublisher({ adapter: { open() {} } }))).toMatchObject(UNSUPPORTED);
  const publisher = open({ adapter });
  expect(thrownBy(() => publisher.topic('room', { history: { size: 0 } }))).toMatchObject(
    INVALID_OPTION,
  );
  publisher.topic('room');
  expect(thrownBy(() => publisher.topic('room')).code).toBe('FLEETWS_ERR_RPC_DUPLICATE');
});

import { once } from 'node:events';
import { expect, onTestFinished, test, vi } from 'vitest';
import { startProxy } from '../client/proxy.mts';
import { CLOSED, collect, dialRpc, never, request, TIMEOUT } from '../rpc/harness.mts';
import { KiB, range } from '../support/data.mts';
import { turns } from '../support/events.mts';
import { startServer } from '../support/servers.mts';
import { enter, GAP, startNode, watch } from './harness.mts';

test('the wire is as documented', async () => {
  const node = await startNode({ topic: { presence: () => ({ away: false }) } });
  const [first, second] = await node.publishAll('x', ['one', 'two']);
  const { ask, next, send } = await node.raw('/?user=ada');
  const event = (name, fields) => ({
    notification: `rpc.${name}`,
    params: { kind: 'room', id: 'x', ...fields },
  });
  const join = (fields) => request('rpc.join', { kind: 'room', id: 'x', ...fields }, 1);
  expect(await ask(join({ ref: 7, last: 1 }))).toEqual(
    event('joined', { ref: 7, position: first }),
  );
  expect(await next()).toEqual(event('message', { position: second, data: 'two' }));
  const present = [{ user: 'ada', info: { away: false } }];
  expect(await next()).toEqual(event('members', { complete: true, present }));
  expect(await next()).toEqual({ jsonrpc: '2.0', result: null, id: 1 });

  expect(await ask(join({ ref: 8, since: '1-lost' }))).toEqual(
    event('joined', { ref: 8, position: '1-lost' }),
  );
  expect(await next()).toEqual(event('gap', { ref: 8, position: second }));
  await next();
  await next();
  send(request('rpc.leave', { kind: 'room', id: 'x', ref: 7 }));
  await ask(request('echo', [], 2));
  await node.rooms.remove('x', 'ada');
  expect(await next()).toEqual(event('left', { ref: 8, reason: 'removed' }));
  await node.rpc.user('ada').disconnect();
  expect(await next()).toEqual({ notification: 'rpc.disconnect', params: {} });
});

test('after `leave` nothing is emitted, and joining again starts anew', async () => {
  const node = await startNode();
  const old = await enter(node.dial(), 'x');
  await node.rooms.publish('x', 1);
  old.topic.leave();
  const early = watch(old.client, 'x');
  early.topic.leave();
  const again = await enter(old.client, 'x', { last: 1 });
  await node.rooms.publish('x', 2);
  expect(await again.seen.take(2)).toEqual([1, 2]);
  await expect(early.topic.ready).rejects.toMatchObject(CLOSED);
  expect([...old.seen.items, ...old.closes.items, ...early.seen.items]).toEqual([]);
});

test("a member does not follow another join's `last` across a failover", async () => {
  // The failover comes behind position 3. A server tells only who resumes, and no newcomer.
  const { server, url } = await startServer();
  server.on('connection', (socket) =>
    socket.on('message', (text) => {
      const { params, id } = JSON.parse(text);
      const { ref, since, last } = params;
      const tell = (name, fields) => {
        const event = { kind: 'room', id: 'x', ...fields };
        socket.send(JSON.stringify({ notification: `rpc.${name}`, params: event }));
      };
      tell('joined', { ref, position: since ?? (last ? '2-old' : '3-old') });
      if (since) tell('gap', { ref, position: '4-new' });
      for (const position of last ? ['3-old', '4-new'] : [])
        tell('message', { position, data: position });
      socket.send(JSON.stringify({ jsonrpc: '2.0', result: null, id }));
    }),
  );
  const member = await enter(dialRpc(url), 'x');
  const newcomer = await enter(member.client, 'x', { last: 2 });
  expect(await member.seen.next()).toBe(GAP);
  expect(newcomer.seen.items).toEqual(['3-old', '4-new']);
});

test('a join that is cut off is finished by the next connection', async () => {
  let attempts = 0;
  const authorize = (_id, { peer }) => ++attempts > 2 || (peer.socket.terminate() ?? never());
  const node = await startNode({ topic: { authorize } });
  await node.publishAll('x', [1, 2]);
  expect((await enter(node.dial(), 'x', { last: 5 })).seen.items).toEqual([1, 2]);
});

test('a join fails when it is not answered, or the client is closed', async () => {
  const node = await startNode({ topic: { authorize: never } });
  await expect(enter(node.dial('', { timeout: 20 }), 'x')).rejects.toMatchObject(TIMEOUT);
  const { client, topic } = watch(node.dial(), 'x');
  client.close();
  await expect(topic.ready).rejects.toMatchObject(CLOSED);
  await expect(enter(client, 'x')).rejects.toMatchObject(CLOSED);
});

test('a hundred topics resume under tight limits on size and rate', async () => {
  const node = await startNode({ server: { maxPayload: 4 * KiB, rateLimit: { messages: 150 } } });
  const client = node.dial();
  const members = await Promise.all(range(100).map((index) => enter(client, `${index}`)));
  node.cut();
  await Promise.all(range(100).map((index) => node.rooms.publish(`${index}`, index)));
  expect(await Promise.all(members.map(({ seen }) => seen.next()))).toEqual(range(100));
});

test('without history there are no positions, and what was missed stays missed', async () => {
  const node = await startNode({ topic: { history: undefined } });
  const { client, topic, seen } = await enter(node.dial(), 'x', { last: 5 });
  node.cut();
  expect(await node.rooms.publish('x', 'missed')).toBeUndefined();
  await once(client, 'open');
  await client.call('say', ['x', 'heard']);
  expect([await seen.next(), topic.position]).toEqual(['heard', undefined]);
  expect((await enter(client, 'y', { since: '1-a' })).seen.items).toEqual([GAP]);
});

test("a message that the client's own limits drop becomes a gap", async () => {
  const node = await startNode();
  const { seen } = await enter(node.dial('', { maxDepth: 2 }), 'x');
  await node.publishAll('x', [1, [[[]]], 3]);
  expect(await seen.take(3)).toEqual([1, GAP, 3]);
});

test.each([
  [{ maxDepth: 2 }, [[[]]]],
  [{ maxMessageSize: KiB }, 'x'.repeat(KiB)],
])('a last message that %j drops gives one gap, at once', async (limits, data) => {
  const node = await startNode();
  const { client, seen } = await enter(node.dial('', limits), 'x');
  await node.publishAll('x', [1, data]);
  await client.call('echo');
  expect(seen.items).toEqual([1, GAP]);
  await node.rooms.publish('x', 3);
  expect(await seen.take(3)).toEqual([1, GAP, 3]);
});

test('a listener that throws is reported, and the rest arrive', async () => {
  const node = await startNode();
  const { client, topic, seen } = await enter(node.dial(), 'x');
  const faults = collect(client, 'handlerError');
  topic.once('message', () => expect.fail('On purpose'));
  await node.publishAll('x', [1, 2]);
  expect(await seen.take(2)).toEqual([1, 2]);
  expect(faults.items).toMatchObject([{ message: 'On purpose' }]);
});

test('joining a topic turns the heartbeat on, which replaces a silent link', async () => {
  const node = await startNode();
  const proxy = await startProxy(node.port);
  const client = dialRpc(proxy.url);
  await once(client, 'open');
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => vi.useRealTimers());
  const { seen } = await enter(client, 'x');
  const closes = collect(client, 'close');
  proxy.silence();
  await node.rooms.publish('x', 'missed');
  for (let second = 0; second < 31 && closes.items.length === 0; second++)
    await vi.advanceTimersByTimeAsync(1000);
  expect(closes.items).toMatchObject([{ error: { code: 'FLEETWS_ERR_HEARTBEAT_TIMEOUT' } }]);
  vi.useRealTimers();
  client.connect();
  expect(await seen.next()).toBe('missed');
});

test('a long replay waits for a client that does not read', async () => {
  const topic = { history: { bytes: 32 * 1024 * KiB } };
  const node = await startNode({ topic, server: { maxBufferedAmount: 1024 * KiB } });
  await node.publishAll(
    'x',
    range(1000).map((index) => `${index}`.padEnd(24 * KiB)),
  );
  const { socket, send, next } = await node.raw();
  const [peer] = node.rpc.peers();
  socket.pause();
  send(request('rpc.join', { kind: 'room', id: 'x', ref: 1, last: 1000 }, 1));
  while (peer.socket.bufferedAmount < 64 * KiB) await turns();
  await turns(200);
  expect(peer.socket.bufferedAmount).toBeLessThan(256 * KiB);
  await node.rooms.publish('x', '1000');
  socket.resume();
  await next();
  for (const index of range(1001)) expect(Number((await next()).params.data)).toBe(index);
});

test('retried calls go again in order, ahead of newer ones, with the keys that they had', async () => {
  const node = await startNode();
  const arrivals = [];
  let isAnswering = false;
  node.rpc.register(
    'note',
    ([label], { key }) => arrivals.push([label, key]) && (isAnswering || never()),
  );
  const client = node.dial();
  const retried = ['a', 'b'].map((label) => client.call('note', [label], { retry: true }));
  const plain = client.call('note', ['once']).catch((error) => error);
  const expired = client
    .call('note', ['expired'], { retry: true, timeout: 200 })
    .catch((error) => error);
  await client.call('echo');
  expect(await expired).toMatchObject(TIMEOUT);
  client.once('close', () => client.notify('note', ['newer']));
  isAnswering = true;
  node.cut();
  await Promise.all(retried);
  await client.call('echo');
  expect(await plain).toMatchObject(CLOSED);
  expect(arrivals.slice(4)).toEqual([arrivals[0], arrivals[1], ['newer', undefined]]);
  expect(new Set(arrivals.slice(0, 3).map(([, key]) => key)).size).toBe(3);
});

test('a retried call fails if it is too large for the server, or the client is closed', async () => {
  const node = await startNode({ server: { maxPayload: KiB } });
  node.rpc.register('wait', never);
  const client = node.dial();
  await expect(client.call('echo', ['x'.repeat(2 * KiB)], { retry: true })).rejects.toMatchObject(
    CLOSED,
  );
  const waiting = client.call('wait', [], { retry: true });
  await client.call('echo');
  client.close();
  await expect(waiting).rejects.toMatchObject(CLOSED);
});

test('beyond its total, the memory store drops the messages of the least used topics', async () => {
  const node = await startNode();
  const { seen } = await enter(node.dial(), 'oldest');
  await node.rooms.publish('oldest', 1);
  const large = 'x'.repeat(4000 * KiB);
  for (const index of range(66)) await node.rooms.publish(`${index}`, large);
  expect(await node.rooms.history('oldest')).toEqual([]);
  expect(await node.rooms.history('65')).toHaveLength(1);
  await node.rooms.publish('oldest', 2);
  expect(await seen.take(2)).toEqual([1, 2]);
});

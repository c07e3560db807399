import { once } from 'node:events';
import { Server } from 'fleetws';
import { RpcError, RpcServer } from 'fleetws/rpc';
import { expect, test } from 'vitest';
import {
  collect,
  deferred,
  dialRpc,
  hear,
  INVALID_OPTION,
  limit,
  request,
  startRpc,
  thrownBy,
  UNSUPPORTED,
} from '../rpc/harness.mts';
import { range } from '../support/data.mts';
import { closeAfterTest } from '../support/servers.mts';
import { enter, startNode, TOPIC_FORBIDDEN, untilListed, watch } from './harness.mts';

const DUPLICATE = { code: 'FLEETWS_ERR_RPC_DUPLICATE' };

async function startWithLogin(options = {}) {
  const authorize = (id, { peer }) => id === 'public' || peer.identity?.id === id;
  const node = await startNode({ topic: { authorize, presence: () => null }, ...options });
  node.rpc.setAuth(({ id }, { peer }) => {
    if (id) peer.identity = { id };
    return Boolean(id);
  });
  return node;
}

test.each([false, undefined, 1, 'true', {}])(
  '`authorize` that gives %j keeps a peer out',
  async (verdict) => {
    const node = await startNode({ topic: { authorize: async () => verdict } });
    await node.rooms.publish('x', 'secret');
    const { topic, seen, closes } = watch(node.dial(), 'x', { last: 1 });
    await expect(topic.ready).rejects.toMatchObject(TOPIC_FORBIDDEN);
    expect(await closes.next()).toMatchObject(TOPIC_FORBIDDEN);
    expect(seen.items).toEqual([]);
  },
);

test('`authorize` that throws keeps a peer out, and only an RpcError is shown', async () => {
  function authorize(id) {
    throw id === 'shown' ? new RpcError(402, 'Pay first') : new Error('The database is down');
  }
  const { dial, faults } = await startNode({ topic: { authorize } });
  await expect(enter(dial(), 'shown')).rejects.toMatchObject({ code: 402 });
  await expect(enter(dial(), 'x')).rejects.toMatchObject({
    code: -32603,
    message: 'Internal error',
  });
  expect(faults.items).toMatchObject([{ message: 'The database is down' }]);
});

test('a resume asks again: it waits out a failure, and ends at a refusal', async () => {
  const verdicts = [() => true, () => Promise.reject(new Error('Down')), () => true, () => false];
  const node = await startNode({ topic: { authorize: () => verdicts.shift()() } });
  const client = node.dial();
  const errors = collect(client, 'error');
  const topic = client.join('room', 'x');
  const messages = collect(topic, 'message');
  await topic.ready;
  node.cut();
  await node.rooms.publish('x', 'missed');
  expect(await messages.next()).toBe('missed');
  node.cut();
  await node.rooms.publish('x', 'secret');
  expect(await errors.next()).toMatchObject(TOPIC_FORBIDDEN);
  expect(messages.items).toEqual([]);
});

test.each([
  ['a logout', ({ client }) => client.logout()],
  ['a login that fails', ({ client }) => client.login({}).catch(() => {})],
  ['`setAuthenticated`', ({ peer }) => peer.setAuthenticated(false)],
])('%s leaves the topics of the login, and ends its identity', async (_name, logOut) => {
  const node = await startWithLogin();
  const { client, peer } = await node.join();
  const before = await enter(client, 'public');
  await client.login({ id: 'ada' });
  const own = await enter(client, 'ada');
  const direct = hear(client, 'dm');
  await logOut({ client, peer });
  for (const { closes } of [before, own]) {
    expect(await closes.next()).toMatchObject({ code: 'FLEETWS_ERR_RPC_LOGGED_OUT' });
  }
  await node.rooms.publish('ada', 'secret');
  node.rpc.user('ada').notify('dm', ['secret']);
  await expect(enter(client, 'ada')).rejects.toMatchObject(TOPIC_FORBIDDEN);
  expect([...own.seen.items, ...direct.items]).toEqual([]);
});

test.each([
  ['`remove`', ({ rooms }) => rooms.remove('public', 'ada')],
  ['`leave`', (_node, { topic }) => topic.leave()],
  ['a logout', (_node, { client }) => client.logout()],
])('%s ends presence at once, though another tab was just closed', async (_name, act) => {
  const node = await startWithLogin();
  const tabs = [];
  for (const client of [node.dial(), node.dial()]) {
    await client.login({ id: 'ada' });
    tabs.push(await enter(client, 'public'));
  }
  tabs[0].client.close();
  await once(node.rpc, 'disconnect');
  await act(node, tabs[1]);
  await tabs[1].client.call('echo');
  expect((await enter(node.dial(), 'public')).topic.members).toEqual([]);
});

test('a login as another user asks again for each topic', async () => {
  const node = await startWithLogin();
  const client = node.dial();
  await client.login({ id: 'ada' });
  const [own, shared] = [await enter(client, 'ada'), await enter(client, 'public')];
  await client.login({ id: 'bob' });
  await node.publishAll('public', [1, 2]);
  expect(await own.closes.next()).toMatchObject(TOPIC_FORBIDDEN);
  expect(await shared.seen.take(2)).toEqual([1, 2]);
  await untilListed(shared, ['bob']);
});

test('a logout stops a join that is being authorized', async () => {
  const verdict = deferred();
  const node = await startWithLogin({ topic: { authorize: () => verdict.promise } });
  const { socket, ask, send, next } = await node.raw();
  await ask(request('rpc.login', { id: 'ada' }, 1));
  send(request('rpc.join', { kind: 'room', id: 'x', ref: 1 }, 2));
  expect(await ask(request('rpc.logout', undefined, 3))).toMatchObject({
    params: { reason: 'logout' },
  });
  await next();
  verdict.resolve(true);
  expect(await next()).toMatchObject({ id: 2, error: { code: -32002 } });
  await node.rooms.publish('x', 'secret');
  expect(await ask(request('echo', [], 4))).toMatchObject({ id: 4 });
  socket.close();
});

test("one user's key says nothing about another's", async () => {
  const node = await startNode();
  const { seen } = await enter(node.dial(), 'x');
  for (const [user, text] of [
    ['ada', 1],
    ['bob', 2],
    ['ada', 3],
    ['', 4],
  ]) {
    const { ask } = await node.raw(`/?user=${user}`);
    await ask({ ...request('say', ['x', text], 1), key: 'same' });
  }
  expect(await seen.take(3)).toEqual([1, 2, 4]);
});

test('namespaces have topics of their own', async () => {
  const node = await startNode();
  const other = node.rpc.of('/other').topic('room', { authorize: () => true });
  const [root, nested] = [
    await enter(node.dial(), 'x'),
    await enter(dialRpc(`${node.url}/other`), 'x'),
  ];
  await node.rooms.publish('x', 'root');
  await other.publish('x', 'nested');
  expect([await root.seen.next(), await nested.seen.next()]).toEqual(['root', 'nested']);
});

test('`maxTopics` limits a connection, and a leave makes room', async () => {
  const client = (await startNode({ rpc: { maxTopics: 2 } })).dial();
  const [first] = await Promise.all(['a', 'b'].map((id) => enter(client, id)));
  await expect(enter(client, 'c')).rejects.toMatchObject(limit('maxTopics'));
  first.topic.leave();
  await enter(client, 'c');
});

test('a bad request is refused, and the connection goes on', async () => {
  const { ask } = await (await startNode()).raw();
  const good = { kind: 'room', id: 'x', ref: 1 };
  const changes = [
    { id: 5 },
    { id: 'x'.repeat(257) },
    { kind: null },
    { ref: '1' },
    { last: -1 },
    { last: 0.5 },
    { since: 'x' },
    { since: 5 },
    { since: '1-a b' },
  ];
  for (const params of [undefined, [], ...changes.map((change) => ({ ...good, ...change }))]) {
    expect(await ask(request('rpc.join', params, 1))).toMatchObject({ error: { code: -32602 } });
  }
  expect(await ask(request('rpc.join', { ...good, kind: 'hall' }, 1))).toMatchObject({
    error: { code: -32601 },
  });
  expect(await ask(request('rpc.join', good, 1))).toMatchObject({ notification: 'rpc.joined' });
});

test('what is too large or too deep is not published, and presence is held to 1 KiB', async () => {
  const topic = { history: { bytes: 2048 }, presence: (peer) => peer.identity.id.repeat(600) };
  const { rooms, dial, faults } = await startNode({
    topic,
    rpc: { maxDepth: 4, maxMessageSize: 4096 },
  });
  await expect(rooms.publish('x', 'x'.repeat(2000))).rejects.toMatchObject(limit('history.bytes'));
  await expect(rooms.publish('x', 'x'.repeat(5000))).rejects.toMatchObject(limit('maxMessageSize'));
  await expect(rooms.publish('x', [[[[]]]])).rejects.toMatchObject(limit('maxDepth'));
  expect(await rooms.history('x')).toEqual([]);
  await enter(dial('a'), 'x');
  await expect(enter(dial('ab'), 'x')).rejects.toMatchObject({ code: -32603 });
  expect(faults.items).toMatchObject([INVALID_OPTION]);
});

test('wrong use fails with a code', async () => {
  const { rpc, rooms, dial } = await startNode();
  const authorize = () => true;
  const bad = [
    undefined,
    {},
    ...[true, { size: 0 }, { ttl: -1 }, { bytes: 1 }, { sise: 1 }].map((history) => ({
      authorize,
      history,
    })),
    { authorize, presence: true },
  ];
  for (const options of bad)
    expect(thrownBy(() => rpc.topic('t', options))).toMatchObject(INVALID_OPTION);
  expect(thrownBy(() => rpc.topic('room', { authorize }))).toMatchObject(DUPLICATE);
  expect(thrownBy(() => rpc.user({}))).toMatchObject(INVALID_OPTION);
  expect(thrownBy(() => rpc.user('a').notify('rpc.disconnect'))).toMatchObject(INVALID_OPTION);
  const calls = [
    rooms.publish(5, 1),
    rooms.publish('x', 1, { key: 5 }),
    rooms.history('x', { before: 'x' }),
    rooms.history('x', { last: -1 }),
    rooms.members('x'),
    rooms.remove('x'),
  ];
  await Promise.all(calls.map((call) => expect(call).rejects.toMatchObject(INVALID_OPTION)));

  const client = dial();
  for (const args of [[5], ['y', { last: -1 }], ['y', { since: 5 }]]) {
    expect(thrownBy(() => client.join('room', ...args))).toMatchObject(INVALID_OPTION);
  }

  const plain = await startRpc();
  expect(thrownBy(() => plain.rpc.user('a'))).toMatchObject(INVALID_OPTION);
  expect(thrownBy(() => plain.rpc.topic('t', { authorize, presence: () => 1 }))).toMatchObject(
    INVALID_OPTION,
  );
  const { client: caller, peer } = await plain.join();
  await expect(enter(caller, 'x')).rejects.toMatchObject({ code: -32601 });
  await expect(peer.call('m', [], { retry: true })).rejects.toMatchObject(INVALID_OPTION);
});

test('another dialect, or an adapter without a store, is refused at once', async () => {
  const declare = (rpc) => thrownBy(() => rpc.topic('t', { authorize: () => true }));
  const { rpc, join } = await startRpc({ dialect: 'ws-wrapper' });
  const { client } = await join();
  expect(declare(rpc)).toMatchObject(UNSUPPORTED);
  expect(thrownBy(() => client.join('t', 'x'))).toMatchObject(UNSUPPORTED);
  await expect(client.call('echo', [], { retry: true })).rejects.toMatchObject(UNSUPPORTED);

  const methods = ['open', 'publish', 'subscribe', 'unsubscribe', 'close'];
  const adapter = Object.fromEntries(methods.map((name) => [name, () => {}]));
  expect(
    declare(new RpcServer(closeAfterTest(new Server({ noServer: true, adapter })))),
  ).toMatchObject(UNSUPPORTED);
});

test('a crowd that arrives reaches the members in a few batches of differences', async () => {
  const node = await startNode({ topic: { presence: () => 0 } });
  const { ask, next } = await node.raw();
  await ask(request('rpc.join', { kind: 'room', id: 'x', ref: 1 }, 1));
  const clients = range(100).map((index) => node.dial(`${index}`));
  await Promise.all(clients.map((client) => once(client, 'open')));
  for (const client of clients) client.join('room', 'x');
  const batches = [];
  while (batches.flat().length < 100) batches.push((await next()).params?.present ?? []);
  expect(batches.flat()).toHaveLength(100);
  expect(batches.length).toBeLessThan(20);
});

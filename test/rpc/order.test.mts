// What follows a reply must reach the application after the code that awaits that reply.
import { once } from 'node:events';
import { expect, test } from 'vitest';
import { range } from '../support/data.mts';
import { Inbox, nextEvent } from '../support/events.mts';
import { dialRpc, request, startRpc, startRpcPair } from './harness.mts';

/** Gives a result as late as layers of the application's own `async` functions would. */
async function throughLayers(promise) {
  const result = await promise;
  for (let layer = 0; layer < 200; layer++) await undefined;
  return result;
}

test.for(['json-rpc', 'ws-wrapper'])(
  '%s: replies, events and calls keep order',
  async (dialect) => {
    const { rpc, client, peer } = await startRpcPair({ dialect });
    const seen = new Inbox();
    rpc.event('event');
    rpc.register('emit', (params) => rpc.broadcast('event', params));
    rpc.register('ask', (params) => void peer.call('method', params).catch(() => {}));
    client.listen('event', ([step]) => seen.push(step));
    client.register('method', ([step]) => seen.push(step));
    for (const step of range(30)) {
      if (step % 2 === 0) throughLayers(client.call('echo', [step])).then(([it]) => seen.push(it));
      else client.notify(step % 4 === 1 ? 'emit' : 'ask', [step]);
    }
    expect(await seen.take(30)).toEqual(range(30));
  },
);

test('a server sees a failure, a notification and the close in order', async () => {
  const { rpc, raw } = await startRpc();
  const [[peer], { socket, next, send }] = await Promise.all([once(rpc, 'connection'), raw()]);
  const seen = new Inbox();
  rpc.register('note', () => seen.push('note'));
  rpc.on('disconnect', () => seen.push('disconnect'));
  throughLayers(peer.call('any')).catch(({ code }) => seen.push(code));
  send({ jsonrpc: '2.0', error: { code: 7, message: 'No' }, id: (await next()).id });
  send(request('note'));
  socket.terminate();
  expect(await seen.take(3)).toEqual([7, 'note', 'disconnect']);
});

test('a batch of a reply and a call is taken in order, and answered', async () => {
  const { rpc, raw } = await startRpc();
  const [[peer], { next, ask }] = await Promise.all([once(rpc, 'connection'), raw()]);
  let state = 'old';
  rpc.register('state', () => state);
  throughLayers(peer.call('any')).then((result) => {
    state = result;
  });
  const reply = { jsonrpc: '2.0', result: 'new', id: (await next()).id };
  expect(await ask([reply, request('state', [], 'a')])).toEqual([
    { jsonrpc: '2.0', result: 'new', id: 'a' },
  ]);
});

/** Its server answers the first message with `respond`, and is no RpcServer. */
async function startScripted(respond) {
  const { server, url } = await startRpc({ path: '/elsewhere' });
  server.once('connection', (socket) => socket.once('message', () => respond(socket)));
  const client = dialRpc(url, { maxRetries: 0 });
  const seen = new Inbox();
  client.listen('event', ([step]) => seen.push(step));
  client.on('close', () => seen.push('close'));
  await once(client, 'open');
  return { client, seen };
}

const reply = (id) => JSON.stringify({ jsonrpc: '2.0', result: id, id });
const event = (step) => JSON.stringify({ notification: 'event', params: [step] });

function respondAndClose(socket) {
  for (const text of [reply(1), event('a'), reply(2), event('b')]) socket.send(text);
  socket.close();
}

test('a close comes after the replies and events before it', async () => {
  const { client, seen } = await startScripted(respondAndClose);
  for (const step of [1, 2]) throughLayers(client.call('any')).then(() => seen.push(step));
  expect(await seen.take(5)).toEqual([1, 'a', 2, 'b', 'close']);
});

test('a client that closes on a reply hears nothing that came behind it', async () => {
  const { client, seen } = await startScripted((socket) =>
    socket.send(`[${reply(1)},${event(1)}]`),
  );
  await client.call('any');
  client.close();
  await nextEvent(client, 'close');
  expect(seen.items).toEqual(['close']);
});

test('a run of replies settles without a wait between them', async () => {
  const { client } = await startScripted((socket) => socket.send(`[${reply(1)},${reply(2)}]`));
  const [first, second] = [client.call('any'), client.call('any')];
  expect(await Promise.race([throughLayers(first), second])).toBe(2);
});

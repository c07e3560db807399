import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { expect, test } from 'vitest';
import { usePages } from '../examples/launch.mts';
import { rawClient, rpcClient, startRpcGateway } from '../gateway/harness.mts';
import { range } from '../support/data.mts';
import { Inbox } from '../support/events.mts';
import { HOST, listen, startServer } from '../support/servers.mts';
import { dialRpc, request } from './harness.mts';

const openPage = usePages();

const reply = (id) => JSON.stringify({ jsonrpc: '2.0', result: id, id });
const event = (step) => JSON.stringify({ notification: 'EVT', params: [step] });

/** A client of a TCP server that answers the first bytes with `text`, and ends. */
async function startScripted(text, framing, options = {}) {
  const server = createServer((socket) => socket.once('data', () => socket.end(text)));
  const url = `tcp://${HOST}:${await listen(server)}`;
  const client = rpcClient(url, { framing, maxMessageSize: 99 }, { maxRetries: 0, ...options });
  const seen = new Inbox();
  client.listen('EVT', (data) => seen.push((data.args ?? data)[0]));
  client.on('error', ({ code }) => seen.push(code)).on('close', () => seen.push('close'));
  await once(client, 'open');
  return { client, seen };
}

const TOO_LONG = 'x'.repeat(200);
const LINES = [reply(1), event('a'), reply(2), event('b'), TOO_LONG].join('\n');

test.for([
  ['json-rpc', 'lines', LINES],
  ['text-net', 'text-net', `100 1 0\nEVT 0 0 a\n100 2 0\nEVT 0 0 b\n${TOO_LONG}`],
])('%s over TCP: a failure in the same read comes last', async ([dialect, framing, text]) => {
  const { client, seen } = await startScripted(text, framing, { dialect });
  for (const step of [1, 2]) client.call('ANY').then(() => seen.push(step), seen.push.bind(seen));
  expect(await seen.take(6)).toEqual([1, 'a', 2, 'b', 'FLEETWS_ERR_MESSAGE_TOO_LARGE', 'close']);
});

test('a client can connect again while its close still waits behind a reply', async () => {
  const { client } = await startScripted(`${reply(1)}\n${reply(2)}\n${TOO_LONG}`, 'lines');
  await client.call('ANY');
  client.connect();
  await new Promise((resolve) => client.once('open', resolve));
  expect(await client.call('ANY')).toBe(2);
});

test('a server over TCP answers a call behind a reply, from a client that has finished', async () => {
  const { rpc, port } = await startRpcGateway('lines');
  let state = 'old';
  rpc.register('state', () => state);
  rpc.on('connection', async (peer) => {
    state = await peer.call('any');
  });
  const socket = rawClient(port);
  socket.write('{"jsonrpc":"2.0","method":"hello"}\n');
  await once(socket, 'data');
  socket.end(`${reply(1)}\n${JSON.stringify(request('state', [], 'a'))}\n`);
  expect(JSON.parse(await once(socket, 'data'))).toMatchObject({ result: 1, id: 'a' });
});

test('beyond its limit, what waits behind a reply is passed on in order', async () => {
  const steps = range(100_010);
  const { server, url } = await startServer();
  const batch = `[${reply(1)},${steps.map(event)}]`;
  server.on('connection', (socket) => socket.on('message', () => socket.send(batch)));
  const client = dialRpc(url, { maxBatch: 200_000 });
  const seen = new Inbox();
  client.listen('EVT', ([step]) => seen.push(step));
  await client.call('any');
  expect(seen.items).toHaveLength(100_001);
  expect((await seen.take(steps.length)).join()).toBe(steps.join());
});

async function onRequest({ url }, response) {
  if (!/^(\/[\w-]+)+\.js$/.test(url)) return response.end();
  const source = await readFile(new URL(`../../dist/browser${url}`, import.meta.url));
  return response.setHeader('Content-Type', 'text/javascript').end(source);
}

test.for([
  ['with', ''],
  ['without', 'delete globalThis.MessageChannel;'],
])('a page %s MessageChannel keeps the order', { timeout: 60_000 }, async ([, setup], context) => {
  const { server, url } = await startServer({ onRequest });
  server.on('connection', (socket) => {
    socket.once('message', () => {
      socket.send(`[${[reply(1), event('a'), reply(2), event('b')]}]`);
      for (const text of [reply(3), event('c')]) socket.send(text);
      socket.close();
    });
  });
  const { page, problems } = await openPage(context, url.replace('ws', 'http'));
  const seen = await page.evaluate(`(async () => {
    const { RpcClient } = await import('/rpc/browser.js');
    ${setup}
    const client = new RpcClient('${url}', { maxRetries: 0 });
    const seen = [];
    client.listen('EVT', ([step]) => seen.push(step));
    for (let count = 0; count < 3; count++) client.call('any').then((step) => seen.push(step));
    return new Promise((resolve) => client.on('close', () => resolve([...seen])));
  })()`);
  expect([seen, problems]).toEqual([[1, 'a', 2, 'b', 3, 'c'], []]);
});

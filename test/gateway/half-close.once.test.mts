// Whatever is written to a peer that has finished sending is delivered, or reported.
import { once } from 'node:events';
import { createServer } from 'node:net';
import { bridge } from 'fleetws/gateway';
import { expect, test } from 'vitest';
import { runScript } from '../support/child.mts';
import { MiB } from '../support/data.mts';
import { closed, collectMessages, nextEvent, turns } from '../support/events.mts';
import { connect, HOST, listen, startPair } from '../support/servers.mts';
import { exchange, messagesOf, rawClient, startGateway, startRpcGateway } from './harness.mts';

const CLOSED = 'FLEETWS_ERR_CLOSED';
const LINES = { framing: 'lines' };

const finished = (socket) => socket.readableEnded || once(socket, 'end');
const call = (method, id) => `${JSON.stringify({ jsonrpc: '2.0', method, id })}\n`;

test.for([
  ['on', false],
  ['once', true],
])('an async listener (%s, TLS: %s) has all its writes delivered', async ([add, secure]) => {
  const { gateway, port, errors } = await startGateway(LINES);
  gateway[add]('message', async (_data, reply, { socket }) => {
    reply.write('accepted');
    await finished(socket);
    await turns(5);
    reply.write('done');
    await turns(5);
  });
  expect(await exchange(port, 'job\n', { secure })).toBe('accepted\ndone\n');
  expect(errors.items).toEqual([]);
});

test("an async listener's rejection is still unhandled", async () => {
  const { stdout } = await runScript(`
    import { connect } from 'node:net';
    import { Gateway } from 'fleetws/gateway';
    process.on('unhandledRejection', ({ message }) => console.log(message));
    const gateway = new Gateway({ framing: 'lines' });
    gateway.on('message', async (data, reply) => { reply.end(); throw new Error(data); });
    gateway.on('disconnect', () => gateway.close());
    gateway.listen(0, '${HOST}', () => connect(gateway.address().port, '${HOST}').end('a'));
  `);
  expect(stdout).toBe('a\n');
});

test('a raw write that comes too late is reported, once', async () => {
  const { gateway, port, errors } = await startGateway(LINES);
  const answer = exchange(port, 'job\n');
  const { reply } = await messagesOf(gateway).next();
  reply.write('accepted');
  expect(await answer).toBe('accepted\n');
  expect([reply.write('done'), reply.write('really')]).toEqual([false, false]);
  await turns();
  expect(errors.items).toEqual([{ code: CLOSED, protocol: 'raw' }]);
});

test('so is a reply that a reset cuts off while the connection is closing', async () => {
  const { gateway, port, errors } = await startGateway(LINES);
  gateway.on('message', (_data, reply) => reply.end(Buffer.alloc(32 * MiB, 'x')));
  const client = rawClient(port);
  client.write('job\n');
  await once(client, 'readable');
  client.resetAndDestroy();
  await once(gateway, 'disconnect');
  expect(errors.items).toEqual([
    { code: expect.stringMatching(/ECONNRESET|EPIPE/), protocol: 'raw' },
  ]);
});

test('so is a write to a WebSocket that has closed', async () => {
  const { gateway, url, errors } = await startGateway();
  (await connect(url('ws'))).close();
  const [reply] = await once(gateway, 'disconnect');
  expect(reply.write('late')).toBe(false);
  await turns();
  expect(errors.items).toEqual([{ code: CLOSED, protocol: 'websocket' }]);
});

test('so is a second HTTP reply, and one to a client that has half-closed', async () => {
  const { gateway, port, url, errors } = await startGateway();
  const messages = messagesOf(gateway);
  const response = fetch(url('http'), { method: 'POST' });
  const answered = await messages.next();
  expect([answered.reply.write('one'), answered.reply.write('two')]).toEqual([true, false]);
  expect(await (await response).text()).toBe('one');

  rawClient(port).end('POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 0\r\n\r\n');
  const { reply, source } = await messages.next();
  await finished(source.socket);
  expect(reply.write('late')).toBe(false);
  await turns();
  expect(errors.items).toEqual(Array(2).fill({ code: CLOSED, protocol: 'http' }));
});

test('RPC calls that share an id are all answered', async () => {
  const { gateway, rpc, port } = await startRpcGateway('lines');
  const ended = once(gateway, 'connect').then(([, { socket }]) => finished(socket));
  rpc.register('slow', () => ended.then(() => turns(9)).then(() => 'slow'));
  rpc.register('quick', async () => 'quick');
  const lines = (await exchange(port, call('slow', 1) + call('quick', 1))).trim().split('\n');
  expect(lines.map((line) => JSON.parse(line).result)).toEqual(['quick', 'slow']);
});

test.for([0, 20])('an RPC call that outlasts %i ms is reported', async (halfCloseTimeout) => {
  const { rpc, port, errors } = await startRpcGateway('lines', {}, { halfCloseTimeout });
  rpc.register('never', () => new Promise(() => {}));
  expect(await exchange(port, call('never'))).toBe('');
  expect(errors.items).toEqual([]);
  expect(await exchange(port, call('never', 1))).toBe('');
  expect(errors.items).toEqual([{ code: 'FLEETWS_ERR_TIMEOUT', protocol: 'raw' }]);
});

test('a bridge reports a message that crosses the end of its service', async () => {
  const port = await listen(createServer((service) => service.end('bye\n')));
  const { socket, client } = await startPair();
  const received = collectMessages(client);
  const upstream = rawClient(port);
  client.pause();
  const outcome = bridge(socket, upstream, LINES);
  await nextEvent(upstream, 'close');
  client.send('too late');
  client.resume();
  expect([(await closed(client)).code, received.items]).toEqual([1000, ['bye']]);
  expect((await outcome)?.code).toBe(CLOSED);
});

import { execFile } from 'node:child_process';
import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';
import { promisify } from 'node:util';
import { Server } from 'fleetws';
import { expect, test } from 'vitest';
import Ws from 'ws';
import { certificate } from '../support/certificate.mts';
import { closed, collectMessages } from '../support/events.mts';
import { encodeFrames, MASK, TEXT } from '../support/frames.mts';
import { upgradeRequest } from '../support/raw-peer.mts';
import { connect, HOST, listen } from '../support/servers.mts';
import { exchange, messagesOf, rawClient, startGateway, trickle } from './harness.mts';

/** More than any detector needs. */
const TRICKLED = 24;

function relay(client, upstream) {
  for (const socket of [client, upstream]) socket.on('error', () => {});
  upstream.pipe(client);
  client.once('data', async (first) => {
    client.pause();
    await trickle(upstream, first, TRICKLED);
    client.pipe(upstream);
  });
}

/** Passes on the first bytes of each connection one at a time. */
function slowTcp(port) {
  const server = net.createServer({ allowHalfOpen: true }, (client) => {
    relay(client, rawClient(port, { allowHalfOpen: true }));
  });
  return listen(server);
}

/** The same for the first bytes inside TLS. */
function slowPlaintext(port) {
  const server = tls.createServer({ ...certificate(), allowHalfOpen: true }, (client) => {
    const upstream = rawClient(port, { secure: true, allowHalfOpen: true });
    upstream.once('secureConnect', () => relay(client, upstream));
  });
  return listen(server);
}

async function curl(url) {
  const flags = ['--silent', '--insecure', '--noproxy', '*', '--data-binary', 'hello'];
  return (await promisify(execFile)('curl', [...flags, url])).stdout;
}

async function viaWs(url) {
  const client = await connect(url, {}, Ws);
  client.send('hello');
  return collectMessages(client).next();
}

const direct = (port) => port;

test.for([
  ['whole', direct, direct],
  ['one at a time', slowTcp, slowTcp],
  ['one at a time inside TLS', direct, slowPlaintext],
])('six kinds of client share a port, with first bytes %s', async ([, toPlain, toSecure]) => {
  const { gateway, port, errors } = await startGateway({ framing: 'lines' });
  const messages = messagesOf(gateway);
  const [plain, secure] = [await toPlain(port), await toSecure(port)];
  const answers = Promise.all([
    curl(`http://${HOST}:${plain}`),
    curl(`https://${HOST}:${secure}`),
    viaWs(`ws://${HOST}:${plain}`),
    viaWs(`wss://${HOST}:${secure}`),
    exchange(plain, 'hello\n'),
    exchange(secure, 'hello\n', { secure: true }),
  ]);

  const waiting = await messages.take(6);
  const { nativeConnections, transport } = gateway.server.stats();
  expect(nativeConnections).toBe(transport === 'stream' ? 0 : 2);
  expect(errors.items).toEqual([]);
  for (const { data, reply, source } of waiting) {
    reply.write(`${data} ${source.protocol} ${source.secure} ${source.remoteAddress}`);
  }
  expect(await answers).toEqual([
    `hello http false ${HOST}`,
    `hello http true ${HOST}`,
    `hello websocket false ${HOST}`,
    `hello websocket true ${HOST}`,
    `hello raw false ${HOST}\n`,
    `hello raw true ${HOST}\n`,
  ]);
});

test('a WebSocket message is never split, and an echo keeps its kind', async () => {
  const { gateway, url } = await startGateway({ framing: 'lines' });
  gateway.on('message', (data, reply) => reply.write(data));
  const client = await connect(url('ws'));
  const received = collectMessages(client);
  const sent = ['one\ntwo\n', Buffer.from('a\nb'), ''];
  for (const message of sent) client.send(message);
  expect(await received.take(3)).toEqual(sent);
});

test('a frame in the same packet as the upgrade request is delivered', async () => {
  const { gateway, port } = await startGateway();
  const frame = encodeFrames([{ opcode: TEXT, payload: 'early' }], MASK);
  rawClient(port).write(Buffer.concat([upgradeRequest(), frame]));
  expect(`${(await messagesOf(gateway).next()).data}`).toBe('early');
});

test("the application's own Server admits, and hears of, the WebSockets", async () => {
  const authenticate = ({ url }) => url === '/ada' && { name: 'Ada' };
  const server = new Server({ noServer: true, authenticate });
  const { gateway, url } = await startGateway({ server });
  const events = Promise.all([once(gateway, 'connect'), once(server, 'connection')]);
  await expect(connect(url('ws'))).rejects.toThrow('401');
  const client = await connect(`${url('ws')}/ada`);
  const [[reply, source], [socket, , identity]] = await events;
  expect([source.identity, identity]).toEqual([{ name: 'Ada' }, { name: 'Ada' }]);
  expect(source.socket).toBe(socket);

  const ending = Promise.all([collectMessages(client).next(), closed(client)]);
  const disconnect = once(gateway, 'disconnect');
  reply.end('bye');
  expect(await ending).toEqual(['bye', { code: 1000, reason: '' }]);
  expect((await disconnect)[1]).toBe(source);
  expect(reply.write('late')).toBe(false);
});

test('an oversized WebSocket message is a client error', async () => {
  const { errors, url } = await startGateway({ maxMessageSize: 4 });
  const client = await connect(url('ws'));
  client.send('12345');
  expect((await closed(client)).code).toBe(1009);
  expect(await errors.next()).toEqual({
    code: 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH',
    protocol: 'websocket',
  });
});

test('close lets connections go on, and shutdown ends them', async () => {
  const { gateway, port, url } = await startGateway({ framing: 'lines' });
  const messages = messagesOf(gateway);
  const silent = rawClient(port).resume();
  const raw = rawClient(port);
  const client = await connect(url('ws'));
  const done = new Promise((resolve) => gateway.close(resolve));
  expect(gateway.address()).toBe(null);
  raw.write('still here\n');
  (await messages.next()).reply.write('last');

  const endings = Promise.all([closed(client), raw.toArray(), once(silent, 'close'), done]);
  await gateway.shutdown({ timeout: 600_000 });
  const [{ code }, chunks] = await endings;
  expect([code, chunks.join('')]).toEqual([1001, 'last\n']);
});

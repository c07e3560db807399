import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import net from 'node:net';
import { WebSocket } from 'fleetws';
import { expect, onTestFinished, test } from 'vitest';
import * as ws from 'ws';
import { MESSAGES } from '../peers/setups.mts';
import { codeOf, INVALID_OPTION } from '../support/backpressure.mts';
import { digest } from '../support/data.mts';
import { closed, collectEvents, collectMessages } from '../support/events.mts';
import { close, encodeFrames, MASK, PING, text } from '../support/frames.mts';
import { rawConnect, UPGRADE_HEADERS, upgradeResponse } from '../support/raw-peer.mts';
import { closeAfterTest, connect, echo, HOST, listen } from '../support/servers.mts';
import { isNative, NATIVE_IO } from '../support/tls.mts';
import { Wire } from '../support/wire.mts';

function adopt(stream, options, Class = WebSocket) {
  const socket = Class.fromSocket(stream, options);
  onTestFinished(() => socket.terminate());
  return socket;
}

async function expectEcho(socket) {
  const replies = collectMessages(socket);
  for (const message of MESSAGES) socket.send(message);
  expect((await replies.take(MESSAGES.length)).map(digest)).toEqual(MESSAGES.map(digest));
  socket.close(4000, 'done');
  expect(await closed(socket)).toEqual({ code: 4000, reason: 'done' });
}

const AGREEMENTS = [
  undefined,
  'permessage-deflate',
  'permessage-deflate; server_no_context_takeover; client_max_window_bits=9',
];

test.for(AGREEMENTS)('as a server for a ws client, with the extensions: %s', async (agreed) => {
  let socket = null;
  const host = http.createServer().on('upgrade', (request, stream, head) => {
    const responseHeaders = { 'Sec-WebSocket-Extensions': agreed };
    stream.write(upgradeResponse(request, responseHeaders));
    socket = adopt(stream, { role: 'server', head, responseHeaders });
    echo(socket);
  });
  const client = await connect(`ws://${HOST}:${await listen(host)}`, {}, ws.WebSocket);
  expect([socket.readyState, socket.extensions]).toEqual([1, client.extensions]);
  expect(isNative(socket)).toBe(NATIVE_IO);
  await expectEcho(client);
});

test.for(AGREEMENTS)('as a client of a ws server, with the extensions: %s', async (offer) => {
  const host = http.createServer();
  const server = closeAfterTest(new ws.WebSocketServer({ server: host, perMessageDeflate: true }));
  server.on('connection', (socket) => socket.send('hello', () => echo(socket)));
  const headers = { ...UPGRADE_HEADERS, 'Sec-WebSocket-Protocol': 'chat' };
  if (offer) headers['Sec-WebSocket-Extensions'] = offer;
  const request = http.get({ host: HOST, port: await listen(host), headers });
  const [response, stream, head] = await once(request, 'upgrade');

  const socket = adopt(stream, { role: 'client', head, responseHeaders: response.headers });
  expect([socket.protocol, socket.extensions]).toEqual(['chat', offer?.split(';')[0] ?? '']);
  expect(`${(await once(socket, 'message'))[0]}`).toBe('hello');
  await expectEcho(socket);
});

test('both ends run over an HTTP/2 stream', async () => {
  const host = http2.createServer({ settings: { enableConnectProtocol: true } });
  host.on('stream', (stream) => {
    stream.respond({ ':status': 200 });
    echo(adopt(stream, { role: 'server' }));
  });
  const session = http2.connect(`http://${HOST}:${await listen(host)}`).on('error', () => {});
  onTestFinished(() => session.destroy());
  await once(session, 'remoteSettings');
  const stream = session.request({ ':method': 'CONNECT', ':protocol': 'websocket', ':path': '/' });
  await once(stream, 'response');
  await expectEcho(adopt(stream, { role: 'client' }));
});

test('head comes first, after listeners are attached, and limits apply', async () => {
  const wire = new Wire();
  const bytes = encodeFrames([text('first'), text('too long')], MASK);
  wire.push(bytes.subarray(3));
  const head = new Uint8Array(bytes.subarray(0, 3));
  const socket = await adopt(wire, { role: 'server', head, maxPayload: 5 });
  expect(await collectEvents(socket).take(2)).toEqual([
    ['message', 'first'],
    ['error', 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH'],
  ]);
});

test('the heartbeat pings a silent peer, and then drops it', async () => {
  const wire = new Wire();
  const socket = adopt(wire, { role: 'server', heartbeat: { interval: 10, timeout: 10 } });
  expect((await closed(socket)).code).toBe(1006);
  expect(wire.frames[0].opcode).toBe(PING);
});

test.for(['destroyed', 'ended'])('a stream that is %s gives its head, and closes', async (how) => {
  const wire = new Wire();
  if (how === 'destroyed') wire.destroy(new Error('reset'));
  else await Promise.all([once(wire, 'end'), wire.resume().push(null)]);
  const head = encodeFrames([text('last'), close(4000, 'bye')], MASK);
  const socket = adopt(wire, { role: 'server', head });
  const sent = new Promise((done) => socket.send('late', done));
  expect(await collectEvents(socket).take(2)).toEqual([
    ['message', 'last'],
    ['close', 4000, 'bye'],
  ]);
  expect([await sent, wire.destroyed]).toEqual([expect.any(Error), true]);
});

test.for([false, true])('a paused socket is read, with bytes put back: %s', async (putBack) => {
  const host = net.createServer({ pauseOnConnect: true });
  const accepted = once(host, 'connection');
  const peer = await rawConnect(await listen(host));
  const [stream] = await accepted;
  if (putBack) stream.unshift(encodeFrames([text('early')], MASK));
  const socket = adopt(stream, { role: 'server' });
  peer.send(text('late'));
  const expected = putBack ? ['early', 'late'] : ['late'];
  expect(await collectMessages(socket).take(expected.length)).toEqual(expected);
});

test('a subclass makes its own kind', () => {
  class Player extends WebSocket {}
  expect(adopt(new Wire(), { role: 'client' }, Player)).toBeInstanceOf(Player);
});

test('wrong arguments are refused, and leave the stream alone', () => {
  const wire = new Wire();
  const role = 'server';
  const agreed = (value) => ({ role, responseHeaders: { 'sec-websocket-extensions': value } });
  const wrong = [
    undefined,
    { role: 'peer' },
    { role, head: 'text' },
    { role, fragmentSize: 0 },
    agreed('x-unknown'),
    { ...agreed('permessage-deflate'), perMessageDeflate: false },
  ];
  for (const options of wrong) expect(codeOf(() => adopt(wire, options))).toBe(INVALID_OPTION);
  expect(codeOf(() => adopt({}, { role }))).toBe(INVALID_OPTION);
  expect(adopt(wire, { role }).readyState).toBe(WebSocket.OPEN);
  expect(codeOf(() => adopt(wire, { role }))).toBe(INVALID_OPTION);
});

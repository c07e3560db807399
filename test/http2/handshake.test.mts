import { once } from 'node:events';
import http2 from 'node:http2';
import { text } from 'node:stream/consumers';
import { Refusal, Server, WebSocket } from 'fleetws';
import { describe, expect, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { closed, nextEvent } from '../support/events.mts';
import { rawConnect } from '../support/raw-peer.mts';
import { closeAfterTest, connect, echo, HOST, listen } from '../support/servers.mts';
import {
  addPair,
  ask,
  dialHttp2,
  openSession,
  pageServer,
  request,
  startHttp2,
} from './harness.mts';

const ENABLED = { settings: { enableConnectProtocol: true } };

async function expectEcho(session, headers = {}) {
  const { client, events } = await dialHttp2(session, headers);
  client.send('hello');
  expect(await events.next()).toEqual(['message', 'hello']);
}

describe('a server on node:http2', () => {
  test.each([
    ['with pages', () => pageServer()],
    ['without TLS or pages', () => http2.createServer()],
    ['with HTTP/1.1 too', () => pageServer({ allowHTTP1: true, ...ENABLED })],
  ])('takes WebSockets %s', async (_, create) => {
    const started = await startHttp2({}, create());
    started.server.on('connection', echo);
    await expectEcho(started.session);
    const { request } = await addPair(started, { ':path': '/a?b', cookie: 'c=d' });
    expect(request).toMatchObject({ url: '/a?b', httpVersion: '2.0' });
    expect(request.headers).toMatchObject({ cookie: 'c=d', host: `${HOST}:${started.port}` });
    expect(started.server.clientAddress(request)).toBe(HOST);
  });

  test('leaves it to the application to move the WebSockets of a port with HTTP/1.1', async () => {
    const { server, session, port } = await startHttp2({}, pageServer({ allowHTTP1: true }));
    expect(session.remoteSettings.enableConnectProtocol).toBe(false);
    await connect(`wss://${HOST}:${port}`);
    expect(server.clients.size).toBe(1);
  });

  test('still serves pages, and refuses tunnels as Node does', async () => {
    const { session, port } = await startHttp2({}, pageServer({ allowHTTP1: true, ...ENABLED }));
    expect(await text(session.request({ ':path': '/' }))).toBe('HTTP/2.0');
    expect((await ask(session, { ':protocol': 'other' })).status).toBe(405);
    const old = await rawConnect(port, { ca: certificate().cert });
    old.tcp.write('CONNECT localhost:1 HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await old.closed;
  });

  test('shares the port with another, by path', async () => {
    const { server, http, session } = await startHttp2({ path: '/a' });
    const other = closeAfterTest(new Server({ server: http, path: '/b' }));
    await Promise.all(['/a', '/b', '/b'].map((path) => dialHttp2(session, { ':path': path })));
    expect([server.clients.size, other.clients.size]).toEqual([1, 2]);
    expect((await ask(session, { ':path': '/c' })).status).toBe(400);
    server.close();
    await dialHttp2(session, { ':path': '/b' });
    other.close();
    expect((await ask(session, { ':path': '/b' })).status).toBe(503);
  });

  function takeOver(stream) {
    stream.respond({ ':status': 200 });
    echo(WebSocket.fromSocket(stream, { role: 'server' }));
  }

  test.each([
    ['connect', (request) => request.stream],
    ['stream', (stream) => stream],
  ])('leaves the requests to a listener for %s, which may answer late', async (event, streamOf) => {
    const http = pageServer({ allowHTTP1: true, ...ENABLED });
    const { server, session } = await startHttp2({}, http);
    http.on(event, (argument) => setImmediate(takeOver, streamOf(argument)));
    await expectEcho(session);
    expect(server.clients.size).toBe(0);
  });

  test('without HTTP/1.1, takes what a listener for streams has not answered or passed on', async () => {
    const { server, http, session } = await startHttp2({}, http2.createServer());
    const slow = closeAfterTest(new Server({ noServer: true, authenticate: async () => true }));
    server.on('connection', echo);
    http.on('stream', (stream, headers) => {
      if (headers[':path'] === '/own') takeOver(stream);
      if (headers[':path'] !== '/slow') return;
      const request = new http2.Http2ServerRequest(stream, headers, {}, []);
      slow.handleUpgrade(request, undefined, undefined, echo);
    });
    for (const path of ['/own', '/slow', '/']) await expectEcho(session, { ':path': path });
    expect([server.clients.size, slow.clients.size]).toEqual([1, 1]);
  });
});

test('handleUpgrade takes a request of HTTP/2, and refuses one that is no handshake', async () => {
  const server = closeAfterTest(new Server({ noServer: true }));
  const upgrade = (request) => server.handleUpgrade(request, request.stream, Buffer.alloc(0), echo);
  const http = http2.createServer(ENABLED, upgrade).on('connect', upgrade);
  const session = await openSession(http, await listen(http));
  await expectEcho(session);
  expect((await ask(session, { ':protocol': 'other' })).status).toBe(400);
  const [headers] = await once(session.request({ ':path': '/' }), 'response');
  expect(headers).toMatchObject({ ':status': 405, allow: 'CONNECT' });
});

test('it agrees on a subprotocol and compression, and sends the headers of a listener', async () => {
  const started = await startHttp2({ perMessageDeflate: true, handleProtocols: () => 'b' });
  started.server.on('headers', (lines) => {
    lines.push('Set-Cookie: a=1', 'Set-Cookie: b=2; Path=/', 'X-Time: 12:30', 'Connection: x');
  });
  const { socket, client, events, responseHeaders } = await addPair(started, {
    'sec-websocket-protocol': 'a, b',
    'sec-websocket-extensions': 'permessage-deflate',
  });
  expect(responseHeaders).toMatchObject({
    'set-cookie': ['a=1', 'b=2; Path=/'],
    'x-time': '12:30',
  });
  expect([socket.protocol, client.protocol]).toEqual(['b', 'b']);
  echo(socket);
  const message = 'compress me '.repeat(10_000);
  client.send(message);
  expect(await events.next()).toEqual(['message', message]);
  const { bytesSent, bytesReceived } = started.server.stats();
  expect(bytesSent + bytesReceived).toBeLessThan(5000);
});

describe('a refusal ends its stream alone', () => {
  const options = {
    origins: 'same-origin',
    verifyClient: ({ req }, done) => done(req.url !== '/verify', 200),
    authenticate({ url }) {
      if (url === '/teapot')
        return new Refusal(418, 'Short', { 'Retry-After': 3, 'Set-Cookie': ['a', 'b'] });
      if (url === '/bad-header') return new Refusal(403, 'No', { 'a b': 'c' });
      return url !== '/nobody' && { name: 'ada' };
    },
  };

  test.each([
    [{ origin: 'https://example.com' }, 403],
    [{ origin: 'https://example.com', host: 'example.com', ':authority': 'localhost' }, 403],
    [{ ':path': '/nobody' }, 401],
    [{ ':path': '/verify' }, 500],
    [{ ':path': '/bad-header' }, 403],
    [{ ':path': '/bad-line' }, 500],
    [{ 'sec-websocket-version': '7' }, 400],
    [{ 'sec-websocket-protocol': 'a,,' }, 400],
  ])('%j gets %i', async (headers, status) => {
    const started = await startHttp2(options);
    started.server.on('headers', (lines, { url }) => url === '/bad-line' && lines.push('a b: c'));
    started.server.on('wsClientError', (_, stream) => stream.end('HTTP/1.1 400 Bad\r\n\r\n'));
    const refused = await ask(started.session, headers);
    expect(refused.status).toBe(status);
    await nextEvent(refused.stream.resume(), 'close');
    const { identity } = await addPair(started, { origin: `https://${HOST}:${started.port}` });
    expect(identity).toEqual({ name: 'ada' });
    expect(started.server.clients.size).toBe(1);
  });

  test('with the text and headers of a Refusal', async () => {
    const { session } = await startHttp2(options);
    const { stream, responseHeaders } = await ask(session, { ':path': '/teapot' });
    expect(responseHeaders).toMatchObject({
      ':status': 418,
      'retry-after': '3',
      'set-cookie': ['a', 'b'],
      'content-type': 'text/plain; charset=utf-8',
    });
    expect(await text(stream)).toBe('Short');
  });
});

describe('limits count streams', () => {
  test('maxConnections', async () => {
    const started = await startHttp2({ maxConnections: { perAddress: 2 } });
    const { socket, client } = await addPair(started);
    await addPair(started);
    expect((await ask(started.session)).status).toBe(429);
    client.close();
    await closed(socket);
    expect((await ask(started.session)).status).toBe(200);
  });

  test('a client that will not take its refusal keeps no place', async () => {
    const verifyClient = ({ req }) => req.url === '/';
    const { http, port, session } = await startHttp2({ maxConnections: 1, verifyClient });
    const deaf = await openSession(http, port, { settings: { initialWindowSize: 0 } });
    // Only after a round trip does the server know of that window.
    await once(deaf.request({ ':path': '/' }), 'response');
    const ended = once(http, 'stream').then(([stream]) => nextEvent(stream, 'close'));
    expect((await ask(deaf, { ':path': '/no' })).status).toBe(401);
    expect((await ask(session)).status).toBe(503);
    await ended;
    expect((await ask(session)).status).toBe(200);
  });

  test('handshakeTimeout', async () => {
    const authenticate = ({ url }) => url === '/' || new Promise(() => {});
    const { session } = await startHttp2({ authenticate, handshakeTimeout: 200 });
    const { client } = await dialHttp2(session);
    await nextEvent(request(session, { ':path': '/slow' }).resume(), 'close');
    client.ping();
    await once(client, 'pong');
  });

  test('a client that leaves during authenticate is not counted', async () => {
    const authenticate = async (request) => {
      if (request.url === '/') return true;
      waiting.close(http2.constants.NGHTTP2_CANCEL);
      return nextEvent(request.stream, 'close');
    };
    const { server, http, session } = await startHttp2({ authenticate, maxConnections: 1 });
    const waiting = request(session, { ':path': '/leaving' });
    await nextEvent((await once(http, 'stream'))[0], 'close');
    await dialHttp2(session);
    expect(server.clients.size).toBe(1);
  });
});

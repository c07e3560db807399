import { once } from 'node:events';
import { Server } from 'fleetws';
import { expect, test } from 'vitest';
import { MiB } from '../support/data.mts';
import { closed, Inbox } from '../support/events.mts';
import { httpHead } from '../support/raw-peer.mts';
import { connect, dial } from '../support/servers.mts';
import { everything, messagesOf, rawClient, startEchoGateway, startGateway } from './harness.mts';

const ALLOW_ORIGIN = 'access-control-allow-origin';

function post(url, body, headers = {}) {
  return fetch(url('http'), { method: 'POST', body, headers });
}

/** Sends a request as it is written, and resolves with the response as text. */
async function sendVerbatim(port, headers, body) {
  const client = rawClient(port);
  client.write(httpHead('POST / HTTP/1.1', { Host: 'a', Connection: 'close', ...headers }) + body);
  return `${await everything(client)}`;
}

test.for(['POST', 'PUT'])('a %s body is one message, whatever the framing', async (method) => {
  const { gateway, url } = await startGateway({ framing: 'lines' });
  const responding = fetch(`${url('http')}/path`, { method, body: 'a\nb\n' });
  const { data, reply, source } = await messagesOf(gateway).next();
  expect([`${data}`, source.request.url]).toEqual(['a\nb\n', '/path']);
  expect([reply.write('<b>é</b>'), reply.write('more')]).toEqual([true, false]);
  const response = await responding;
  expect(await response.text()).toBe('<b>é</b>');
  expect(Object.fromEntries(response.headers)).toMatchObject({
    'content-type': 'text/plain; charset=utf-8',
    'x-content-type-options': 'nosniff',
    [ALLOW_ORIGIN]: '*',
  });
});

test('each way of not replying has its status', async () => {
  const { gateway, url, errors } = await startGateway({ replyTimeout: 20 });
  expect((await post(url, 'unheard')).status).toBe(404);
  gateway.on('message', (data, reply) => data.length > 0 && reply[data]());
  expect((await fetch(url('http'))).status).toBe(405);
  expect((await post(url, 'end')).status).toBe(204);
  expect((await post(url, '')).status).toBe(504);
  expect(errors.items).toEqual([{ code: 'FLEETWS_ERR_TIMEOUT', protocol: 'http' }]);
  await expect(post(url, 'destroy')).rejects.toThrow('fetch failed');
});

test.for([
  ['announced', { 'Content-Length': 5 }, ''],
  ['chunked', { 'Transfer-Encoding': 'chunked' }, '3\r\nabc\r\n2\r\nde\r\n0\r\n\r\n'],
])('a body that is too large is refused: %s', async ([, headers, body]) => {
  const { port, url, errors } = await startEchoGateway({ maxMessageSize: 4 });
  expect(await sendVerbatim(port, headers, body)).toMatch(/^HTTP\/1.1 413/);
  expect(errors.items).toEqual([{ code: 'FLEETWS_ERR_MESSAGE_TOO_LARGE', protocol: 'http' }]);
  expect(await (await post(url, 'abcd')).text()).toBe('abcd');
});

test('a body that breaks off is no message', async () => {
  const { gateway, port } = await startGateway();
  const messages = messagesOf(gateway);
  rawClient(port).end('PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nhalf');
  await once(gateway, 'clientError');
  expect(messages.items).toEqual([]);
});

test('an offer of h2c is passed over', async () => {
  const { port } = await startEchoGateway();
  const offer = { Connection: 'Upgrade, close', Upgrade: 'h2c', 'Content-Length': 5 };
  expect(await sendVerbatim(port, offer, 'hello')).toMatch(/^HTTP\/1.1 200.*hello$/s);
});

test('CONNECT is an ordinary request, which onRequest sees and the gateway refuses', async () => {
  const methods = [];
  const onRequest = ({ method }, _response, next) => {
    methods.push(method);
    next();
  };
  const client = rawClient((await startGateway({ onRequest })).port);
  for (const target of ['/', 'example.test:443']) {
    client.write(httpHead(`CONNECT ${target} HTTP/1.1`, { Host: 'a' }));
    expect(`${await once(client, 'data')}`).toMatch(/^HTTP\/1.1 405/);
  }
  expect(methods).toEqual(['CONNECT', 'CONNECT']);
});

const origins = ['https://*.example.test'];

test.for([
  ['the gateway', { origins }],
  ['its server', { server: new Server({ noServer: true, origins }) }],
])('the origins of %s hold for HTTP and WebSocket', async ([, options]) => {
  const { gateway, url } = await startEchoGateway(options);
  const messages = messagesOf(gateway);
  const [friend, stranger] = ['https://app.example.test', 'https://other.test'];
  const preflight = (origin) =>
    fetch(url('http'), {
      method: 'OPTIONS',
      headers: { origin, 'access-control-request-headers': 'x-token' },
    });

  for (const response of [await post(url, 'no', { origin: stranger }), await preflight(stranger)]) {
    expect([response.status, response.headers.get(ALLOW_ORIGIN)]).toEqual([403, null]);
  }
  await expect(connect(url('ws'), { origin: stranger })).rejects.toThrow('403');
  expect(messages.items).toEqual([]);

  expect(Object.fromEntries((await preflight(friend)).headers)).toMatchObject({
    [ALLOW_ORIGIN]: friend,
    'access-control-allow-methods': 'POST, PUT',
    'access-control-allow-headers': 'x-token',
  });
  const { headers } = await post(url, 'yes', { origin: friend });
  expect([headers.get(ALLOW_ORIGIN), headers.get('vary')]).toEqual([friend, 'Origin']);
  expect(await (await post(url, 'no browser')).text()).toBe('no browser');
});

test('an origins function that throws is a 500', async () => {
  const { url, errors } = await startEchoGateway({ origins: (origin) => new URL(origin) });
  expect((await post(url, 'x', { origin: 'null' })).status).toBe(500);
  expect((await errors.next()).code).toBe('ERR_INVALID_URL');
});

test("the application's handler comes first, and may pass a request on later", async () => {
  const { url } = await startEchoGateway({
    onRequest(request, response, next) {
      if (request.method === 'GET') response.end('page');
      else setImmediate(next);
    },
  });
  expect(await (await fetch(url('http'))).text()).toBe('page');
  expect(await (await post(url, 'message')).text()).toBe('message');
});

test.for([
  ['with an error', (_request, next) => next({ code: 'DENIED' }), 'DENIED'],
  [
    'without its body',
    (request, next) => request.resume().on('end', next),
    'FLEETWS_ERR_INVALID_MESSAGE',
  ],
])('a request that is passed on %s is no message', async ([, pass, code]) => {
  const onRequest = (request, _response, next) => pass(request, next);
  const { url, errors } = await startEchoGateway({ onRequest });
  expect((await post(url, 'message')).status).toBe(500);
  expect(errors.items).toEqual([{ code, protocol: 'http' }]);
});

test.for([
  ['has not begun', () => {}, 'Connection: close'],
  ['has begun', (response) => response.flushHeaders(), 'Connection: keep-alive'],
])('shutdown closes a connection behind a response that %s', async ([, begin, header]) => {
  const responses = new Inbox();
  const { gateway, port } = await startGateway({
    onRequest(request, response) {
      // Node's own time-out for keep-alive must not be what ends the connection.
      request.socket.server.keepAliveTimeout = 0;
      responses.push(response);
    },
  });
  const client = rawClient(port);
  client.write('GET / HTTP/1.1\r\nHost: a\r\n\r\n');
  const response = await responses.next();
  begin(response);
  const done = gateway.shutdown({ timeout: 600_000 });
  response.end('late');
  expect(`${await everything(client)}`).toMatch(new RegExp(`${header}.*late`, 's'));
  await done;
});

test('shutdown closes a WebSocket whose handshake was under way', async () => {
  const verdicts = new Inbox();
  const authenticate = () => new Promise((resolve) => verdicts.push(resolve));
  const server = new Server({ noServer: true, authenticate });
  const { gateway, url } = await startGateway({ server });
  const ending = closed(dial(url('ws')));
  const decide = await verdicts.next();
  const done = gateway.shutdown({ timeout: 600_000 });
  decide(true);
  expect((await ending).code).toBe(1001);
  await done;
});

test('shutdown closes an idle connection, and lets a queued response go out whole', async () => {
  const { gateway, port } = await startGateway();
  const messages = messagesOf(gateway);
  const ask = async (answer) => {
    const client = rawClient(port);
    client.write('POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 0\r\n\r\n');
    const { reply, source } = await messages.next();
    source.socket.server.keepAliveTimeout = 0;
    reply.write(answer);
    await once(client, 'readable');
    return client;
  };
  const [idle, slow] = [await ask('short'), await ask(Buffer.alloc(32 * MiB))];
  const done = gateway.shutdown({ timeout: 600_000 });
  expect(`${await everything(idle)}`).toMatch(/short$/);
  expect((await everything(slow)).length).toBeGreaterThan(32 * MiB);
  await done;
});

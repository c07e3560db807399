import { execFile } from 'node:child_process';
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import { promisify } from 'node:util';
import express from 'express';
import { Refusal, Server } from 'fleetws';
import { RpcServer } from 'fleetws/rpc';
import protobuf from 'protobufjs';
import { expect, onTestFinished, test } from 'vitest';
import { protobufCodec } from '../../examples/protobuf-codec.mjs';
import { KiB } from '../support/data.mts';
import { Inbox, nextEvent, turns } from '../support/events.mts';
import { httpHead } from '../support/raw-peer.mts';
import { closeAfterTest, HOST, listen } from '../support/servers.mts';
import {
  collect,
  deferred,
  limit,
  never,
  request,
  startRpc,
  thrownBy,
  UNSUPPORTED,
} from './harness.mts';

const ECHO = request('echo', [1], 1);

/** Resolves with the status, the headers, and the body as JSON or text. */
async function send(url, message, headers = {}, method = 'POST') {
  const outgoing = http.request(url, { method, headers, agent: false });
  outgoing.end(typeof message === 'object' ? JSON.stringify(message) : message);
  const [response] = await once(outgoing, 'response');
  const text = `${await buffer(response)}`;
  const body = response.headers['content-type'] === 'application/json' ? JSON.parse(text) : text;
  return { status: response.statusCode, headers: response.headers, body };
}

/** `job` answers when the test settles what it finds in `jobs`. */
async function startHttp(options = {}, serverOptions = {}) {
  const requests = new Inbox();
  const onRequest = (incoming, response) => {
    requests.push(incoming);
    started.rpc.handleRequest(incoming, response);
  };
  const started = await startRpc(options, { onRequest, ...serverOptions });
  const jobs = new Inbox();
  started.rpc.register('job', (params, context) => {
    const job = { ...deferred(), params, context };
    jobs.push(job);
    return job.promise;
  });
  const url = started.url.replace('ws', 'http');
  return { ...started, url, jobs, requests, post: (...args) => send(url, ...args) };
}

/** Sends the start of a body of unknown length. */
function begin(url, bytes) {
  const outgoing = http.request(url, { method: 'POST', agent: false }).on('error', () => {});
  onTestFinished(() => outgoing.destroy());
  outgoing.write(bytes);
  return { outgoing, status: nextEvent(outgoing, 'response').then(([it]) => it.statusCode) };
}

test('curl makes a call', async () => {
  const { url } = await startHttp();
  const body = '{"jsonrpc":"2.0","method":"echo","params":["grüß"],"id":12345678901234567890}';
  const { stdout } = await promisify(execFile)('curl', ['-si', '--noproxy', '*', '-d', body, url]);
  expect(stdout).toMatch(/^HTTP\/1.1 200 OK\r\n.*Content-Type: application\/json\r\n/s);
  expect(stdout).toMatch(
    /\r\n\r\n{"jsonrpc":"2.0","result":\["grüß"\],"id":12345678901234567890}$/,
  );
});

test('the protobuf codec works over HTTP', async () => {
  const { root } = protobuf.parse('syntax = "proto3"; message Image { bytes pixels = 1; }');
  const codec = protobufCodec(protobuf, root);
  const { url } = await startHttp({ codec });
  const image = root.lookupType('Image').create({ pixels: Buffer.of(0, 128, 255) });
  const ask = async (body) => {
    const response = await fetch(url, { method: 'POST', body });
    expect(response.headers.get('content-type')).toBe('application/octet-stream');
    return codec.decode(Buffer.from(await response.arrayBuffer()));
  };
  expect((await ask(codec.encode(request('echo', image, 1)))).result).toEqual(image);
  expect((await ask(Buffer.of(0xff))).error.code).toBe(-32700);
});

test('a codec gets a string for a body that is text', async () => {
  const codec = { encode: JSON.stringify, decode: (data) => JSON.parse(data.trim()) };
  const { post } = await startHttp({ codec });
  const { body } = await post(ECHO, { 'Content-Type': 'application/json' });
  expect(JSON.parse(body).result).toEqual([1]);
});

test('faults of a call are answered as on a WebSocket, with 200', async () => {
  const { post } = await startHttp({ maxBatch: 2, maxDepth: 2 });
  const cases = [
    ['{', { code: -32700 }],
    ['', { code: -32700 }],
    [[], { code: -32600 }],
    [request('missing', [], 1), { code: -32601 }],
    [[ECHO, ECHO, ECHO], limit('maxBatch')],
    [request('echo', [[[[]]]], 1), limit('maxDepth')],
    ...['rpc.on', 'rpc.stream'].map((name) => [
      request(name, ['feed'], 1),
      { code: -32601, data: expect.stringMatching(/HTTP/) },
    ]),
  ];
  for (const [message, error] of cases) {
    expect(await post(message)).toMatchObject({ status: 200, body: { error } });
  }
});

test('a response waits for all handlers, and is 204 if there are only notifications', async () => {
  const { post, jobs } = await startHttp({ maxCalls: 1 });
  const notified = post([request('job', ['a']), request('job', ['b'])]);
  for (const params of [['a'], ['b']]) {
    const job = await jobs.next();
    expect([job.params, job.context.signal.aborted, jobs.items]).toEqual([params, false, []]);
    job.resolve();
  }
  expect(await notified).toMatchObject({ status: 204, body: '' });

  const mixed = post([ECHO, request('job', [], 2), request('echo', [3])]);
  (await jobs.next()).resolve('done');
  expect((await mixed).body.map(({ result }) => result)).toEqual([[1], 'done']);
});

test('each request is a peer that comes and goes, and gets nothing but its reply', async () => {
  const { rpc, post, jobs } = await startHttp({ userId: () => 'ada' });
  const gone = collect(rpc, 'disconnect');
  rpc.event('feed');
  const answer = post(request('job', [], 1));
  const [peer, incoming] = await once(rpc, 'connection');
  expect([peer.socket, incoming.method]).toEqual([undefined, 'POST']);
  await expect(peer.call('confirm')).rejects.toMatchObject(UNSUPPORTED);
  expect(peer.notify('note')).toBe(false);
  rpc.broadcast('feed', {});
  rpc.user('ada').notify('dm', {});
  (await jobs.next()).resolve('only this');
  expect((await answer).body).toEqual({ jsonrpc: '2.0', result: 'only this', id: 1 });
  expect([await gone.next(), rpc.peers().size]).toEqual([peer, 0]);
});

test('a protected method needs a login in its batch, or the trust of the application', async () => {
  const { rpc, post } = await startHttp({}, { authenticate: ({ headers }) => ({ ...headers }) });
  rpc.register('secret', (_params, { peer }) => peer.identity.user ?? 42, { protected: true });
  rpc.setAuth(({ token }) => token === 'right');
  rpc.on('connection', (peer) => {
    if (peer.identity.user === 'mallory') peer.close(1008, '<b>Banned</b>');
    else if (peer.identity.user) peer.setAuthenticated(true);
  });
  const secret = request('secret', [], 2);
  const login = request('rpc.login', { token: 'right' }, 1);
  expect((await post([login, secret])).body[1].result).toBe(42);
  expect((await post(secret)).body.error.code).toBe(-32605);
  expect((await post(secret, { user: 'ada' })).body.result).toBe('ada');
  expect(await post(secret, { user: 'mallory' })).toMatchObject({
    status: 403,
    headers: { 'content-type': 'text/plain; charset=utf-8' },
    body: '<b>Banned</b>',
  });
});

test.for([
  [{ origins: 'https://app.example' }, 403],
  [{ verifyClient: () => false }, 401],
  [{ verifyClient: (_info, done) => done(false, 402) }, 402],
  [{ authenticate: async () => false }, 401],
  [{ authenticate: () => JSON.parse('{') }, 500],
  [{ authenticate: () => new Refusal(429, 'Later', { 'X-Bad': 'a\r\nb' }) }, 429],
  [{ maxConnections: 0 }, 503],
  [{ path: '/elsewhere' }, 404],
])('what keeps a WebSocket out keeps a request out: %o', async ([serverOptions, status]) => {
  const { rpc, post } = await startHttp({ path: '/' }, serverOptions);
  const peers = collect(rpc, 'connection');
  expect((await post(ECHO, { Origin: 'https://other.example' })).status).toBe(status);
  expect(peers.items).toEqual([]);
});

test('handshakeTimeout covers authenticate and the body, but not a slow handler', async () => {
  const authenticate = ({ headers }) => (headers.hang ? never() : true);
  const { post, jobs } = await startHttp({}, { authenticate, handshakeTimeout: 500 });
  const slow = post(request('job', [], 1));
  const job = await jobs.next();
  const stalled = [post(ECHO, { hang: 'yes' }), post('', { 'Content-Length': 10 })];
  const outcomes = await Promise.allSettled(stalled);
  expect(outcomes.map(({ reason }) => reason.code)).toEqual(['ECONNRESET', 'ECONNRESET']);
  job.resolve();
  expect((await slow).status).toBe(200);
});

test('only the pages that origins names get CORS headers', async () => {
  const Origin = 'https://app.example';
  const authenticate = ({ headers }) => headers.authorization;
  const { post } = await startHttp({}, { origins: Origin, authenticate });
  const allowed = { 'access-control-allow-origin': Origin };
  const asked = { Origin, 'Access-Control-Request-Headers': 'authorization' };
  expect(await post('', asked, 'OPTIONS')).toMatchObject({
    status: 204,
    headers: { ...allowed, 'access-control-allow-headers': 'authorization' },
  });
  expect(await post(ECHO, { Origin })).toMatchObject({ status: 401, headers: allowed });
  const headers = { Origin, Authorization: 'yes' };
  expect(await post(ECHO, headers)).toMatchObject({ status: 200, headers: allowed });

  const stranger = await post('', { Origin: 'https://other.example' }, 'OPTIONS');
  const unset = await (await startHttp()).post(ECHO, { Origin });
  expect([stranger.status, unset.status]).toEqual([403, 200]);
  for (const each of [stranger, unset]) expect(each.headers).not.toMatchObject(allowed);
});

test('the path chooses the namespace, in its one spelling, and only POST is served', async () => {
  const { rpc, url } = await startHttp({ path: '/rpc' });
  rpc.of('/admin').register('echo', () => 'admin');
  const results = [];
  for (const path of ['/rpc?a=1', '/rpc/admin', '/rpc/%61dmin', '/rpc/none', '/', '/abc/admin']) {
    const { status, body } = await send(url + path, ECHO);
    results.push(body.result ?? status);
  }
  expect(results).toEqual([[1], 'admin', 404, 404, 404, 404]);
  expect(await send(`${url}/rpc`, '', {}, 'GET')).toMatchObject({
    status: 405,
    headers: { allow: 'POST' },
  });
});

test.for([
  [{ maxMessageSize: 100 }, {}],
  [{}, { maxPayload: 100 }],
])('a body over a limit gets 413 before it has ended: %o %o', async (options) => {
  const { url, post } = await startHttp(...options);
  expect((await post(JSON.stringify(ECHO).padEnd(100))).status).toBe(200);
  expect((await post('', { 'Content-Length': 101 })).status).toBe(413);
  expect(await begin(url, Buffer.alloc(101)).status).toBe(413);
});

test('unfinished bodies share maxReceiveMemory, and the largest is dropped', async () => {
  const { url, requests } = await startHttp({}, { maxReceiveMemory: 400 * KiB });
  const [large, small] = [350, 70].map((size) => begin(url, ' '.repeat(size * KiB)));
  await requests.take(2);
  expect(await large.status).toBe(503);
  small.outgoing.end(JSON.stringify(ECHO));
  expect(await small.status).toBe(200);
});

test('a caller that leaves aborts its handler and frees its place', async () => {
  const { rpc, url, post, jobs } = await startHttp({}, { maxConnections: 1 });
  const { outgoing } = begin(url, JSON.stringify(request('job', [], 1)));
  outgoing.end();
  const { context } = await jobs.next();
  expect((await post(ECHO)).status).toBe(503);
  outgoing.destroy();
  await once(rpc, 'disconnect');
  expect([context.signal.aborted, (await post(ECHO)).status]).toEqual([true, 200]);
});

test('pipelined requests run one at a time, and take one place', async () => {
  const { port, jobs, requests, post } = await startHttp({}, { maxConnections: 1 });
  const tcp = net.connect(port, HOST);
  onTestFinished(() => tcp.destroy());
  const messages = [1, 2].map((id) => {
    const body = JSON.stringify(request('job', [id], id));
    return httpHead('POST / HTTP/1.1', { Host: HOST, 'Content-Length': body.length }) + body;
  });
  tcp.write(messages.join(''));
  await requests.take(2);
  await post(ECHO);
  expect(jobs.items).toHaveLength(1);
  (await jobs.next()).resolve();
  expect((await jobs.next()).params).toEqual([2]);
});

test('a shutdown lets a running call finish, and does not wait for its idle connection', async () => {
  const { server, url, jobs } = await startHttp();
  const answer = fetch(url, { method: 'POST', body: JSON.stringify(request('job', [], 1)) });
  const job = await jobs.next();
  const done = server.shutdown({ timeout: 60_000 });
  job.resolve('last');
  expect((await answer).headers.get('connection')).toBe('close');
  expect((await (await answer).json()).result).toBe('last');
  await done;
});

test.for([60_000, 0])(
  'a shutdown waits for a call on a host server, for %i ms',
  async (timeout) => {
    const host = http.createServer((incoming, response) => rpc.handleRequest(incoming, response));
    const server = new Server({ server: host });
    const rpc = new RpcServer(server);
    const order = [];
    rpc.register('stop', async () => {
      order.push(server.shutdown({ timeout }).then(() => order.push('stopped')));
      await (timeout ? turns(5) : never());
      order.push('finished');
    });
    const answer = send(`http://${HOST}:${await listen(host)}`, request('stop', [], 1));
    expect(
      await answer.then(
        ({ status }) => status,
        ({ code }) => code,
      ),
    ).toBe(timeout ? 200 : 'ECONNRESET');
    await order.shift();
    expect(order).toEqual(timeout ? ['finished', 'stopped'] : ['stopped']);
  },
);

test('it serves an Express route, reports a body parser in front, and stops with its server', async () => {
  const app = express();
  const host = http.createServer(app);
  const server = closeAfterTest(new Server({ server: host }));
  const rpc = new RpcServer(server, { path: '/rpc' });
  const faults = collect(rpc, 'handlerError');
  rpc.register('echo', (params) => params);
  app.post('/rpc', express.json(), (incoming, response) => rpc.handleRequest(incoming, response));
  const url = `http://${HOST}:${await listen(host)}/rpc`;

  expect((await send(url, ECHO)).body.result).toEqual([1]);
  expect((await send(url, ECHO, { 'Content-Type': 'application/json' })).status).toBe(500);
  expect((await faults.next()).message).toMatch(/body parser/);
  server.close();
  expect((await send(url, ECHO)).status).toBe(503);
});

test('other dialects have no HTTP', async () => {
  const { rpc } = await startRpc({ dialect: 'typed' });
  expect(thrownBy(() => rpc.handleRequest({}, {}))).toMatchObject(UNSUPPORTED);
});

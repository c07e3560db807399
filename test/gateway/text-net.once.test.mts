import { once } from 'node:events';
import { createReadStream, readFileSync } from 'node:fs';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import { finished } from 'node:stream/promises';
import { setTimeout } from 'node:timers/promises';
import textNet from '@dongmuni/nodejs-text-net';
import { RpcError, WorkerPool } from 'fleetws/rpc';
import { expect, onTestFinished, test, vi } from 'vitest';
import { digest, KiB, MiB, noise } from '../support/data.mts';
import { nextEvent, turns } from '../support/events.mts';
import { HOST, listen } from '../support/servers.mts';
import { exchange, plateau, rawClient, rpcClient, startRpcGateway } from './harness.mts';

const QUIET = { logConnection: false, logSession: false };
const AWKWARD = ['two words', '100%', 'tab\tand\r\nline', 'é ☃', 'no\u00a0break'];

/** A file of more than one chunk that every checkout has. */
const FILE = new URL('../../package-lock.json', import.meta.url);

function startTextNet(options) {
  return startRpcGateway('text-net', { dialect: 'text-net' }, options);
}

function ourClient(port, tcpOptions = {}) {
  const options = { dialect: 'text-net', maxRetries: 0 };
  return rpcClient(`tcp://${HOST}:${port}`, { framing: 'text-net', ...tcpOptions }, options);
}

async function theirClient(port, options = {}) {
  const client = textNet.connect({ host: HOST, port, ...QUIET, ...options }).on('error', () => {});
  onTestFinished(() => client.closeStream());
  await once(client, 'connect');
  return client;
}

/** Their server cannot say which port it got, so their connections run on a server of ours. */
function startTheirServer(onClient) {
  const accept = (socket) => new textNet.Client(socket, { ...QUIET, isServer: true });
  return listen(net.createServer((socket) => onClient(accept(socket).on('error', () => {}))));
}

function request(client, code, args = [], body = null) {
  return new Promise((resolve) => client.sendRequest(code, args, body, 20_000, resolve));
}

/** Their streams do not end in the way that Node's consumers wait for. */
async function readSession(session) {
  const chunks = [];
  await nextEvent(
    session.on('data', (chunk) => chunks.push(chunk)),
    'end',
  );
  return Buffer.concat(chunks);
}

test('their client completes requests, and is told of failures', async () => {
  const { rpc, port } = await startTextNet();
  rpc.register('ECHO', (params) => params);
  rpc.register('DENY', () => Promise.reject(new RpcError(403, 'Not for you')));
  rpc.register('BUG', () => Promise.reject(new Error('secret')));
  rpc.on('handlerError', () => {});
  const client = await theirClient(port);
  const body = noise(100 * KiB);
  const echoed = await request(client, 'ECHO', AWKWARD, body);
  expect([echoed.code, echoed.args, digest(echoed.body)]).toEqual(['100', AWKWARD, digest(body)]);
  expect(await request(client, 'DENY')).toMatchObject({ code: '403', args: ['Not for you'] });
  expect(await request(client, 'BUG')).toMatchObject({ code: '500', args: ['Internal error'] });
  expect(await request(client, 'WHAT')).toMatchObject({ code: '201', args: ['unknown_command'] });
});

test('notifications go both ways', async () => {
  const { rpc, port } = await startTextNet();
  rpc.event('NEWS');
  rpc.register('NTFY', ({ args }) => rpc.publish('NEWS', args));
  const client = await theirClient(port);
  client.sendMessage('NTFY', 0, ['hello']);
  expect((await once(client, 'NEWS'))[0]).toMatchObject({ tid: '0', args: ['hello'] });
});

test('their workers serve our pool, and leave it', async () => {
  const { rpc, port } = await startTextNet();
  const pool = new WorkerPool(rpc, { protected: false });
  const workers = [];
  for (const name of ['first', 'second']) {
    const joined = once(pool, 'join');
    const worker = await theirClient(port, { autoRegister: true });
    worker.on('HASH', ({ tid, body }) => worker.sendMessage('100', tid, [name, digest(body)]));
    workers.push(worker);
    await joined;
  }
  const hash = digest(Buffer.from('job'));
  expect(await pool.call('HASH', 'job')).toMatchObject({ code: 100, args: ['first', hash] });
  expect(await pool.call('HASH', 'job')).toMatchObject({ code: 100, args: ['second', hash] });
  workers[0].closeStream();
  await once(pool, 'leave');
  expect((await pool.call('HASH', 'job')).args[0]).toBe('second');
});

test('a protected pool takes no worker that has not logged in', async () => {
  const { rpc, port } = await startTextNet();
  const pool = new WorkerPool(rpc);
  rpc.register('AUTH', ({ args }, { peer }) => peer.setAuthenticated(args[0] === 'key'));
  const worker = await theirClient(port, { autoRegister: true });
  await request(worker, 'AUTH', ['key']);
  expect(pool.workers().size).toBe(0);
  worker.sendMessage('RGST', 0, ['host']);
  await once(pool, 'join');
});

test('their client transfers a file, and gets one', async () => {
  const { rpc, port } = await startTextNet();
  const client = await theirClient(port);
  rpc.registerStream('FILE', async (stream, [name], { peer }) => {
    const content = await buffer(stream);
    stream.end(`${name}: ${digest(content)}`);
    (await peer.openStream('COPY', [name])).end(content);
  });
  const copy = new Promise((resolve) => {
    client.onSession('COPY', (session) => resolve(readSession(session)));
  });
  const upload = createReadStream(FILE).pipe(client.createSession('FILE', ['my file']));
  const expected = digest(readFileSync(FILE));
  expect(`${await readSession(upload)}`).toBe(`my file: ${expected}`);
  expect(digest(await copy)).toBe(expected);
});

test('a stream that nobody offers is reset', async () => {
  const { port } = await startTextNet();
  const session = (await theirClient(port)).createSession('NONE', []);
  session.write('hello');
  expect((await nextEvent(session, 'error'))[0].message).toBe('Remote session is closed.');
});

test('a stream that is not read holds its sender back', async () => {
  const { rpc, port, gateway } = await startTextNet();
  const opened = new Promise((resolve) => rpc.registerStream('FILE', resolve));
  const connected = once(gateway, 'connect');
  (await ourClient(port).openStream('FILE')).end(Buffer.alloc(4 * MiB));
  const [, { socket }] = await connected;
  expect(await plateau(() => socket.bytesRead)).toBeLessThan(MiB);
  expect(await buffer(await opened)).toHaveLength(4 * MiB);
});

test('pings keep a connection open, and an idle one is closed', async () => {
  const { port, errors } = await startTextNet({ idleTimeout: 1000 });
  const theirs = await theirClient(port, { idlePingTimeout: 20 });
  const ours = ourClient(port, { pingInterval: 20 });
  await setTimeout(200);
  const idle = rawClient(port).resume();
  idle.write('PING 0 0\r\n');
  await once(idle, 'close');
  expect(errors.items).toEqual([{ code: 'FLEETWS_ERR_TIMEOUT', protocol: 'raw' }]);
  expect([idle.bytesRead, ours.connected]).toEqual([0, true]);
  expect((await request(theirs, 'WHAT')).code).toBe('201');
});

test('our client calls their server, works for it, and streams to it', async () => {
  let registered = null;
  const port = await startTheirServer((client) => {
    registered = once(client, 'RGST').then(() => request(client, 'WORK', ['2']));
    client.on('ECHO', ({ tid, args, body }) => client.sendMessage('100', tid, args, body));
    client.on('FAIL', ({ tid }) => client.sendMessage('404', tid, ['not', 'found']));
    client.onSession('ECHO', (session) => session.pipe(session));
  });
  const client = ourClient(port);
  const result = await client.call('ECHO', { args: AWKWARD, body: 'text' });
  expect(result).toEqual({ code: 100, args: AWKWARD, body: Buffer.from('text') });
  await expect(client.call('FAIL')).rejects.toMatchObject({ code: 404, message: 'not found' });
  await expect(client.call('WHAT')).rejects.toMatchObject({ code: -32601 });

  client.register('WORK', ({ args }) => [args[0] * 2]);
  await client.joinPool();
  expect((await registered).args).toEqual(['4']);
  const sent = noise(300 * KiB);
  expect(digest(await buffer((await client.openStream('ECHO')).end(sent)))).toBe(digest(sent));
});

test('what the format cannot express is refused before it is sent', async () => {
  const client = ourClient((await startTextNet()).port);
  for (const [name, params] of [
    ['lowercase'],
    ['SESS'],
    ['ABC', { price: 3 }],
    ['ABC', [{}]],
    ['ABC', ['x'.repeat(KiB)]],
  ]) {
    await expect(client.call(name, params)).rejects.toMatchObject({
      code: 'FLEETWS_ERR_RPC_UNSUPPORTED',
    });
  }
});

test('bad commands are answered, bad replies are not, and the connection goes on', async () => {
  const { rpc, port } = await startTextNet();
  rpc.register('TIME', () => ['noon']);
  const lines = ['bad 1 0', 'TIME 2 0 %zz', '100 9 0 %zz', '', 'SESS 3 0 x', 'TIME t-4', ''];
  expect((await exchange(port, lines.join('\r\n'))).split('\r\n')).toEqual([
    '500 1 0 Invalid%20Request',
    '500 2 0 Parse%20error',
    '100 t-4 0 noon',
    '',
  ]);
});

test("a stream's pieces may be larger than the RpcServer's maxMessageSize", async () => {
  const options = { dialect: 'text-net', maxMessageSize: 16 * KiB };
  const { rpc, port } = await startRpcGateway('text-net', options);
  const opened = new Promise((resolve) => rpc.registerStream('FILE', resolve));
  const sent = noise(100_000);
  (await ourClient(port).openStream('FILE')).end(sent);
  expect(digest(await buffer(await opened))).toBe(digest(sent));
});

test('a piece that cannot be read resets its stream at both ends', async () => {
  const { rpc, port } = await startTextNet();
  const opened = new Promise((resolve) => rpc.registerStream('FILE', resolve));
  const sent = 'SESS 0 0 2 S FILE\nSESS 0 1 2 P %zz\nxSESS 0 0 2 F\nSESS 0 0 4 S %zz\n';
  expect(await exchange(port, sent)).toBe('SESS 0 0 2 R\r\nSESS 0 0 4 R\r\n');
  expect((await opened).errored).toMatchObject({ code: -32700 });
});

test.for(['tcp', 'ws'])('a stream that stays unread is reset (%s)', async (scheme) => {
  const dialect = 'text-net';
  const { rpc, url } = await startRpcGateway(dialect, { dialect, stallTimeout: 20 });
  const opened = new Promise((resolve) => rpc.registerStream('FILE', resolve));
  rpc.register('TIME', () => ['noon']);
  const client = rpcClient(url(scheme), scheme === 'tcp' ? { framing: dialect } : undefined, {
    dialect,
  });
  (await client.openStream('FILE')).write(Buffer.alloc(MiB));
  await expect(finished(await opened)).rejects.toMatchObject({ data: 'stallTimeout' });
  expect((await client.call('TIME')).args).toEqual(['noon']);
});

test.for([
  ['stallTimeout', { stallTimeout: 20 }, {}],
  ['idleTimeout', { stallTimeout: 0 }, { idleTimeout: 200 }],
])('a peer that overfills a stream and leaves is let go by %s', async ([, limits, options]) => {
  const rpcOptions = { dialect: 'text-net', streamWindow: 4 * KiB, ...limits };
  const { rpc, port } = await startRpcGateway('text-net', rpcOptions, options);
  rpc.registerStream('FILE', () => {});
  const piece = `SESS 0 ${8 * KiB} 2 P\n${'x'.repeat(8 * KiB)}`;
  rawClient(port).end(`SESS 0 0 2 S FILE\n${piece.repeat(20)}`);
  await once(rpc, 'disconnect');
  expect(rpc.peers().size).toBe(0);
});

test("a stream that is read again does not undo the application's pause", async () => {
  const rpcOptions = { dialect: 'text-net', streamWindow: 4 * KiB };
  const { gateway, rpc, port } = await startRpcGateway('text-net', rpcOptions);
  const opened = new Promise((resolve) => rpc.registerStream('FILE', resolve));
  const connected = once(gateway, 'connect');
  rawClient(port).write(`SESS 0 ${8 * KiB} 2 SP FILE\n${'x'.repeat(8 * KiB)}SESS 0 1 2 PF\ny`);
  const [[reply], stream] = await Promise.all([connected, opened]);
  reply.pause();
  await once(stream, 'data');
  await turns(5);
  expect(stream.readableEnded).toBe(false);
  reply.resume();
  await once(stream, 'end');
});

test('over WebSocket too, a reader that falls behind pauses the connection', async () => {
  const { rpc, url } = await startTextNet();
  const opened = new Promise((resolve) => {
    rpc.registerStream('FILE', (stream, _args, { peer }) => resolve({ stream, peer }));
  });
  rpc.register('TIME', () => ['noon']);
  const client = rpcClient(url('ws'), undefined, { dialect: 'text-net' });
  await expect(finished(await client.openStream('NONE'))).rejects.toMatchObject({ code: -32003 });

  (await client.openStream('FILE')).end(noise(8 * MiB));
  const { stream, peer } = await opened;
  await vi.waitFor(() => expect(peer.socket.isPaused).toBe(true), 10_000);
  expect(digest(await buffer(stream))).toBe(digest(noise(8 * MiB)));
  expect((await client.call('TIME')).args).toEqual(['noon']);
});

test('a worker joins without an answer', async () => {
  const { gateway, rpc, url } = await startTextNet();
  const pool = new WorkerPool(rpc, { protected: false });
  const client = rpcClient(url('ws'), undefined, { dialect: 'text-net' });
  await Promise.all([client.joinPool(), once(pool, 'join')]);
  expect(gateway.server.stats().messagesSent).toBe(0);
});

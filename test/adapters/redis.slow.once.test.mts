import { once } from 'node:events';
import { cpSync, mkdtempSync, rmSync } from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import tls from 'node:tls';
import { inspect } from 'node:util';
import { redisAdapter } from 'fleetws/redis';
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { PROJECT_ROOT, runScript, runScriptForJson } from '../support/child.mts';
import { hex, MiB, range } from '../support/data.mts';
import { Inbox } from '../support/events.mts';
import { MEMORY_PROBE } from '../support/measured.mts';
import { HOST, listen } from '../support/servers.mts';
import { skipTo, startNode, untilHeard } from './nodes.mts';
import { freePort, requireRedis, startRedis, tlsSettings } from './redis-server.mts';
import { startStallingProxy } from './stalling-proxy.mts';

const UNAVAILABLE = 'FLEETWS_ERR_ADAPTER_UNAVAILABLE';
const DROPPED = 'FLEETWS_ERR_ADAPTER_DROPPED';
const PATIENTLY = { timeout: 20_000, interval: 10 };

beforeEach(requireRedis);

function temporaryDirectory() {
  const directory = mkdtempSync(join(tmpdir(), 'fleetws-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  return directory;
}

const startTwo = (options) => Promise.all([0, 1].map(() => startNode(redisAdapter(options))));

/** Waits until the channels of `name` that have subscribers are exactly `expected`. */
const untilChannels = (redis, name, expected) =>
  vi.waitFor(async () => {
    const channels = await redis.call('pubsub', 'channels', `fleetws:${name}:*`);
    expect(channels.sort()).toEqual(expected.map((channel) => `fleetws:${name}:${channel}`).sort());
  }, PATIENTLY);

test('subscribes only to rooms that have members here', async () => {
  const redis = await startRedis();
  const { server, member } = await startNode(redisAdapter({ url: redis.url, name: 'app' }));
  const expectChannels = (...names) => untilChannels(redis, 'app', names);

  const [first, second] = [await member('a', 'b'), await member('b')];
  server.publish('elsewhere', 'needs no subscription');
  await expectChannels('all', 'room:a', 'room:b');
  first.client.close();
  await expectChannels('all', 'room:b');
  const many = range(3000).map((index) => `c${index}`);
  for (const room of many) server.join(second.socket, room);
  await expectChannels('all', 'room:b', ...many.map((room) => `room:${room}`));
  second.client.close();
  await expectChannels('all');
  await server.shutdown();
  await expectChannels();
});

test('survives a Redis that is killed and restarted under traffic', async () => {
  const redis = await startRedis();
  const [a, b] = await startTwo({ url: redis.url });
  const [local, remote, leaver] = [
    await a.member('x'),
    await b.member('x', 'y'),
    await b.member('z'),
  ];
  await untilHeard(a, b);
  let sent = 0;
  const traffic = setInterval(() => a.server.publish(['x', 'y'], sent++), 1);
  onTestFinished(() => clearInterval(traffic));

  for (const round of range(2)) {
    await vi.waitUntil(() => remote.messages.items.length > 20, PATIENTLY);
    await redis.kill();
    for (const { errors } of [a, b]) expect((await errors.next()).code).toBe(UNAVAILABLE);
    const duringOutage = sent + 20;
    await vi.waitUntil(() => local.messages.items.length > duringOutage, PATIENTLY);
    b.server.leave(leaver.socket, 'z');
    const late = await b.member(`late ${round}`);

    await redis.start();
    await untilHeard(a, b);
    a.server.publish(`late ${round}`, 'welcome');
    expect(await late.messages.next()).toBe('welcome');
  }
  clearInterval(traffic);
  a.server.publish('x', sent++);
  await vi.waitUntil(() => remote.messages.items.at(-1) === `${sent - 1}`, PATIENTLY);

  expect(await local.messages.take(sent)).toEqual(range(sent).map(String));
  const received = remote.messages.items.map(Number);
  expect(received).toEqual([...new Set(received)].sort((x, y) => x - y));
  expect(await redis.call('pubsub', 'channels', '*:z')).toEqual([]);
});

test('starts while Redis is down', async () => {
  const redis = await startRedis();
  await redis.kill();
  const [a, b] = await startTwo({ url: redis.url });
  expect((await a.errors.next()).message).toMatch('ECONNREFUSED');
  await redis.start();
  await untilHeard(a, b);
});

test('notices a Redis that falls silent, and recovers', async () => {
  const redis = await startRedis();
  const [a, b] = await startTwo({ url: redis.url, timeout: 300 });
  await untilHeard(a, b);
  redis.signal('SIGSTOP');
  await skipTo(b.errors, ({ message }) => message.includes('no answer within 300 ms'));
  redis.signal('SIGCONT');
  await untilHeard(a, b);
});

test.each(['SIGKILL', 'SIGSTOP'])(
  'after %s, bounds memory and lets the process end',
  async (signal) => {
    const redis = await startRedis();
    const pid = /process_id:(\d+)/.exec(await redis.call('info', 'server'))[1];
    const { growth, codes } = await runScriptForJson(`
    ${MEMORY_PROBE}
    import { Server, WebSocket } from 'fleetws';
    import { redisAdapter } from 'fleetws/redis';
    import { once } from 'node:events';
    const codes = new Set();
    const [server, other] = [0, 1].map(() => {
      const adapter = redisAdapter({ url: '${redis.url}', maxQueuedBytes: ${4 * MiB} });
      return new Server({ host: '${HOST}', port: 0, adapter });
    });
    server.on('adapterError', ({ code }) => codes.add(code));
    await once(server, 'listening');
    const client = new WebSocket('ws://${HOST}:' + server.address().port);
    const [socket] = await once(server, 'connection');
    const probe = setInterval(() => other.broadcast('probe'), 5);
    await once(client, 'message');
    clearInterval(probe);
    await other.shutdown();

    process.kill(${pid}, '${signal}');
    const held = async () => {
      await memory();
      const { heapUsed, arrayBuffers } = process.memoryUsage();
      return heapUsed + arrayBuffers;
    };
    const before = await held();
    for (let index = 0; index < 100_000; index++) {
      server.publish('room', Buffer.alloc(index % 100 ? 1 : 100_000));
      server.join(socket, 'room ' + index);
      if (index % 100 === 0) await new Promise(setImmediate);
      server.leave(socket, 'room ' + index);
    }
    const growth = (await held()) - before;
    await server.shutdown();
    console.log(JSON.stringify({ growth, codes: [...codes] }));
  `);
    expect(growth).toBeLessThan(10 * MiB);
    expect(codes).toContain(DROPPED);
  },
);

test('sends what was published before it had connected, and then lets the process end', async () => {
  const { url } = await startRedis();
  const [a, b] = await startTwo({ url });
  const { messages } = await b.member('room');
  await untilHeard(a, b);
  const result = await runScript(`
    import { Server } from 'fleetws';
    import { redisAdapter } from 'fleetws/redis';
    const create = (options) => new Server({ ...options, adapter: redisAdapter({ url: '${url}' }) });
    create({ noServer: true }).close();
    try { create({ port: -1 }); } catch (error) { console.log(error.code); }
    const server = create({ noServer: true });
    server.publish('room', 'from a script');
    server.close();
  `);
  expect(result).toMatchObject({ code: 0, stdout: 'ERR_SOCKET_BAD_PORT\n', stderr: '' });
  expect(await messages.next()).toBe('from a script');
});

test('refuses at the publisher a message that would make Redis drop its subscribers', async () => {
  const [a, b] = await startTwo({ url: (await startRedis()).url });
  const [local, remote] = [await a.member(), await b.member()];
  await untilHeard(a, b);
  a.server.broadcast(Buffer.alloc(33 * MiB));
  a.server.broadcast('next');
  expect(await a.errors.next()).toMatchObject({
    code: DROPPED,
    message: expect.stringContaining('"maxMessageBytes"'),
  });
  expect(await remote.messages.next()).toBe('next');
  expect((await local.messages.next()).length).toBe(33 * MiB);
  expect([a.errors.items, b.errors.items]).toEqual([[], []]);
});

test('counts the names of the rooms towards maxMessageBytes', async () => {
  const { url } = await startRedis();
  const [a, b] = await startTwo({ url, maxMessageBytes: 100 });
  const { messages } = await b.member('room');
  await untilHeard(a, b);
  a.server.publish(['room', 'x'.repeat(100)], 'long list');
  a.server.broadcast('x'.repeat(101));
  a.server.broadcast('y'.repeat(100));
  expect(await messages.next()).toBe('y'.repeat(100));
  expect(a.errors.items.map(({ code }) => code)).toEqual([DROPPED]);
  expect(() => redisAdapter({ url, maxMessageBytes: 0 })).toThrow('"maxMessageBytes" must be');
});

test('reads version 1, and reports other versions and garbage', async () => {
  const redis = await startRedis();
  const [a, b] = await startTwo({ url: redis.url });
  const { messages } = await b.member('r');
  await untilHeard(a, b);
  const head = 'f1 01 00 0102030405060708 000000000001';
  const envelope = (rooms, size = rooms.length) =>
    Buffer.concat([hex(head), Buffer.from([0, 0, 0, size]), Buffer.from(`${rooms}hello`)]);
  const garbage = ['', '{"json":1}', hex('f1'), hex(head), envelope('["r"]', 200)];
  for (const rooms of ['["r"', '"r"', '[1]', 'null']) garbage.push(envelope(rooms));

  for (const bytes of [...garbage, hex('f1 02 00'), envelope('["r"]')]) {
    await redis.call('publish', 'fleetws:default:room:r', bytes);
  }
  expect(await messages.next()).toBe('hello');
  expect(new Set(b.errors.items.map(({ code, message }) => `${code} ${message}`))).toEqual(
    new Set([
      'FLEETWS_ERR_ADAPTER_MALFORMED Ignored a malformed adapter message',
      'FLEETWS_ERR_ADAPTER_VERSION Ignored an adapter message of version 2',
    ]),
  );
});

test('logs in with a password, over TLS', async () => {
  const port = await freePort();
  await startRedis(...tlsSettings(port), '--requirepass', 'p@ss/word');
  const url = `rediss://:${encodeURIComponent('p@ss/word')}@${HOST}:${port}`;
  const [a, b] = await startTwo({ url, tls: { ca: certificate().cert } });
  await untilHeard(a, b);
  const distrustful = await startNode(redisAdapter({ url }));
  expect((await distrustful.errors.next()).message).toMatch(/self.signed certificate/);
});

test.each([
  ['a wrong password', ['--requirepass', 'other'], 'WRONGPASS'],
  ['a Redis that quotes the command', ['--rename-command', 'AUTH', ''], 'unknown command'],
])('keeps credentials out of the error for %s', async (_, settings, detail) => {
  const { port } = await startRedis(...settings);
  const { server, errors } = await startNode(
    redisAdapter({ url: `redis://alice:hunter2@${HOST}:${port}` }),
  );
  const error = await errors.next();
  expect(error).toMatchObject({ code: UNAVAILABLE, message: expect.stringContaining(detail) });
  expect(inspect([error, server], { depth: 6, showHidden: true })).not.toMatch(/alice|hunter2/);
});

test('reports commands that Redis refuses', async () => {
  const redis = await startRedis();
  await redis.call('acl', 'setuser', 'default', '-publish');
  const { server, errors } = await startNode(redisAdapter({ url: redis.url }));
  server.broadcast('refused');
  expect((await errors.next()).message).toMatch(/refused a command.*NOPERM/);
});

test('asks again for a subscription that Redis refused', async () => {
  const redis = await startRedis();
  const [a, b] = await startTwo({ url: redis.url });
  await untilHeard(a, b);
  await redis.call('acl', 'setuser', 'default', '-subscribe');
  const { messages } = await b.member('room');
  expect((await b.errors.next()).message).toMatch(/refused a command.*NOPERM/);
  await redis.call('acl', 'setuser', 'default', '+subscribe');
  await vi.waitUntil(
    async () => (await redis.call('pubsub', 'channels', '*:room')).length,
    PATIENTLY,
  );
  a.server.publish('room', 'heard');
  expect(await messages.next()).toBe('heard');
});

test('subscribes to the other channels of a command in which one is forbidden', async () => {
  const redis = await startRedis();
  const allowed = ['all', 'room:before', 'room:after'];
  const patterns = allowed.map((channel) => `&fleetws:default:${channel}`);
  await redis.call('acl', 'setuser', 'default', 'resetchannels', ...patterns);
  const { member } = await startNode(redisAdapter({ url: redis.url }));
  await member('before', 'forbidden', 'after');
  await untilChannels(redis, 'default', allowed);
  // A new connection asks for all channels in one command.
  await redis.call('client', 'kill', 'type', 'pubsub');
  await untilChannels(redis, 'default', allowed);
});

test('makes up for refused changes, also of a room that was left and joined meanwhile', async () => {
  const redis = await startRedis();
  const proxy = await startStallingProxy(redis);
  const { server, member, errors } = await startNode(redisAdapter({ url: proxy.url }));
  const { socket } = await member('left');
  await untilChannels(redis, 'default', ['all', 'room:left']);
  await redis.call('acl', 'setuser', 'default', '-subscribe', '-unsubscribe');

  const stalled = proxy.holdFrom('NOPERM');
  server.join(socket, 'rejoined');
  const { to, chunks, release } = await stalled;
  // More commands than may be under way, so that the removal has to wait.
  const crowd = range(300).map(String);
  for (const room of crowd) server.join(socket, room);
  server.leave(socket, 'rejoined');
  to.write(chunks.shift());
  expect((await errors.next()).message).toMatch(/NOPERM.*'subscribe'/);
  server.join(socket, 'rejoined');
  server.leave(socket, 'left');
  release();
  await skipTo(errors, ({ message }) => /NOPERM.*'unsubscribe'/.test(message));

  await redis.call('acl', 'setuser', 'default', '+subscribe', '+unsubscribe');
  const rooms = ['rejoined', ...crowd].map((room) => `room:${room}`);
  await untilChannels(redis, 'default', ['all', ...rooms]);
});

test('needs only the documented permissions, even if the URL names a database', async () => {
  const redis = await startRedis();
  const commands = ['+publish', '+subscribe', '+unsubscribe', '+multi', '+exec', '+ping'];
  await redis.call('acl', 'setuser', 'app', 'on', '>secret', '&fleetws:default:*', ...commands);
  const [a, b] = await startTwo({ url: `redis://app:secret@${HOST}:${redis.port}/1` });
  const { messages } = await b.member('x');
  await untilHeard(a, b);
  a.server.publish(['x', 'y'], 'heard');
  expect(await messages.next()).toBe('heard');
  await untilChannels(redis, 'default', ['all', 'room:x']);
  expect([a.errors.items, b.errors.items]).toEqual([[], []]);
});

test('works for a user who may not ping', async () => {
  const redis = await startRedis();
  await redis.call('acl', 'setuser', 'default', '-ping');
  await untilHeard(...(await startTwo({ url: redis.url })));
});

/**
 * Starts a server that reaches Redis through a proxy, and resolves with what a member of `room` on
 * another hears. `serve(near, connect)` handles each connection to the proxy.
 */
async function startBehindProxy(serve) {
  const redis = await startRedis();
  const [a, b] = await startTwo({ url: redis.url });
  const { messages } = await b.member('room');
  await untilHeard(a, b);
  const proxy = net.createServer((near) => {
    near.on('error', () => {});
    serve(near, () => {
      const far = net.connect(redis.port, HOST).on('error', () => {});
      near.on('close', () => far.destroy()).pipe(far);
      return far;
    });
  });
  const url = `redis://${HOST}:${await listen(proxy)}`;
  return { ...(await startNode(redisAdapter({ url }))), messages };
}

test('keeps its messages while a proxy accepts connections and has no Redis behind it', async () => {
  let attempts = 0;
  let published = false;
  const { server, messages } = await startBehindProxy((near, connect) => {
    if (published && ++attempts > 4) connect().pipe(near);
    else near.once('data', () => near.destroy());
  });
  server.publish('room', 'waited');
  published = true;
  await vi.waitUntil(() => attempts > 5, PATIENTLY);
  server.publish('room', 'later');
  expect(await messages.next()).toBe('waited');
});

test('loses only what was under way when a connection breaks behind an answer', async () => {
  let broken = false;
  const { server, messages } = await startBehindProxy((near, connect) => {
    connect().on('data', (answer) => {
      near.write(answer);
      if (broken || !answer.toString().startsWith(':')) return;
      broken = true;
      near.resetAndDestroy();
    });
  });
  const count = 400;
  for (const index of range(count)) server.publish('room', `${index}`.padEnd(MiB / 50));
  await vi.waitUntil(() => messages.items.map(Number).includes(count - 1), PATIENTLY);
  expect(broken).toBe(true);
  expect(messages.items.length).toBeGreaterThan(count - 110);
});

test('drops a message that comes late, by a connection that its publisher gave up', async () => {
  const redis = await startRedis();
  const proxy = await startStallingProxy(redis);
  const a = await startNode(redisAdapter({ url: proxy.url }));
  const b = await startNode(redisAdapter({ url: redis.url }));
  const { messages } = await b.member('room');
  await untilHeard(a, b);

  const stalled = proxy.holdFrom('first');
  a.server.publish('room', 'first');
  const { from, to, release } = await stalled;
  from.destroy();
  expect((await a.errors.next()).code).toBe(UNAVAILABLE);
  a.server.publish('room', 'second');
  expect(await messages.next()).toBe('second');
  release();
  await once(to, 'data');
  a.server.publish('room', 'third');
  expect(await messages.next()).toBe('third');
});

test("keeps a publisher's order while thousands of others come and go", async () => {
  const redis = await startRedis();
  const [a, b] = await startTwo({ url: redis.url });
  const { messages } = await b.member('r');
  await untilHeard(a, b);
  const envelope = (origin, sequence, room) => {
    const head = Buffer.concat([hex('f1 01 00'), Buffer.alloc(18)]);
    head.writeUInt32BE(origin, 3);
    head[16] = sequence;
    head[20] = 5;
    return Buffer.concat([head, Buffer.from(`["${room}"]${sequence}`)]);
  };
  const others = (first) => range(4095).map((index) => envelope(first + index, 1, 'x'));
  const own = (sequence) => envelope(0, sequence, 'r');

  const script = "for _, bytes in ipairs(ARGV) do redis.call('publish', KEYS[1], bytes) end";
  const envelopes = [own(2), ...others(1), own(1), own(4), ...others(5000), own(3), own(5)];
  await redis.call('eval', script, 1, 'fleetws:default:all', ...envelopes);
  expect(await messages.take(3)).toEqual(['2', '4', '5']);
});

test('names the host to a TLS server', async () => {
  const names = new Inbox();
  const SNICallback = (name, proceed) => proceed(names.push(name));
  const port = await listen(tls.createServer({ ...certificate(), SNICallback }));
  await startNode(redisAdapter({ url: `rediss://localhost:${port}` }));
  expect(await names.next()).toBe('localhost');
});

test('says what to install if ioredis is missing', async () => {
  const cwd = temporaryDirectory();
  for (const name of ['package.json', 'dist']) {
    cpSync(join(PROJECT_ROOT, name), join(cwd, name), { recursive: true });
  }
  const { stderr } = await runScript(
    "require('fleetws/redis').redisAdapter({ url: 'redis://127.0.0.1:1' })",
    { type: 'commonjs', cwd, env: { NODE_PATH: undefined } },
  );
  expect(stderr).toMatch('npm install ioredis');
  expect(stderr).toMatch('FLEETWS_ERR_ADAPTER_SETUP');
});

import { once } from 'node:events';
import net from 'node:net';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { redisAdapter } from 'fleetws/redis';
import { Cluster, Redis } from 'ioredis';
import { beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { skipTo, startNode, untilHeard } from '../adapters/nodes.mts';
import { freePort, requireRedis, startRedis, tlsSettings } from '../adapters/redis-server.mts';
import { idle } from '../adapters/redis-sets.mts';
import { startStallingProxy } from '../adapters/stalling-proxy.mts';
import { certificate } from '../support/certificate.mts';
import { runScript } from '../support/child.mts';
import { range } from '../support/data.mts';
import { turns } from '../support/events.mts';
import { HOST, listen } from '../support/servers.mts';
import { enter, startNode as startTopicNode } from '../topics/harness.mts';
import { UNAVAILABLE } from './traffic.mts';
import { useVersion, VERSIONS } from './versions.mts';

const PERMISSIONS = ['+publish', '+subscribe', '+unsubscribe', '+multi', '+exec', '+ping'];

beforeEach(requireRedis);

describe.each(Object.keys(VERSIONS))('on ioredis %s', (version) => {
  test("shares topics with a URL's server whatever the client's options, and leaves the client alone", async () => {
    const redis = await startRedis('--unixsocket', 'redis.sock');
    const client = new (useVersion(version).Redis)({
      path: join(redis.directory, 'redis.sock'),
      keyPrefix: 'app:',
      db: 3,
      stringNumbers: true,
      enableAutoPipelining: true,
      connectionName: 'mine',
    });
    onTestFinished(() => client.disconnect());
    const id = await client.client('id');
    const topic = { presence: () => 0 };
    const a = await startTopicNode({ topic, adapter: redisAdapter({ client }) });
    const b = await startTopicNode({ topic, adapter: redisAdapter({ url: redis.url }) });
    await a.publishAll('x', [1]);
    await b.publishAll('x', [2]);
    const { seen } = await enter(a.dial('ada'), 'x', { last: 9 });
    await b.publishAll('x', [3]);
    expect(await seen.take(3)).toEqual([1, 2, 3]);
    expect(await b.rooms.members('x')).toEqual([{ user: 'ada', info: 0 }]);
    expect((await redis.call('client', 'list')).match(/name=mine/g)).toHaveLength(3);

    await a.server.shutdown();
    expect([await client.client('id'), await client.dbsize()]).toEqual([id, '0']);
    expect(a.adapterErrors.items).toEqual([]);
  });

  test('logs in over TLS as a restricted user, with the password that the client has by then', async () => {
    const port = await freePort();
    const user = ['--user', 'app', 'on', '>first', '&fleetws:default:*', ...PERMISSIONS];
    const redis = await startRedis(...tlsSettings(port), ...user);
    const options = { username: 'app', password: 'first', tls: { ca: certificate().cert } };
    const client = idle(
      new (useVersion(version).Redis)(port, HOST, { ...options, lazyConnect: true }),
    );
    const [a, b] = [
      await startNode(redisAdapter({ client })),
      await startNode(redisAdapter({ client })),
    ];
    await untilHeard(a, b);
    expect([await redis.call('acl', 'log'), a.errors.items]).toEqual([[], []]);

    await redis.call('acl', 'setuser', 'app', '<first', '>hunter2');
    await redis.call('client', 'kill', 'user', 'app');
    const error = await skipTo(a.errors, ({ message }) => message.includes('WRONGPASS'));
    client.options.password = 'hunter2';
    await untilHeard(a, b);
    expect(inspect([error, a.server], { depth: 6, showHidden: true })).not.toMatch(
      /'first'|hunter2/,
    );
  });

  test('neither repeats a message nor renews an old subscription, as the client would', async () => {
    const redis = await startRedis();
    const proxy = await startStallingProxy(redis);
    const client = idle(new (useVersion(version).Redis)(proxy.url, { lazyConnect: true }));
    const a = await startNode(redisAdapter({ client }));
    const { socket } = await a.member('left');
    const watcher = new Redis(redis.url);
    onTestFinished(() => watcher.disconnect());
    await watcher.subscribe('fleetws:default:room:room');
    const seen = [];
    watcher.on('message', (_channel, envelope) => seen.push(envelope.slice(-4)));
    a.server.publish('room', 'warm');
    await once(watcher, 'message');

    const [held, heard] = [proxy.holdFrom('once'), once(watcher, 'message')];
    a.server.publish('room', 'once');
    const { from, release } = await held;
    from.destroy();
    release();
    await heard;
    expect((await a.errors.next()).code).toBe(UNAVAILABLE);
    a.server.publish('room', 'last');
    await once(watcher, 'message');
    expect(seen).toEqual(['warm', 'once', 'last']);

    const leaving = proxy.holdFrom('unsubscribe');
    a.server.leave(socket, 'left');
    const stalled = await leaving;
    for (const end of [stalled.from, stalled.to]) end.destroy();
    await untilHeard(await startNode(redisAdapter({ url: redis.url })), a);
    expect(await redis.call('pubsub', 'channels', '*:left')).toEqual([]);
  });
});

test('refuses what is not a client, and options beside it, without showing them', () => {
  const options = { lazyConnect: true, password: 'hunter2' };
  const client = new Redis(options);
  for (const wrong of [
    { client: options },
    { client: null },
    { client: 'redis://:hunter2@localhost' },
    { client: { ...options, duplicate() {} } },
    { client, url: 'redis://localhost' },
    { client, tls: {} },
    { client: new Cluster([], options) },
    { client: new Cluster([1], { ...options, useSRVRecords: true }) },
  ]) {
    expect(() => redisAdapter(wrong)).toThrow(
      expect.objectContaining({
        code: 'FLEETWS_ERR_INVALID_OPTION',
        message: expect.stringMatching(/^"client"(?!.*hunter2)/s),
      }),
    );
  }
});

/** A proxy that passes each of Redis's chunks to `relay(chunk, socket)`. */
async function urlThrough(redis, relay) {
  const proxy = net.createServer({ noDelay: true }, (near) => {
    const far = net.connect(redis.port, HOST).on('error', () => {});
    near.on('error', () => {}).on('close', () => far.destroy());
    near.pipe(far).on('data', async (chunk) => {
      far.pause();
      await relay(chunk, near);
      far.resume();
    });
  });
  return `redis://${HOST}:${await listen(proxy)}`;
}

test('reads replies that arrive a byte at a time', async () => {
  const url = await urlThrough(await startRedis(), async (chunk, socket) => {
    for (const byte of chunk) {
      socket.write(Buffer.of(byte));
      await turns(2);
    }
  });
  const node = await startTopicNode({ adapter: redisAdapter({ url }) });
  await node.server.ready();
  const texts = ['', 'é😀', '\r\n$3\r\n', ...range(3).map(String)];
  await node.publishAll('x', texts);
  const { seen } = await enter(node.dial(), 'x', { last: 9 });
  await node.publishAll('x', texts);
  expect(await seen.take(12)).toEqual([...texts, ...texts]);
  expect(node.adapterErrors.items).toEqual([]);
});

test.each([
  ['?what\r\n', 'does not speak RESP2'],
  ['$1x\r\n', 'malformed number'],
  ['+OK\r\n', 'fits no command'],
  ['*3\r\n$9\r\nsubscribe\r\n$1\r\nx\r\n:1\r\n', 'not asked for'],
  ['+'.padEnd(70_000, 'x'), 'endless line'],
])('dials again after nonsense (%#)', async (nonsense, reason) => {
  const redis = await startRedis();
  const url = await urlThrough(redis, (chunk, socket) => {
    socket.write(chunk.includes('spoil') ? nonsense : chunk);
  });
  const [a, b] = [
    await startNode(redisAdapter({ url: redis.url })),
    await startNode(redisAdapter({ url })),
  ];
  await untilHeard(a, b);
  a.server.broadcast('spoil');
  expect(await b.errors.next()).toMatchObject({
    code: UNAVAILABLE,
    message: expect.stringContaining(reason),
  });
  await untilHeard(a, b);
});

test('passes on what was published just before process.exit(), and during it', async () => {
  const { url } = await startRedis();
  const node = await startNode(redisAdapter({ url }));
  const { messages } = await node.member('room');
  await untilHeard(await startNode(redisAdapter({ url })), node);
  const exited = runScript(`
    import { Server, WebSocket } from 'fleetws';
    import { redisAdapter } from 'fleetws/redis';
    const server = new Server({ noServer: true, adapter: redisAdapter({ url: '${url}' }) });
    const client = new WebSocket('${node.url}').on('open', () => server.broadcast('connected'));
    client.on('message', () => {
      process.on('exit', () => server.publish('room', 'during'));
      server.publish('room', 'before');
      process.exit();
    });
  `);
  expect(await messages.take(3)).toEqual(['connected', 'before', 'during']);
  expect(await exited).toMatchObject({ code: 0, stderr: '' });
});

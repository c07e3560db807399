import { mkdtempSync, rmSync } from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { redisAdapter } from 'fleetws/redis';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { skipTo, startNode, untilHeard } from '../adapters/nodes.mts';
import { freePort, requireRedis, startRedis } from '../adapters/redis-server.mts';
import { HOST, listen } from '../support/servers.mts';
import { useVersion, VERSIONS } from './versions.mts';

const PATIENTLY = { timeout: 20_000, interval: 10 };
const PERMISSIONS = ['+publish', '+subscribe', '+unsubscribe', '+multi', '+exec', '+ping'];
const USER = ['--user', 'app', 'on', '>secret', '&fleetws:default:*', ...PERMISSIONS];

beforeEach(requireRedis);

/** Two Redis servers behind one address. `leadTo` decides where new connections go. */
async function startTwoBehindProxy(...settings) {
  const directory = mkdtempSync(join(tmpdir(), 'fleetws-'));
  onTestFinished(() => rmSync(directory, { recursive: true, maxRetries: 3 }));
  const common = ['--dir', directory, '--repl-diskless-sync-delay', 0, ...USER, ...settings];
  const [first, second] = [await startRedis(...common), await startRedis(...common)];
  let target = first;
  const proxy = net.createServer((near) => {
    const far = net.connect(target.port, HOST);
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      from.on('error', () => {}).on('close', () => to.destroy());
      from.setNoDelay().pipe(to);
    }
  });
  const url = `redis://app:secret@${HOST}:${await listen(proxy)}`;
  const start = (options) => startNode(redisAdapter({ url, ...options }));
  return { first, second, start, leadTo: (redis) => (target = redis) };
}

const untilInfo = (redis, text) =>
  vi.waitFor(async () => expect(await redis.call('info', 'replication')).toMatch(text), PATIENTLY);

/** Makes it a replica of nothing, which is much quicker than a FAILOVER. */
const demote = async (redis) => redis.call('replicaof', HOST, await freePort());

const reported = ({ errors }, text) => skipTo(errors, ({ message }) => message.includes(text));

describe.each(Object.keys(VERSIONS))('on ioredis %s', (version) => {
  beforeEach(() => void useVersion(version));

  test('busy and idle servers follow a FAILOVER, with only the documented permissions', async () => {
    const { first, second, start, leadTo } = await startTwoBehindProxy();
    await second.call('replicaof', HOST, first.port);
    const [busy, idle] = [await start(), await start({ timeout: 1000 })];
    const { messages } = await idle.member('room');
    await untilHeard(busy, idle);
    await untilInfo(first, 'state=online');
    expect(busy.errors.items).toEqual([]);

    leadTo(second);
    await first.call('failover');
    await untilInfo(first, /role:slave.*no-failover/s);
    const late = await start();
    await untilHeard(busy, late);
    for (const node of [busy, idle]) {
      const error = await reported(node, 'has become a replica');
      expect(error.code).toBe('FLEETWS_ERR_ADAPTER_UNAVAILABLE');
    }
    await first.kill();
    await untilHeard(late, idle);
    await untilHeard(idle, busy);
    late.server.publish(['room', 'other'], 'heard');
    expect(await messages.next()).toBe('heard');
    expect(late.errors.items).toEqual([]);
  });

  test('servers use a replica, and say so, until the address leads to a primary', async () => {
    const { first, second, start, leadTo } = await startTwoBehindProxy();
    await demote(first);
    const [a, b] = [await start(), await start()];
    await reported(a, 'is a replica');
    await untilHeard(a, b);
    leadTo(second);
    const late = await start();
    await untilHeard(a, late);
    await untilHeard(late, b);
    await vi.waitFor(async () => {
      expect(await first.call('client', 'list')).not.toMatch('user=app');
      expect((await second.call('client', 'list')).match(/user=app/g)).toHaveLength(6);
    }, PATIENTLY);
  });

  test('the subscribing connection follows a publishing one that has moved', async () => {
    const { first, second, start, leadTo } = await startTwoBehindProxy();
    const node = await start();
    await untilHeard(await start(), node);
    leadTo(second);
    await first.call('client', 'kill', 'type', 'normal');
    await untilHeard(await start(), node);
    await reported(node, 'leads to another Redis');
  });
});

test('the subscribing connection stays if the publishing one returns to the same Redis', async () => {
  const { first, start } = await startTwoBehindProxy();
  const [a, b] = [await start(), await start()];
  await untilHeard(a, b);
  await untilHeard(b, a);
  const subscribers = async () =>
    (await first.call('client', 'list', 'type', 'pubsub')).match(/\bid=\d+/g);
  const before = await subscribers();
  await first.call('client', 'kill', 'type', 'normal');
  await untilHeard(a, b);
  await untilHeard(b, a);
  await vi.waitFor(
    async () => expect(await first.call('pubsub', 'channels', '*:probe:*')).toEqual([]),
    PATIENTLY,
  );
  expect(await subscribers()).toEqual(before);
  for (const { code } of a.errors.items) expect(code).toBe('FLEETWS_ERR_ADAPTER_UNAVAILABLE');
});

test.each([
  ['HELLO', []],
  ['ROLE', ['--rename-command', 'HELLO', '']],
])(
  'a server that publishes to a replica and closes at once learns it from %s',
  async (command, settings) => {
    const { first, start } = await startTwoBehindProxy(...settings);
    if (command === 'ROLE') await first.call('acl', 'setuser', 'app', '+role');
    const node = await start();
    await untilHeard(node, await start());
    await demote(first);
    node.server.broadcast('stranded');
    await node.server.shutdown();
    expect(node.errors.items[0].message).toMatch('has become a replica');
  },
);

test('works with a Redis that does not tell its role', async () => {
  const { start } = await startTwoBehindProxy('--rename-command', 'HELLO', '');
  const [a, b] = [await start(), await start()];
  await untilHeard(a, b);
  await a.server.shutdown();
  expect([a.errors.items, b.errors.items]).toEqual([[], []]);
});

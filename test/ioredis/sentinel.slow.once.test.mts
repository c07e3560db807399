import { redisAdapter } from 'fleetws/redis';
import { Redis } from 'ioredis';
import { beforeEach, expect, test, vi } from 'vitest';
import { startNode, untilHeard } from '../adapters/nodes.mts';
import { requireRedis } from '../adapters/redis-server.mts';
import { PATIENTLY, startSentinelSet } from '../adapters/redis-sets.mts';
import { traffic, UNAVAILABLE } from './traffic.mts';
import { useVersion, VERSIONS } from './versions.mts';

beforeEach(requireRedis);

test('rooms and topics outlive a primary that is killed under traffic, on each ioredis', async () => {
  const set = await startSentinelSet({ downAfter: 1000 });
  const runs = [];
  for (const version of Object.keys(VERSIONS)) {
    // The adapter has to find the primary, whatever the application reads from.
    const client = set.client(useVersion(version).Redis, { role: 'slave' });
    runs.push(await traffic({ client, name: `v${version}` }, ['room'], ['topic']));
  }
  await set.primary.kill();
  for (const { inRooms, finish } of runs) {
    const { gaps } = await finish();
    expect(gaps[0]).toBeGreaterThan(0);
    expect(await inRooms.b.errors.next()).toMatchObject({
      code: UNAVAILABLE,
      message: expect.stringContaining('"main"'),
    });
  }
}, 60_000);

test('follows a planned failover, passes over a silent Sentinel, and leaves no connection', async () => {
  const set = await startSentinelSet();
  const client = set.client(Redis, { failoverDetector: true });
  const [a, b] = [
    await startNode(redisAdapter({ client })),
    await startNode(redisAdapter({ client })),
  ];
  await untilHeard(a, b);
  const [first, second] = set.sentinels;
  await first.call('sentinel', 'failover', 'main');
  await vi.waitFor(async () => {
    expect(await set.replica.call('pubsub', 'numsub', 'fleetws:default:all')).toContain(2);
    const address = await second.call('sentinel', 'get-master-addr-by-name', 'main');
    expect(address).toContain(`${set.replica.port}`);
  }, PATIENTLY);

  first.signal('SIGSTOP');
  const late = await startNode(redisAdapter({ client, timeout: 2000 }));
  await untilHeard(a, late);
  await untilHeard(late, b);

  // The Sentinels' own subscriptions are at the primary and the replica.
  const watchers = () => second.call('client', 'list', 'type', 'pubsub');
  expect(await watchers()).not.toBe('');
  for (const { server } of [a, b, late]) await server.shutdown();
  await vi.waitFor(async () => expect(await watchers()).toBe(''), PATIENTLY);
});

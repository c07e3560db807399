// What topics without traffic ask of the store, and that a loss is still repaired.
import { randomUUID } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { clusterAdapter } from 'fleetws/cluster';
import { redisAdapter } from 'fleetws/redis';
import { Cluster } from 'ioredis';
import { expect, test, vi } from 'vitest';
import { requireRedis, startRedis } from '../adapters/redis-server.mts';
import { startCluster } from '../adapters/redis-sets.mts';
import { startStallingProxy } from '../adapters/stalling-proxy.mts';
import { KiB, range } from '../support/data.mts';
import { HOST } from '../support/servers.mts';
import { enter, GAP, startNode, untilListed } from './harness.mts';

const TOPICS = 200;
/** One renewal of each lease falls into it. */
const SECONDS = 10;
const REPAIR = { timeout: 5000 };
const presence = () => null;

/** Those in scripts count too. */
async function commandsOf(servers) {
  const stats = await Promise.all(servers.map((redis) => redis.call('info', 'stats')));
  return stats.reduce((sum, text) => sum + Number(/commands_processed:(\d+)/.exec(text)[1]), 0);
}

async function commandsPerTopic(servers, adapter, topic) {
  const node = await startNode({ adapter, topic, rpc: { maxTopics: TOPICS } });
  const client = node.dial('ada');
  await Promise.all(range(TOPICS).map((id) => enter(client, `${id}`)));
  await setTimeout(2000);
  const before = await commandsOf(servers);
  await setTimeout(SECONDS * 1000);
  return ((await commandsOf(servers)) - before) / SECONDS / TOPICS;
}

test('a quiet topic costs at most one command a second with presence, and a fifth without', async (context) => {
  requireRedis(context);
  const [one, other, cluster] = await Promise.all([startRedis(), startRedis(), startCluster()]);
  const [listed, unlisted, sharded] = await Promise.all([
    commandsPerTopic([one], redisAdapter({ url: one.url }), { presence }),
    commandsPerTopic([other], redisAdapter({ url: other.url }), {}),
    commandsPerTopic(cluster.nodes, redisAdapter({ client: cluster.client() }), { presence }),
  ]);
  for (const rate of [listed, sharded]) expect(rate).toSatisfy((it) => it > 0.5 && it < 0.9);
  // The renewal of the head, every 90 seconds, adds 0.09 to each.
  expect(unlisted).toBeLessThan(0.1);
}, 60_000);

/** `breakLink` stops the events for `behind`. */
async function expectRepair(direct, behind, breakLink) {
  const member = await enter(behind.dial(), 'x');
  await breakLink();
  await direct.rooms.publish('x', 'missed');
  await vi.waitFor(() => expect(member.seen.items.at(-1)).toBe('missed'), REPAIR);
  expect(member.seen.items).not.toContain(GAP);
  return member;
}

async function silentShard() {
  const cluster = await startCluster();
  const proxies = await Promise.all(cluster.nodes.map(startStallingProxy));
  const natMap = Object.fromEntries(
    cluster.nodes.map(({ port }, index) => [
      `${HOST}:${port}`,
      { host: HOST, port: Number(new URL(proxies[index].url).port) },
    ]),
  );
  const topic = { presence };
  const direct = await startNode({ topic, adapter: redisAdapter({ client: cluster.client() }) });
  const adapter = redisAdapter({ client: cluster.client(Cluster, { natMap }), timeout: 60_000 });
  const behind = await startNode({ topic, adapter });
  const stall = () => void proxies.map((proxy) => proxy.holdFrom('missed'));
  const member = await expectRepair(direct, behind, stall);
  await enter(direct.dial('bob'), 'x');
  await untilListed(member, ['bob']);
}

async function refusedSubscription() {
  const redis = await startRedis();
  await redis.call('acl', 'setuser', 'deaf', 'on', 'nopass', '~*', '&*', '+@all', '-subscribe');
  const direct = await startNode({ adapter: redisAdapter({ url: redis.url }) });
  const url = redis.url.replace('//', '//deaf:x@');
  await expectRepair(direct, await startNode({ adapter: redisAdapter({ url }) }), () => {});
}

async function overflowingRelay() {
  const name = randomUUID();
  const direct = await startNode({ adapter: clusterAdapter({ name }) });
  const behind = await startNode({ adapter: clusterAdapter({ name, maxQueuedBytes: 64 * KiB }) });
  const member = await enter(behind.dial(), 'x');
  await enter(member.client, 'busy');
  await Promise.all([
    direct.rooms.publish('busy', 'x'.repeat(128 * KiB)),
    direct.rooms.publish('x', 'missed'),
  ]);
  await vi.waitFor(() => expect(member.seen.items).toEqual(['missed']), REPAIR);
  expect(behind.adapterErrors.items).toMatchObject([{ code: 'FLEETWS_ERR_ADAPTER_DROPPED' }]);
}

async function flush() {
  const redis = await startRedis();
  const node = await startNode({ topic: { presence }, adapter: redisAdapter({ url: redis.url }) });
  const { seen } = await enter(node.dial('ada'), 'x');
  await redis.call('flushall');
  await vi.waitFor(async () => {
    expect([seen.items, (await node.rooms.members('x')).length]).toEqual([[GAP], 1]);
  }, REPAIR);
}

// These wait for polls, so they do it side by side.
test('a silent shard, a refused subscription, an overflowing relay and a flush are all found', async (context) => {
  requireRedis(context);
  await Promise.all([silentShard(), refusedSubscription(), overflowingRelay(), flush()]);
});

// A real Redis Cluster and a real Sentinel set, which end with the test that started them.
import { Cluster, Redis } from 'ioredis';
import { expect, onTestFinished, vi } from 'vitest';
import { range } from '../support/data.mts';
import { HOST } from '../support/servers.mts';
import { freePort, startRedis, startSentinel } from './redis-server.mts';

export const PATIENTLY = { timeout: 25_000, interval: 20 };

const SLOTS = 16_384;
const QUICK_SYNC = ['--repl-diskless-sync-delay', 0];

const untilReply = (redis, command, pattern) =>
  vi.waitFor(async () => expect(`${await redis.call(...command)}`).toMatch(pattern), PATIENTLY);

/** An application's client, which the adapter must leave unconnected. */
export function idle(client) {
  onTestFinished(() => expect(client.status).toBe('wait'));
  return client;
}

/**
 * Three primaries, of which the first has a replica if asked. `settings(port)` gives more arguments
 * for a node. A node that is silent for `nodeTimeout` is replaced.
 */
export async function startCluster({ replica = false, nodeTimeout = 15_000, settings } = {}) {
  const nodes = [];
  for (const _ of range(replica ? 4 : 3)) {
    const bus = await freePort();
    const node = await startRedis(
      ...['--cluster-enabled', 'yes', '--cluster-port', bus, '--cluster-node-timeout', nodeTimeout],
      ...['--cluster-replica-validity-factor', 0, '--cluster-allow-replica-migration', 'no'],
      ...QUICK_SYNC,
      ...((await settings?.()) ?? []),
    );
    nodes.push({ ...node, bus, id: await node.call('cluster', 'myid') });
  }
  const primaries = nodes.slice(0, 3);
  for (const [index, node] of nodes.entries()) {
    await node.call('cluster', 'set-config-epoch', index + 1);
    const [first, end] = [index, index + 1].map((edge) => Math.floor((edge * SLOTS) / 3));
    if (index < 3) await node.call('cluster', 'addslotsrange', first, end - 1);
    for (const { port, bus } of nodes.slice(0, index)) {
      await node.call('cluster', 'meet', HOST, port, bus);
    }
  }
  for (const node of nodes) await untilReply(node, ['cluster', 'info'], 'cluster_state:ok');
  if (replica) {
    await nodes[3].call('cluster', 'replicate', nodes[0].id);
    await untilReply(nodes[3], ['info', 'replication'], 'master_link_status:up');
    for (const node of primaries) await untilReply(node, ['cluster', 'nodes'], 'slave');
  }

  const slotOf = (name) => primaries[1].call('cluster', 'keyslot', name);

  /** The first of the names `${stem}0`, `${stem}1`... whose channel starts on that primary. */
  async function nameOn(index, stem, channelOf) {
    for (let count = 0; ; count++) {
      const slot = await slotOf(channelOf(stem + count));
      if (Math.floor(((slot + 1) * 3 - 1) / SLOTS) === index) return stem + count;
    }
  }

  /** Moves a slot as `redis-cli --cluster` does. `between` is awaited after each key. */
  async function move(name, from, to, between) {
    const slot = await slotOf(name);
    await to.call('cluster', 'setslot', slot, 'importing', from.id);
    await from.call('cluster', 'setslot', slot, 'migrating', to.id);
    for (;;) {
      const [key] = await from.call('cluster', 'getkeysinslot', slot, 1);
      if (key === undefined) break;
      await from.call('migrate', HOST, to.port, key, 0, 5000);
      await between?.();
    }
    for (const node of new Set([to, from, ...primaries])) {
      await node.call('cluster', 'setslot', slot, 'node', to.id);
    }
  }

  const client = (Class = Cluster, options = {}) =>
    idle(new Class([{ host: HOST, port: nodes[0].port }], { lazyConnect: true, ...options }));
  return { nodes, client, nameOn, move };
}

/** A primary, its replica, and three Sentinels that replace a primary after `downAfter` ms of silence. */
export async function startSentinelSet({ downAfter = 30_000 } = {}) {
  const primary = await startRedis(...QUICK_SYNC);
  const replica = await startRedis('--replicaof', HOST, primary.port);
  await untilReply(primary, ['info', 'replication'], 'state=online');
  const sentinels = [];
  for (const _ of range(3)) {
    const sentinel = await startSentinel([
      `sentinel monitor main ${HOST} ${primary.port} 2`,
      `sentinel down-after-milliseconds main ${downAfter}`,
      'sentinel failover-timeout main 2000',
    ]);
    sentinels.push(sentinel);
  }
  for (const sentinel of sentinels) {
    await untilReply(sentinel, ['info', 'sentinel'], 'slaves=1,sentinels=3');
    await untilReply(sentinel, ['sentinel', 'replicas', 'main'], 'master-link-status,ok');
  }
  const addresses = sentinels.map(({ port }) => ({ host: HOST, port }));
  const client = (Class = Redis, options = {}) =>
    idle(new Class({ sentinels: addresses, name: 'main', lazyConnect: true, ...options }));
  return { primary, replica, sentinels, client };
}

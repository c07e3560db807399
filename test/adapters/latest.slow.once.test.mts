import { redisAdapter } from 'fleetws/redis';
import { test } from 'vitest';
import { expectOnlyNewest } from './latest.mts';
import { startNode } from './nodes.mts';
import { requireRedis } from './redis-server.mts';
import { startCluster } from './redis-sets.mts';

test('Redis Cluster carries the keys of a room, several rooms and a broadcast', async (context) => {
  requireRedis(context);
  const { client } = await startCluster();
  const start = () => startNode(redisAdapter({ client: client() }));
  const a = await start();
  for (const rooms of ['x', ['x', 'y'], undefined]) await expectOnlyNewest(a, await start(), rooms);
});

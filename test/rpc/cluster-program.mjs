// Two workers with the same RpcServer, each on a port of its own, so that tests can pick one.
// The package.json beside this file keeps Node from finding fleetws by name.
import cluster from 'node:cluster';
import { createServer } from 'node:http';
import { clusterAdapter } from '../../dist/adapters/cluster/index.mjs';
import { redisAdapter } from '../../dist/adapters/redis/index.mjs';
import { Server } from '../../dist/index.mjs';
import { RpcServer } from '../../dist/rpc/index.mjs';

if (cluster.isPrimary) {
  if (process.env.EARLIER_PRIMARY) delete process.env.FLEETWS_RELAY_V1_CONFIRMS;
  // Only one of them knows that `disputed` is protected, as during an upgrade.
  cluster.fork({ DISPUTED: 'protected' });
  cluster.fork({ DISPUTED: 'public' });
} else {
  const { REDIS_URL, DISPUTED } = process.env;
  const http = createServer().listen({ host: '127.0.0.1', port: 0, exclusive: true });
  const adapter = REDIS_URL ? redisAdapter({ url: REDIS_URL }) : clusterAdapter();
  const rpc = new RpcServer(new Server({ server: http, adapter }));
  for (const namespace of [rpc, rpc.of('/other')]) {
    namespace.setAuth(() => true);
    namespace.event('news');
    namespace.event('probe');
    namespace.event('alarm', { protected: true });
    namespace.event('disputed', { protected: DISPUTED === 'protected' });
  }
  rpc.register('send', ([how, event, data], { peer }) => rpc[how](event, data, { except: peer }));
  http.on('listening', () => console.log(`${DISPUTED} ws://127.0.0.1:${http.address().port}`));
}

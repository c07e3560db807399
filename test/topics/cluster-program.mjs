// Two workers with a port each. They share topics through REDIS_URL, or else through the primary.
import cluster from 'node:cluster';
import { createServer } from 'node:http';
import { Server } from 'fleetws';
import { clusterAdapter } from 'fleetws/cluster';
import { redisAdapter } from 'fleetws/redis';
import { RpcServer } from 'fleetws/rpc';

if (cluster.isPrimary) {
  cluster.fork();
  cluster.fork();
  cluster.on('message', (_worker, message) => console.log(JSON.stringify(message)));
} else {
  const url = process.env.REDIS_URL;
  const http = createServer().listen({ host: '127.0.0.1', port: 0, exclusive: true });
  const server = new Server({
    server: http,
    adapter: url ? redisAdapter({ url }) : clusterAdapter(),
    authenticate: (request) => request.url.split('=')[1],
  });
  const rpc = new RpcServer(server, { userId: (peer) => peer.identity });
  const rooms = rpc.topic('room', { authorize: () => true, history: {}, presence: () => null });
  rpc.register('say', ([id, data], { key }) => rooms.publish(id, data, { key }));
  http.on('listening', () => process.send({ port: http.address().port, pid: process.pid }));
}

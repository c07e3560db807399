// A server from the package in the folder ROOT. It keeps its topics in REDIS_URL, or else in its
// cluster's primary. Both this code and the first release with topics can run it.
import { createRequire } from 'node:module';
import { join } from 'node:path';

const { ROOT, REDIS_URL, HISTORY_SIZE } = process.env;
const require = createRequire(join(ROOT, 'package.json'));
const { Server } = require('fleetws');
const { RpcServer } = require('fleetws/rpc');

const http = require('node:http').createServer();
const server = new Server({
  server: http,
  adapter: REDIS_URL
    ? require('fleetws/redis').redisAdapter({ url: REDIS_URL })
    : require('fleetws/cluster').clusterAdapter(),
  authenticate: ({ url }) => ({ id: url.split('=')[1] || undefined }),
});
const rpc = new RpcServer(server, { userId: (peer) => peer.identity.id });
const rooms = rpc.topic('room', {
  authorize: () => true,
  history: { size: Number(HISTORY_SIZE) },
  presence: (peer) => ({ name: peer.identity.id }),
});

const faults = [];
server.on('adapterError', ({ message }) => faults.push(message));
rpc.on('handlerError', ({ message }) => faults.push(message));
rpc.register('faults', () => faults);
rpc.register('say', ([id, data], { key }) => rooms.publish(id, data, { key }));
rpc.register('rooms', ([method, ...args]) =>
  rooms[method](...args).then(
    (result) => ({ result }),
    ({ code, message }) => ({ error: { code, message } }),
  ),
);

http.listen({ host: '127.0.0.1', port: 0, exclusive: true }, () => {
  console.log(JSON.stringify({ port: http.address().port, erases: 'erase' in rooms }));
  process.send?.('listening');
});
process.on('SIGTERM', () => server.shutdown({ timeout: 1000 }).then(() => process.exit()));

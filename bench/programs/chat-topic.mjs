// A chat room as a topic with history, in memory or in Redis.

import { HISTORY, prefill } from './chat.mjs';
import { announce, HOST, loadFleetws, settings } from './control.mjs';

const { Server } = loadFleetws();
const { RpcServer } = loadFleetws('rpc/index');
const { redisUrl: url } = settings;
const adapter = url && loadFleetws('adapters/redis/index').redisAdapter({ url });
const server = new Server({ host: HOST, port: 0, adapter });
const rpc = new RpcServer(server);
const rooms = rpc.topic('room', { authorize: () => true, history: HISTORY });
const say = (message) => rooms.publish('all', message);

rpc.register('say', say);
server.on('listening', async () => {
  await prefill(say);
  announce(server.address().port);
});

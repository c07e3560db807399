// One server of the chaos run: a chat, written as an application would write it.
import { Server } from 'fleetws';
import { redisAdapter } from 'fleetws/redis';
import { RpcServer } from 'fleetws/rpc';
import { sabotage } from './sabotage.mjs';
import { HISTORY_SIZE, HOST, REDIS_TIMEOUT } from './settings.mjs';

const [redisPort, sabotageName] = process.argv.slice(2);
sabotage(sabotageName);

const server = new Server({
  host: HOST,
  port: 0,
  adapter: redisAdapter({ url: `redis://${HOST}:${redisPort}`, timeout: REDIS_TIMEOUT }),
  authenticate: ({ url }) => ({ user: new URLSearchParams(url.slice(1)).get('user') }),
});
const rpc = new RpcServer(server, { userId: (peer) => peer.identity.user });
const kinds = {};
for (const [kind, size] of Object.entries(HISTORY_SIZE)) {
  kinds[kind] = rpc.topic(kind, {
    authorize: async () => true,
    history: { size },
    presence: (peer) => ({ name: peer.identity.user }),
  });
}

let publishing = 0;
rpc.register('say', async ({ kind, id, text }, { key }) => {
  const start = performance.now();
  publishing++;
  try {
    return await kinds[kind].publish(id, text, { key });
  } catch (error) {
    process.send({ refused: text, waited: performance.now() - start });
    throw error;
  } finally {
    publishing--;
  }
});
rpc.register('members', ({ kind, id }) => kinds[kind].members(id));

function onError(error) {
  if (!/^FLEETWS_ERR_ADAPTER_(UNAVAILABLE|DROPPED)$/.test(error.code))
    process.send({ error: error.stack });
}
server.on('adapterError', onError);
rpc.on('handlerError', onError);

server.on('listening', () => process.send({ port: server.address().port }));
process.on('message', () => process.send({ publishing }));
process.on('SIGTERM', () => server.shutdown({ timeout: 1000 }).then(() => process.exit()));
process.on('disconnect', () => process.exit());

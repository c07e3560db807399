// A server whose topics have one member each, and no traffic. Its clients are in the same process.

import { once } from 'node:events';
import { HOST, loadFleetws, onRequest, settings } from './control.mjs';

const TOPICS_PER_CLIENT = 100;
const { Server } = loadFleetws();
const { RpcClient, RpcServer } = loadFleetws('rpc/index');
const adapter = loadFleetws('adapters/redis/index').redisAdapter({ url: settings.redisUrl });

const server = new Server({ host: HOST, port: 0, adapter });
const rpc = new RpcServer(server, { userId: (peer) => peer.id });
const presence = settings.hasPresence ? () => ({ name: 'Someone' }) : undefined;
rpc.topic('room', { authorize: () => true, history: {}, presence });

async function joinAll() {
  await once(server, 'listening');
  for (let first = 0; first < settings.topics; first += TOPICS_PER_CLIENT) {
    const client = new RpcClient(`ws://${HOST}:${server.address().port}`);
    const ids = Array.from({ length: TOPICS_PER_CLIENT }, (_, index) => `${first + index}`);
    await Promise.all(ids.map((id) => client.join('room', id).ready));
  }
}

const joined = joinAll();
onRequest(async () => {
  await joined;
  const { user, system } = process.cpuUsage();
  return { seconds: (user + system) / 1e6 };
});

import { randomUUID } from 'node:crypto';
import { clusterAdapter } from 'fleetws/cluster';
import { redisAdapter } from 'fleetws/redis';
import { requireRedis, startRedis } from '../adapters/redis-server.mts';
import { collect, dialRpc, startRpc } from '../rpc/harness.mts';
import { Inbox } from '../support/events.mts';

export const GAP = Symbol('gap');
export const TOPIC_FORBIDDEN = { name: 'RpcError', code: -32607 };

/** A server with the topic `room` and the method `say`. A client names its user in the URL's query. */
export async function startNode({ adapter, topic = {}, rpc = {}, server = {} } = {}) {
  function authenticate({ url }) {
    const id = new URL(url, 'ws://host').searchParams.get('user');
    return id ? { id } : true;
  }
  const node = await startRpc(
    { userId: (peer) => peer.identity?.id, ...rpc },
    { adapter, authenticate, ...server },
  );
  const rooms = node.rpc.topic('room', { authorize: () => true, history: {}, ...topic });
  node.rpc.register('say', ([id, data], { key }) => rooms.publish(id, data, { key }));
  return {
    ...node,
    rooms,
    adapterErrors: collect(node.server, 'adapterError'),
    dial: (user, options) =>
      dialRpc(`${node.url}/?user=${user ?? ''}`, { codec: rpc.codec, ...options }),
    publishAll: (id, list) => Promise.all(list.map((data) => rooms.publish(id, data))),
    cut() {
      for (const peer of node.rpc.peers()) peer.socket.terminate();
    },
  };
}

/** Each starts two servers that share a store. The memory store has only one, which stands for both. */
export const STORES = {
  async memory(_context, options) {
    const node = await startNode(options);
    return [node, node];
  },
  cluster(_context, options) {
    const name = randomUUID();
    return Promise.all(
      [0, 1].map(() => startNode({ ...options, adapter: clusterAdapter({ name }) })),
    );
  },
  async redis(context, options) {
    requireRedis(context);
    const redis = await startRedis();
    const start = () => startNode({ ...options, adapter: redisAdapter({ url: redis.url }) });
    return [await start(), await start(), redis];
  },
};

/** Joins a room. `seen` collects its messages and gaps, and `lists` the users of each `members` event. */
export function watch(client, id, options) {
  const topic = client.join('room', id, options);
  const [seen, lists] = [new Inbox(), new Inbox()];
  topic.on('message', (data) => seen.push(data));
  topic.on('gap', () => seen.push(GAP));
  topic.on('members', (members) => lists.push(members.map(({ user }) => user).sort()));
  return { client, topic, seen, lists, closes: collect(topic, 'close') };
}

export async function enter(client, id, options) {
  const watched = watch(client, id, options);
  await watched.topic.ready;
  return watched;
}

/** Takes lists of members up to the one that is `expected`, and resolves with all that it took. */
export async function untilListed({ lists }, expected) {
  const taken = [];
  while (`${taken.at(-1)}` !== `${expected}` || taken.length === 0) taken.push(await lists.next());
  return taken;
}

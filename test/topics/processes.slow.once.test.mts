import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { requireRedis, startRedis } from '../adapters/redis-server.mts';
import { dialRpc } from '../rpc/harness.mts';
import { runScriptForJson, startScript } from '../support/child.mts';
import { HOST } from '../support/servers.mts';
import { enter, startNode, untilListed } from './harness.mts';

const PROGRAM = fileURLToPath(new URL('cluster-program.mjs', import.meta.url));

async function killAWorker(REDIS_URL) {
  const source = `
    import cluster from 'node:cluster';
    cluster.setupPrimary({ exec: ${JSON.stringify(PROGRAM)}, execArgv: [] });
    await import(cluster.settings.exec);`;
  const { lines } = startScript(source, { env: { REDIS_URL } });
  const [doomed, survivor] = (await lines.take(2)).map((line) => JSON.parse(line));
  const urlOf = ({ port }, user) => `ws://${HOST}:${port}/?user=${user}`;
  let server = doomed;
  const moving = await enter(
    dialRpc(() => urlOf(server, 'moving')),
    'x',
  );
  const stranded = await enter(
    dialRpc(urlOf(doomed, 'stranded'), { shouldReconnect: () => false }),
    'x',
  );
  const watcher = await enter(dialRpc(urlOf(survivor, 'watcher')), 'x');
  expect(await watcher.lists.next()).toEqual(['moving', 'stranded', 'watcher']);

  server = survivor;
  process.kill(doomed.pid, 'SIGKILL');
  const calls = [1, 2].map((text) => moving.client.call('say', ['x', text], { retry: true }));
  await Promise.all(calls);
  expect(await moving.seen.take(2)).toEqual([1, 2]);
  expect(await watcher.lists.next()).toEqual(['moving', 'watcher']);
  expect(stranded.seen.items).toEqual([]);
}

async function loseConnections() {
  const node = await startNode({ topic: { presence: () => null } });
  const [, gone, watcher] = await Promise.all(
    ['back', 'gone', ''].map((user) => enter(node.dial(user), 'x')),
  );
  await untilListed(watcher, ['back', 'gone']);
  gone.client.close();
  for (const peer of node.rpc.peers()) if (peer.identity?.id === 'back') peer.socket.terminate();
  expect(await watcher.lists.next()).toEqual(['back']);
  expect(await node.rooms.members('x')).toEqual([{ user: 'back', info: null }]);
}

/** Resolves with the heap that 5,000 topics took while they were in use, and once they had expired. */
function measureIdleTopics() {
  return runScriptForJson(`
    import { once } from 'node:events';
    import { setTimeout } from 'node:timers/promises';
    import { Server } from 'fleetws';
    import { RpcClient, RpcServer } from 'fleetws/rpc';
    const server = new Server(0, { host: '${HOST}' });
    const rpc = new RpcServer(server, { userId: () => 1, maxTopics: 5000 });
    const rooms = rpc.topic('room', { authorize: () => true, history: { ttl: 1000 }, presence: () => 0 });
    await once(server, 'listening');
    const client = new RpcClient('ws://${HOST}:' + server.address().port);
    await once(client, 'open');
    const heap = () => (gc(), process.memoryUsage().heapUsed);
    const before = heap();
    let topics = Array.from({ length: 5000 }, (_, id) => client.join('room', String(id)));
    await Promise.all(topics.map(({ id, ready }) => ready.then(() => rooms.publish(id, 'x'.repeat(500)))));
    const used = heap() - before;
    topics = topics.forEach((topic) => topic.leave());
    for (let waits = 0; waits < 40 && heap() - before > used / 20; waits++) await setTimeout(1000);
    console.log(JSON.stringify({ used, left: heap() - before }));
    process.exit();`);
}

// These wait for leases and the like to run out, so they do it side by side.
test('members go with a killed server or a lost connection, those who come back never do, and idle topics leave nothing', async (context) => {
  requireRedis(context);
  const { url } = await startRedis();
  const [{ used, left }] = await Promise.all([
    measureIdleTopics(),
    killAWorker(undefined),
    killAWorker(url),
    loseConnections(),
  ]);
  expect(left).toBeLessThan(used / 20);
}, 90_000);

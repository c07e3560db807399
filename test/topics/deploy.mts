// Servers and clients of any build. A `root` is the folder of a package: a release's, or this one's.
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import { dialRpc } from '../rpc/harness.mts';
import { PROJECT_ROOT, startScript } from '../support/child.mts';
import { HOST } from '../support/servers.mts';

const PROGRAM = new URL('deploy-program.mjs', import.meta.url);

/** A client that retries at once. `url` may be a function. */
export function dialFrom(root, url) {
  const { RpcClient } = createRequire(join(root, 'package.json'))('fleetws/rpc');
  const client = new RpcClient(url, { minDelay: 1, maxDelay: 20 });
  onTestFinished(() => client.close());
  return client;
}

/** Waits for a server of deploy-program.mjs, and gives its `rooms` as if they were here. */
async function reach({ lines, exited }, root) {
  const line = await lines.next().catch(async () => expect.fail((await exited).stderr));
  const { port, erases } = JSON.parse(line);
  expect(erases, 'only this code can erase').toBe(root === PROJECT_ROOT);
  const url = `ws://${HOST}:${port}`;
  const control = dialRpc(url);
  async function call(...params) {
    const { result, error } = await control.call('rooms', params);
    if (error) throw Object.assign(new Error(error.message), error);
    return result;
  }
  const methods = ['publish', 'erase', 'history', 'members'];
  return {
    url,
    rooms: Object.fromEntries(methods.map((name) => [name, (...args) => call(name, ...args)])),
    publishAll: (id, list) => Promise.all(list.map((data) => call('publish', id, data))),
    texts: async (id, options = {}) => (await call('history', id, options)).map(({ data }) => data),
    /** The messages of its `adapterError` and `handlerError` events. */
    faults: () => control.call('faults'),
    dial: (user = '', from = PROJECT_ROOT) => dialFrom(from, `${url}/?user=${user}`),
  };
}

/** Starts a server on Redis, in a process of its own. */
export async function startServerFrom(root, redis, historySize = 1000) {
  const env = { ROOT: root, REDIS_URL: redis.url, HISTORY_SIZE: historySize };
  const script = startScript(`import ${JSON.stringify(PROGRAM)};`, { env });
  function stop(signal) {
    script.child.kill(signal);
    return script.exited;
  }
  return { ...(await reach(script, root)), child: script.child, stop };
}

/** Starts a `node:cluster`, and gives its workers in the order of their roots. They end with it. */
export async function startClusterFrom(primaryRoot, ...workerRoots) {
  const source = `
    import cluster from 'node:cluster';
    import { once } from 'node:events';
    import 'fleetws/cluster';
    cluster.setupPrimary({ exec: ${JSON.stringify(fileURLToPath(PROGRAM))}, execArgv: [] });
    for (const ROOT of ${JSON.stringify(workerRoots)}) await once(cluster.fork({ ROOT }), 'message');`;
  const env = { REDIS_URL: undefined, HISTORY_SIZE: 1000 };
  const script = startScript(source, { cwd: primaryRoot, env });
  const workers = [];
  for (const root of workerRoots) workers.push(await reach(script, root));
  return workers;
}

import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { runScript, runScriptForJson, startScript } from '../support/child.mts';
import { KiB, range } from '../support/data.mts';
import { collectMessages } from '../support/events.mts';
import { connect, HOST } from '../support/servers.mts';
import { skipTo } from './nodes.mts';

const PROGRAM = fileURLToPath(new URL('cluster-program.mjs', import.meta.url));

const primarySource = (settings, then) => `
  import cluster from 'node:cluster';
  cluster.setupPrimary({ exec: ${JSON.stringify(PROGRAM)}, execArgv: [], ...${JSON.stringify(settings)} });
  ${then};
`;

/** Starts the program, and connects a client to each of its three workers. */
async function startCluster(settings = {}) {
  const primary = startScript(primarySource(settings, 'await import(cluster.settings.exec)'));
  const workers = [];
  for (const line of await primary.lines.take(3)) {
    const { port, pid } = JSON.parse(line);
    const client = await connect(`ws://${HOST}:${port}`);
    const messages = collectMessages(client);
    const run = (...command) => client.send(JSON.stringify(command));
    async function join(room) {
      run('join', room);
      expect(await primary.lines.next()).toBe('"joined"');
    }
    async function status() {
      run('status');
      return JSON.parse(await messages.next());
    }
    workers.push({ pid, client, messages, run, join, status });
  }
  return { primary, workers };
}

const labels = (label, count) => range(count).map((index) => `${label}${index}`);

/** A stalled peer of `b`, in the rooms x and y, must get only the newest message of each key. */
async function expectOnlyNewest(primary, a, b) {
  b.client.pause();
  b.run('fill');
  expect(await primary.lines.next()).toBe('"filled"');
  for (const round of range(3)) {
    a.run('latest', 'x', `room${round}`, '');
    a.run('latest', ['x', 'y'], `rooms${round}`, '\ud800');
    a.run('latest', null, `all${round}`, 'k'.repeat(256));
  }
  const replaced = () => {
    b.run('replaced');
    return primary.lines.next();
  };
  await expect.poll(replaced, { interval: 5, timeout: 10_000 }).toBe('6');
  b.client.resume();
  expect(await skipTo(b.messages, (data) => typeof data === 'string')).toBe('room2');
  expect(await b.messages.take(2)).toEqual(['rooms2', 'all2']);
}

test.each(['json', 'advanced'])(
  'carries messages between workers, unseen by the application (%s IPC)',
  async (serialization) => {
    const { primary, workers } = await startCluster({ serialization });
    const [a, b, c] = workers;
    await c.join('x');
    await c.join('y');
    a.run('publish', ['x', 'y'], 'a', 1000);
    b.run('publish', 'y', 'b', 1000);
    const received = await c.messages.take(2000);
    for (const label of ['a', 'b']) {
      expect(received.filter((text) => text.startsWith(label))).toEqual(labels(label, 1000));
    }

    a.run('binary', [0, 255]);
    for (const { messages, status } of workers) {
      expect(await messages.next()).toEqual(Buffer.from([0, 255]));
      expect(await status()).toEqual({ seen: ['from the primary'], errors: [] });
    }

    await expectOnlyNewest(primary, a, c);

    a.run('publish', 'x', 'last', 3000);
    a.run('stop');
    expect(await c.messages.take(3000)).toEqual(labels('last', 3000));
    for (const { run } of [b, c]) run('stop');
    expect(await primary.exited).toMatchObject({ code: 0, stderr: '' });
    expect(primary.lines.items).toEqual([]);
  },
);

test('a stalled worker delays nobody, and learns that it has missed messages', async () => {
  const [a, b, stalled] = (await startCluster()).workers;
  for (const worker of [b, stalled]) await worker.join('room');
  process.kill(stalled.pid, 'SIGSTOP');
  let resumed = false;
  onTestFinished(() => void (resumed || process.kill(stalled.pid, 'SIGKILL')));
  for (const round of range(12)) {
    a.run('publish', 'room', `${round}.`, 16, 64 * KiB);
    await b.messages.take(16);
  }
  resumed = process.kill(stalled.pid, 'SIGCONT');

  // The limit holds 48 of them in base64.
  const kept = (await stalled.messages.take(48)).map((text) => text.trimEnd());
  expect(kept).toEqual(range(3).flatMap((round) => labels(`${round}.`, 16)));
  a.run('publish', 'room', 'after', 1);
  let extra = 0;
  while ((await stalled.messages.next()) !== 'after0') extra++;
  expect(extra).toBeLessThan(16);
  expect((await stalled.status()).errors).toEqual(['FLEETWS_ERR_ADAPTER_DROPPED']);
});

test('a stalled primary costs a worker no more than its limit', async () => {
  const { primary, workers } = await startCluster();
  const [a, b] = workers;
  await b.join('room');
  primary.child.kill('SIGSTOP');
  for (const round of range(12)) {
    a.run('publish', 'room', `${round}.`, 16, 64 * KiB);
    await a.status();
  }
  expect((await a.status()).errors).toContain('FLEETWS_ERR_ADAPTER_DROPPED');
  primary.child.kill('SIGCONT');
  expect((await b.messages.next()).trimEnd()).toBe('0.0');
});

test('the relay outlives a worker that is killed, and messages that it cannot read', async () => {
  const { primary, workers } = await startCluster();
  const [a, b, doomed] = workers;
  for (const worker of [b, doomed]) await worker.join('room');
  a.run('inject', { cmd: 'NODE_FLEETWS', version: 2 });
  a.run('inject', { cmd: 'NODE_FLEETWS', version: 1, link: 'x', op: 'publish', channels: 5 });
  a.run('publish', 'room', 'm', 3000);
  await doomed.messages.next();
  process.kill(doomed.pid, 'SIGKILL');
  expect(await b.messages.take(3000)).toEqual(labels('m', 3000));

  for (const { run } of [a, b]) run('stop');
  const { code, stderr } = await primary.exited;
  expect(code).toBe(0);
  expect(stderr).toMatch(/FLEETWS_ERR_ADAPTER_VERSION.*FLEETWS_ERR_ADAPTER_MALFORMED/s);
});

test('fails at once in a worker whose primary has no relay', async () => {
  const { stderr } = await runScript(primarySource({}, 'cluster.fork()'));
  expect(stderr).toMatch("must import 'fleetws/cluster' before it forks");
  expect(stderr).toMatch('FLEETWS_ERR_ADAPTER_SETUP');
});

test('a worker that is disconnected while it serves says that it hears nobody', async () => {
  const [worker] = (await startCluster()).workers;
  worker.run('disconnect');
  expect(await worker.messages.next()).toBe('FLEETWS_ERR_ADAPTER_UNAVAILABLE');
});

/** CommonJS that passes a broadcast between two adapters, and calls `finish` with what happened. */
const twoServers = (betweenLoads, finish) => `
  const { Server, WebSocket } = require('fleetws');
  const first = require('fleetws/cluster').clusterAdapter();
  ${betweenLoads};
  const second = require('fleetws/cluster').clusterAdapter();
  const errors = [];
  const [a, b] = [first, second].map((adapter) => new Server({ host: '${HOST}', port: 0, adapter }));
  for (const server of [a, b]) server.on('adapterError', ({ code, message }) => errors.push(code + ' ' + message));
  b.on('connection', () => a.broadcast('heard'));
  b.on('listening', () => {
    new WebSocket('ws://${HOST}:' + b.address().port).on('message', (data) => {
      ${finish}(JSON.stringify({ data: String(data), errors }));
      for (const server of [a, b]) server.shutdown();
    });
  });
`;

test('in a worker thread, says that it reaches only that thread, and does reach that', async () => {
  const source = twoServers('', "require('node:worker_threads').parentPort.postMessage");
  const result = await runScriptForJson(
    `new (require('node:worker_threads').Worker)(${JSON.stringify(source)}, { eval: true })
      .on('message', console.log);`,
    { type: 'commonjs' },
  );
  const error = expect.stringMatching(/^FLEETWS_ERR_ADAPTER_SETUP .* worker thread/);
  expect(result).toEqual({ data: 'heard', errors: [error, error] });
});

test('two copies of the package in one process share a relay', async () => {
  const forget =
    'for (const id in require.cache) if (/dist.adapters/.test(id)) delete require.cache[id]';
  const result = await runScriptForJson(twoServers(forget, 'console.log'), { type: 'commonjs' });
  expect(result).toEqual({ data: 'heard', errors: [] });
});

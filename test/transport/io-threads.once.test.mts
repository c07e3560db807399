// When I/O threads are used, and what is said about them. The `threads` paths test what they do.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Server } from 'fleetws';
import { describe, expect, test } from 'vitest';
import { INVALID_OPTION } from '../support/backpressure.mts';
import { runScriptForJson } from '../support/child.mts';
import { CROWD, runCrowd } from './crowd.mts';
import { temporaryDirectory } from './probe.mts';

test.each([-1, 1.5, 17, '2', true, null])('ioThreads cannot be %j', (ioThreads) => {
  expect(() => new Server({ noServer: true, ioThreads })).toThrow(
    expect.objectContaining({ code: INVALID_OPTION }),
  );
});

describe.runIf(process.platform === 'linux')('I/O threads', () => {
  test.each(['epoll', undefined])('start with the first large batch, on %s', async (path) => {
    const found = await runCrowd(
      `const { Registry } = require('prom-client');
      const { server, sockets, clients } = await start({ ioThreads: 2 });
      const registry = new Registry();
      for (const each of [server, new Server({ noServer: true, ioThreads: 2 })])
        require('fleetws/metrics').registerMetrics(each, registry);
      const look = async () => [
        ioThreads(),
        server.stats().ioThreads,
        diagnose().ioThreads.started,
        (await registry.getSingleMetric('fleetws_io_threads').get()).values[0].value,
      ];
      for (const socket of sockets) socket.on('message', (data) => socket.send(data));
      for (let from = 0; from < ${CROWD}; from += 10) {
        const few = clients.slice(from, from + 10);
        for (const client of few) client.send('light');
        await all(few, 'message');
      }
      const before = await look();
      server.broadcast('heavy');
      await all(clients, 'message');
      while (ioThreads() < 2) await turn();
      finish([before, await look()]);`,
      { FLEETWS_IO: path },
    );
    expect(found).toEqual([
      [0, 0, 0, 0],
      [2, 2, 2, 2],
    ]);
  });

  test.each([
    [{ ioThreads: 1 }, 1],
    [{ ioThreads: 1, batchWindow: 5 }, 1],
    [{ ioThreads: 0 }, 0],
  ])('read a large round, with %j', async (options, started) => {
    const found = await runCrowd(`
      const { server, sockets, clients } = await start(${JSON.stringify(options)});
      for (const [at, client] of clients.entries()) client.send(String(at));
      const heard = await all(sockets, 'message');
      finish([server.stats().ioThreads, heard.every(([data], at) => String(data) === String(at))]);`);
    expect(found).toEqual([started, true]);
  });

  test('sleep when there is no work, and keep no process alive', async () => {
    const found = await runCrowd(`
      const { server, clients } = await start({ ioThreads: 2 });
      server.broadcast('work');
      await all(clients, 'message');
      const states = () => fs.readdirSync('/proc/self/task')
        .map((id) => /\\(fleetws-io\\) (.)/.exec(fs.readFileSync('/proc/self/task/' + id + '/stat', 'utf8'))?.[1])
        .join('');
      while (states() !== 'SS') await turn();
      for (const client of clients) client.close();
      server.close();
      process.on('exit', () => fs.writeSync(1, String(ioThreads())));`);
    expect(found).toBe(2);
  });

  test('hold back an application that sends faster than they write', async () => {
    const found = await runCrowd(`
      const { server, sockets, clients } = await start({ ioThreads: 1, maxBufferedAmount: 0 }, 50);
      const chunk = Buffer.alloc(10_000);
      // The clients share this event loop, so they read nothing meanwhile.
      const before = process.memoryUsage().arrayBuffers;
      let rounds = 0;
      while (sockets.map((socket) => socket.send(chunk)).every(Boolean)) rounds++;
      const grown = process.memoryUsage().arrayBuffers - before;
      const buffered = Math.max(...sockets.map((socket) => socket.bufferedAmount));
      let received = 0;
      for (const client of clients) client.on('message', () => received++);
      while (received < 50 * (rounds + 1)) await turn();
      finish({ threads: server.stats().ioThreads, grown, buffered });`);
    expect(found.threads).toBe(1);
    expect(found.buffered).toBeGreaterThanOrEqual(64 * 1024);
    expect(found.buffered).toBeLessThan(128 * 1024);
    expect(found.grown).toBeLessThan(16 * 1024 * 1024);
  });

  test('are busy with broadcasts, and a dead peer is still found', async () => {
    const found = await runCrowd(`
      const { server, sockets, clients } = await start({ ioThreads: 1, heartbeat: { interval: 200, timeout: 200 } });
      // Its kernel takes bytes until the window is shut, which tiny messages would never do.
      clients[0].pause();
      const filler = Buffer.alloc(60_000);
      for (let count = 0; count < 20; count++) sockets[0].send(filler);
      sockets[0].on('close', () => finish(server.stats().heartbeatTimeouts));
      setInterval(() => server.broadcast('tick'), 1);`);
    expect(found).toBe(1);
  });

  // Node's callback for keys stays on the context when the listener has gone.
  test.each([0, 30])(
    'leave TLS to the event loop once keys are logged, after %i connections',
    async (count) => {
      const found = await runCrowd(`
      const reason = () => diagnose().unavailable.find(({ name }) => name === 'I/O threads for TLS')?.reason;
      const { server, clients, add } = await start({ ioThreads: 2, tls: TLS }, ${count});
      const before = reason();
      const logged = once(server._server, 'keylog');
      require('node:tls').connect(server.address().port, '127.0.0.1', { ca: TLS.cert });
      await logged;
      if (${count} === 0) await add(30);
      server.broadcast('still');
      const heard = await all(clients, 'message');
      finish([before, reason(), heard.every(([data]) => String(data) === 'still')]);`);
      expect(found).toEqual([null, 'the process logs TLS keys', true]);
    },
  );
});

describe.runIf(process.platform === 'linux')("ioThreads: 'auto'", () => {
  /** With so many cores, and with folders of the test's own in place of /proc and /sys. */
  function autoWith(cores, files = {}) {
    const tree = temporaryDirectory();
    for (const [path, content] of Object.entries(files)) {
      mkdirSync(dirname(join(tree, path)), { recursive: true });
      writeFileSync(join(tree, path), `${content}\n`);
    }
    const source = `
      const fs = require('node:fs');
      const { readFileSync } = fs;
      fs.readFileSync = (path, ...rest) =>
        readFileSync(/^\\/(proc|sys)\\//.test(path) ? ${JSON.stringify(tree)} + path : path, ...rest);
      require('node:os').availableParallelism = () => ${cores};
      console.log(JSON.stringify(require('fleetws').diagnose().ioThreads));`;
    return runScriptForJson(source, { type: 'commonjs' });
  }

  const v2 = (own, parent = 'max 100000') => ({
    '/proc/self/cgroup': '0::/pod/app',
    '/proc/self/mountinfo': '30 24 0:26 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw',
    '/sys/fs/cgroup/pod/cpu.max': parent,
    '/sys/fs/cgroup/pod/app/cpu.max': own,
  });

  const v1 = (quota) => ({
    '/proc/self/cgroup': '6:cpuset:/other\n5:cpu,cpuacct:/app',
    '/proc/self/mountinfo': '37 36 0:33 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu,cpuacct',
    '/sys/fs/cgroup/cpu/app/cpu.cfs_quota_us': quota,
    '/sys/fs/cgroup/cpu/app/cpu.cfs_period_us': 50_000,
  });

  test.each([
    ['one core', 0, 1, {}],
    ['two cores', 1, 2, {}],
    ['many cores, without a quota', 4, 64, v2('max 100000')],
    ['a quota of a core and a half', 0, 64, v2('150000 100000')],
    ["a parent's quota of three", 2, 64, v2('800000 100000', '300000 100000')],
    ['a quota above the cores', 1, 2, v2('800000 100000')],
    ['a quota of two, in version 1', 1, 64, v1(100_000)],
    ['no quota, in version 1', 4, 64, v1(-1)],
  ])('with %s is %i', async (_, auto, cores, files) => {
    const reason = auto === 0 ? expect.stringContaining('fewer than two cores') : undefined;
    expect(await autoWith(cores, files)).toEqual({ started: 0, auto, reason });
  });

  test.each([
    ['worker thread', "new (require('node:worker_threads').Worker)(file)"],
    ['cluster worker', '(cluster.setupPrimary({ exec: file, execArgv: [] }), cluster.fork())'],
  ])('is none in a %s', async (place, start) => {
    const file = join(temporaryDirectory(), 'worker.cjs');
    writeFileSync(
      file,
      `require('node:os').availableParallelism = () => 8;
      const { ioThreads } = require(${JSON.stringify(join(import.meta.dirname, '../..'))}).diagnose();
      const { parentPort } = require('node:worker_threads');
      parentPort ? parentPort.postMessage(ioThreads) : process.send(ioThreads, () => process.exit());`,
    );
    const source = `
      const cluster = require('node:cluster');
      const file = ${JSON.stringify(file)};
      ${start}.on('message', (found) => console.log(JSON.stringify(found)));`;
    expect(await runScriptForJson(source, { type: 'commonjs' })).toEqual({
      started: 0,
      auto: 0,
      reason: `this is a ${place}`,
    });
  });
});

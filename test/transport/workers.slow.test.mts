import { describe, expect, test } from 'vitest';
import { runScriptForJson } from '../support/child.mts';
import { FORCED_IO, NATIVE_IO } from './setups.mts';

/**
 * A thread with a server whose sockets never rest: its own clients bounce messages, and one that
 * does not read has output waiting. It reports once traffic flows, and runs what it is sent inside
 * a message listener.
 */
const BUSY_THREAD = `
  const { parentPort } = require('node:worker_threads');
  const { engine, Server, WebSocket } = require('fleetws');
  // The fallback inflates through node:zlib, and Node aborts if a worker is terminated while it makes such a stream.
  const server = new Server(0, { host: '127.0.0.1', perMessageDeflate: engine === 'native' });
  let order;
  let echoes = 0;
  parentPort.on('message', (source) => { order = source; });
  server.on('connection', (socket, request) => {
    if (request.url === '/stalled') socket.send(Buffer.alloc(6e6), { compress: false });
    socket.on('message', (data) => {
      socket.send(data);
      if (++echoes === 50) parentPort.postMessage({ ...server.stats(), ...server.address() });
      if (order) eval(order);
    });
  });
  server.on('listening', async () => {
    const dial = (path) => new Promise((resolve) => {
      const url = 'ws://127.0.0.1:' + server.address().port + path;
      new WebSocket(url).on('open', function () { resolve(this); });
    });
    (await dial('/stalled')).pause();
    for (const client of await Promise.all(['/', '/', '/', '/'].map(dial))) {
      client.on('message', (data) => client.send(data)).send(Buffer.alloc(2000));
    }
  });
`;

const PRELUDE = `
  import { once } from 'node:events';
  import { readdirSync } from 'node:fs';
  import { Worker } from 'node:worker_threads';
  import { WebSocket } from 'fleetws';

  async function startThread() {
    const worker = new Worker(${JSON.stringify(BUSY_THREAD)}, { eval: true, execArgv: [] });
    const exited = new Promise((resolve) => worker.on('exit', resolve));
    const [stats] = await once(worker, 'message');
    return { worker: worker.on('error', () => {}), exited, stats };
  }

  async function visit({ stats }) {
    const client = new WebSocket('ws://127.0.0.1:' + stats.port);
    const closed = once(client, 'close').then(([code]) => code);
    await once(client, 'open');
    const echo = async (word) => {
      client.send(word);
      return String((await once(client, 'message'))[0]);
    };
    return { closed, echo };
  }
`;

describe('a worker with busy sockets takes only those with it when it', () => {
  test.each([
    ['is terminated', 'worker.terminate()', 1],
    ['calls process.exit() in a listener', 'worker.postMessage("process.exit(7)")', 7],
    ['throws in a listener', 'worker.postMessage("throw new Error()")', 1],
    [
      'is terminated while stuck in a listener',
      `worker.postMessage('parentPort.postMessage(0); for (;;);');
      await once(worker, 'message');
      worker.terminate()`,
      1,
    ],
  ])('%s', async (_name, stop, exitCode) => {
    const result = await runScriptForJson(`
      ${PRELUDE}
      const threads = await Promise.all([startThread(), startThread()]);
      const [doomed, spared] = await Promise.all(threads.map(visit));
      const { worker, exited } = threads[0];
      ${stop};
      console.log(JSON.stringify({
        stats: threads.map(({ stats }) => stats),
        exitCode: await exited,
        closeCode: await doomed.closed,
        echo: await spared.echo('still here'),
      }));
      await threads[1].worker.terminate();
    `);
    const stats = { transport: FORCED_IO, connections: 5, nativeConnections: NATIVE_IO ? 5 : 0 };
    expect(result).toMatchObject({
      stats: [stats, stats],
      exitCode,
      closeCode: 1006,
      echo: 'still here',
    });
  });
});

test('a worker can be terminated in the middle of any call into the addon', async () => {
  const source = `
    ${PRELUDE}
    const cycle = async () => (await startThread()).worker.terminate();
    const codes = [];
    while (codes.length < 48) codes.push(...(await Promise.all([cycle(), cycle(), cycle()])));
    console.log(JSON.stringify(codes));
  `;
  expect(await runScriptForJson(source)).toEqual(Array(48).fill(1));
});

test('the process can exit while workers are busy', async () => {
  const source = `
    ${PRELUDE}
    const threads = await Promise.all([startThread(), startThread()]);
    console.log(threads.length);
    process.exit(0);
  `;
  expect(await runScriptForJson(source)).toBe(2);
});

test.runIf(process.platform === 'linux')('workers leave no descriptors behind', async () => {
  const counts = await runScriptForJson(`
    ${PRELUDE}
    const counts = [];
    while (counts.length < 4) {
      await (await startThread()).worker.terminate();
      counts.push(readdirSync('/proc/self/fd').length);
    }
    console.log(JSON.stringify(counts));
  `);
  expect(counts.at(-1)).toBeLessThanOrEqual(counts[0]);
});

describe.runIf(NATIVE_IO)(
  'a connection without a net.Socket is closed if its worker is terminated',
  () => {
    test.each([
      ['just before', ''],
      ['just after', 'open.call(this, fd);'],
    ])('%s it gets one', async (_name, opening) => {
      // Asking for the socket is what opens a handle.
      const thread = `
      const { parentPort } = require('node:worker_threads');
      const { Server } = require('fleetws');
      const server = new Server(0, { host: '127.0.0.1' });
      server.on('listening', () => parentPort.postMessage(server.address().port));
      server.on('connection', (socket) => {
        const handles = Object.getPrototypeOf(server._server._handle);
        const { open } = handles;
        handles.open = function (fd) {
          ${opening}
          parentPort.postMessage('stuck');
          for (;;);
        };
        setInterval(() => socket._socket, 10);
      });
    `;
      const closeCode = await runScriptForJson(`
      ${PRELUDE}
      const worker = new Worker(${JSON.stringify(thread)}, { eval: true, execArgv: [] });
      const [port] = await once(worker, 'message');
      const stuck = once(worker, 'message');
      const { closed } = await visit({ stats: { port } });
      await stuck;
      await worker.terminate();
      console.log(await closed);
    `);
      expect(closeCode).toBe(1006);
    });
  },
);

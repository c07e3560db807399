import { expect, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { runScriptForJson } from '../support/child.mts';
import { NATIVE_IO } from './setups.mts';

/** Its own clients bounce messages, and one that does not read has ciphertext waiting. */
const BUSY_THREAD = `
  const { parentPort, workerData: { tls, ending } } = require('node:worker_threads');
  const { Server, WebSocket } = require('fleetws');
  const server = new Server(0, { host: '127.0.0.1', tls });
  let echoes = 0;
  server.on('connection', (socket, request) => {
    socket.on('message', (data) => {
      socket.send(request.url === '/stalled' ? Buffer.alloc(8e6) : data);
      if (++echoes === 100) parentPort.postMessage(server.stats().nativeConnections);
      if (echoes === 150) eval(ending);
    });
  });
  server.on('listening', async () => {
    const dial = (path) => new Promise((resolve) => {
      const url = 'wss://127.0.0.1:' + server.address().port + path;
      new WebSocket(url, { ca: tls.cert }).on('open', function () { resolve(this); });
    });
    const stalled = await dial('/stalled');
    const clients = await Promise.all(['/', '/', '/', '/'].map(dial));
    stalled.pause();
    stalled.send('');
    for (const client of clients) {
      client.on('message', (data) => client.send(data)).send(Buffer.alloc(20000));
    }
  });
`;

test.each([
  ['terminate()', ''],
  ['process.exit() in a listener', 'process.exit()'],
  ['an exception in a listener', 'throw new Error("fatal")'],
])('threads with TLS traffic end by %s, and leave nothing open', async (_name, ending) => {
  const workerData = { tls: certificate(), ending };
  const { counts, leaked } = await runScriptForJson(`
    import { readdirSync } from 'node:fs';
    import { Worker } from 'node:worker_threads';
    const workerData = ${JSON.stringify(workerData)};
    async function run() {
      const worker = new Worker(${JSON.stringify(BUSY_THREAD)}, { eval: true, execArgv: [], workerData });
      const exited = new Promise((resolve) => worker.on('exit', resolve).on('error', () => {}));
      const count = await new Promise((resolve) => worker.on('message', resolve));
      if (!workerData.ending) worker.terminate();
      await exited;
      return count;
    }
    // The main thread never loads fleetws, so the addon may be unloaded between rounds.
    const counts = [await run()];
    const before = readdirSync('/dev/fd').length;
    for (let round = 0; round < 2; round++) counts.push(...(await Promise.all([run(), run()])));
    // OpenSSL still calls the addon for each session that is made or freed.
    new (await import('node:tls')).TLSSocket().destroy();
    console.log(JSON.stringify({ counts, leaked: readdirSync('/dev/fd').length - before }));
  `);
  expect({ counts, leaked }).toEqual({ counts: Array(5).fill(NATIVE_IO ? 5 : 0), leaked: 0 });
});

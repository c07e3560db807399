import { expect, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { runScriptForJson } from '../support/child.mts';
import { KiB } from '../support/data.mts';
import { NATIVE_IO } from './setups.mts';

/** Measures what is allocated, touched or not. The last socket is handed back, and must still work. */
function idleSockets(prelude = '') {
  return runScriptForJson(`
    ${prelude}
    import { readFileSync } from 'node:fs';
    import { once } from 'node:events';
    import { diagnose, Server, WebSocket } from 'fleetws';
    const allocated = () => 1024 * /VmData:\\s*(\\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1];
    const tls = ${JSON.stringify(certificate())};
    const server = new Server({ port: 0, host: '127.0.0.1', tls });
    async function open() {
      const client = new WebSocket('wss://127.0.0.1:' + server.address().port, { ca: tls.cert });
      const [[socket, request]] = await Promise.all([once(server, 'connection'), once(client, 'open')]);
      socket.on('message', (data) => socket.send(data));
      client.send('first');
      await once(client, 'message');
      return { client, request };
    }
    server.on('listening', async () => {
      let last;
      for (let i = 0; i < 50; i++) await open();
      const before = allocated();
      for (let i = 0; i < 200; i++) last = await open();
      const perSocket = (allocated() - before) / 400;
      last.request.socket.setTimeout(60000);
      last.client.send('x'.repeat(100000));
      const [echo] = await once(last.client, 'message');
      console.log(JSON.stringify({ perSocket, echoed: echo.length, diagnosis: diagnose() }));
      process.exit();
    });
  `);
}

test.runIf(NATIVE_IO)("an idle connection drops Node's input buffer, on a known Node", async () => {
  const [known, unknown] = await Promise.all([
    idleSockets(),
    idleSockets(`Object.defineProperty(process.versions, 'node', { value: '99.0.0' });`),
  ]);
  expect(unknown.perSocket - known.perSocket).toBeGreaterThan(32 * KiB);
  expect([known.echoed, unknown.echoed]).toEqual([100_000, 100_000]);
  expect(JSON.stringify(known.diagnosis)).not.toContain('compact idle TLS');
  expect(JSON.stringify(unknown.diagnosis)).toContain('compact idle TLS');
});

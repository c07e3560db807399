// Where the addon carries TLS, and where it leaves a connection with Node.
import { once } from 'node:events';
import https from 'node:https';
import net from 'node:net';
import { pipeline } from 'node:stream';
import tls from 'node:tls';
import { diagnose, Server } from 'fleetws';
import { Gateway } from 'fleetws/gateway';
import { describe, expect, onTestFinished, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { runScriptForJson } from '../support/child.mts';
import { range } from '../support/data.mts';
import { collectMessages, turns } from '../support/events.mts';
import {
  closeAfterTest,
  connectPair,
  echo,
  HOST,
  listen,
  startServer,
} from '../support/servers.mts';
import { borrowed, createTlsServer, isNative } from '../support/tls.mts';
import { NATIVE_IO } from './setups.mts';

async function startHosted(prepare = (_host) => {}) {
  const host = https.createServer(certificate());
  prepare(host);
  const server = closeAfterTest(new Server({ server: host }));
  const port = await listen(host);
  return { server, host, port, url: `wss://${HOST}:${port}` };
}

async function startGateway() {
  const gateway = new Gateway({ tls: certificate() });
  onTestFinished(() => gateway.shutdown({ timeout: 1 }));
  await once(gateway.listen(0, HOST), 'listening');
  return { server: gateway.server, url: `wss://${HOST}:${gateway.address().port}` };
}

async function expectEchoes({ socket, client }) {
  echo(socket);
  const messages = collectMessages(client);
  for (const round of range(3)) {
    client.send(`round ${round}`);
    expect(await messages.next()).toBe(`round ${round}`);
    await turns(2);
  }
}

test.each([
  ['the tls option', () => startServer({ tls: certificate() })],
  ['a batchWindow', () => startServer({ tls: certificate(), batchWindow: 2 })],
  [
    'a late authenticate',
    () => startServer({ tls: certificate(), authenticate: () => turns(5).then(() => 1) }),
  ],
  ["an application's https server", startHosted],
  ['the gateway', startGateway],
])('with %s, both ends take the forced path', async (_name, start) => {
  const started = await start();
  const pair = await connectPair(started);
  await Promise.all([borrowed(pair.socket), borrowed(pair.client)]);
  await expectEchoes(pair);
  expect(started.server.stats().nativeConnections).toBe(Number(NATIVE_IO));
  expect([isNative(pair.client), diagnose().tlsTransport]).toEqual([
    NATIVE_IO,
    process.env.FLEETWS_IO,
  ]);
  pair.client.close(1000);
  expect((await once(pair.socket, 'close'))[0]).toBe(1000);
});

describe.runIf(NATIVE_IO)('a connection stays with Node, and diagnose() says why,', () => {
  const refusal = () => diagnose().unavailable.find(({ name }) => name.includes('recent'))?.reason;

  test('if the server has a keylog listener', async () => {
    const lines = [];
    const pair = await connectPair(
      await startHosted((host) => host.on('keylog', (line) => lines.push(line))),
    );
    await expectEchoes(pair);
    expect([isNative(pair.socket), isNative(pair.client)]).toEqual([false, true]);
    expect(lines.length).toBeGreaterThan(0);
    expect(refusal()).toMatch(/listens to its TLSSocket/);
  });

  test('if its TLSSocket was made before fleetws was loaded', async () => {
    const started = await startHosted();
    started.server.on('connection', echo);
    const { echoes, unavailable } = await runScriptForJson(`
      import { once } from 'node:events';
      import tls from 'node:tls';
      const socket = tls.connect(${started.port}, '${HOST}', { ca: ${JSON.stringify(certificate().cert)} });
      await once(socket, 'secureConnect');
      const { diagnose, WebSocket } = await import('fleetws');
      const client = new WebSocket('${started.url}', { createConnection: () => socket });
      await once(client, 'open');
      const echoes = [];
      for (const word of ['one', 'two', 'three']) {
        const before = socket._handle.bytesRead;
        client.send(word);
        const [data] = await once(client, 'message');
        echoes.push([String(data), socket._handle.bytesRead > before]);
        await new Promise(setImmediate);
      }
      console.log(JSON.stringify({ echoes, ...diagnose() }));
      client.close();`);
    // Node's own count grows only with what Node reads.
    expect(echoes).toEqual(['one', 'two', 'three'].map((word) => [word, true]));
    expect(unavailable.filter(({ name }) => name.includes('TLS'))).toEqual([
      {
        name: 'native TLS for a recent connection',
        reason: expect.stringContaining('older than fleetws'),
      },
    ]);
  });

  test('if it is inside the TLS of a proxy', async () => {
    const started = await startHosted();
    const port = await listen(
      createTlsServer({}, (outer) => {
        const target = net.connect(started.port, HOST);
        pipeline(outer, target, outer, () => {});
      }),
    );
    const { cert: ca } = certificate();
    const createConnection = () =>
      tls.connect({ socket: tls.connect(port, HOST, { ca }), host: HOST, ca });
    const pair = await connectPair(started, { createConnection });
    await expectEchoes(pair);
    expect([isNative(pair.socket), isNative(pair.client)]).toEqual([true, false]);
    expect(refusal()).toMatch(/not straight over TCP/);
  });
});

test.each([
  ['a keylog listener', (socket) => socket.on('keylog', () => {})],
  ['a data listener', (socket) => socket.on('data', () => {})],
  ['a time-out', (socket) => socket.setTimeout(60_000)],
])('%s that comes later gives the connection back to Node', async (_name, use) => {
  const pair = await connectPair(await startHosted());
  await borrowed(pair.socket);
  use(pair.request.socket);
  await expectEchoes(pair);
  expect(isNative(pair.socket)).toBe(false);
});

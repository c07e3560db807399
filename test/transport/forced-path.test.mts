import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, readlinkSync, rmSync } from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Server } from 'fleetws';
import { describe, expect, onTestFinished, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { collectMessages, turns } from '../support/events.mts';
import { text } from '../support/frames.mts';
import { socketPathIn } from '../support/platform.mts';
import { addRawClient, rawConnect, upgradeRequest } from '../support/raw-peer.mts';
import {
  closeAfterTest,
  connect,
  dial,
  echo,
  listen,
  startEchoServer,
} from '../support/servers.mts';
import {
  addRawClients,
  expectForcedPath,
  FORCED_IO,
  NATIVE_IO,
  PLACES,
  stall,
  startOn,
  unstall,
} from './setups.mts';

async function expectEcho(client) {
  const messages = collectMessages(client);
  client.send('hello');
  expect(await messages.next()).toBe('hello');
}

describe.each(PLACES)('on %s, plain TCP takes the forced path', (place) => {
  test.each([
    ['by default', {}],
    ['with compression', { perMessageDeflate: { threshold: 0 } }],
    ['after a late verifyClient', { verifyClient: (_info, done) => setTimeout(done, 5, true) }],
    ['after a late authenticate', { authenticate: () => turns(5).then(() => 'someone') }],
  ])('%s', async (_name, options) => {
    const { server, url } = await startOn(place, options);
    server.on('connection', echo);
    await expectEcho(await connect(url));
    expectForcedPath(server, 1);
  });

  test('when a frame comes with the request', async () => {
    const { server, port } = await startOn(place);
    server.on('connection', echo);
    const peer = await rawConnect(port);
    peer.send(upgradeRequest(), text('early'));
    expect(await peer.message()).toBe('early');
    await turns(2);
    expectForcedPath(server, 1);
  });

  test('and keeps it through a pause and a stall', async () => {
    const started = await startOn(place);
    const end = await addRawClient(started);
    end.socket.pause();
    const count = await stall(end);
    end.socket.resume();
    await unstall(end, count);
    expectForcedPath(started.server, 1);
  });

  test('and keeps it when the application looks at the TCP socket or tunes it', async () => {
    const { server, url } = await startOn(place);
    server.on('connection', (socket, { socket: tcp }) => {
      socket.details = [tcp.remoteAddress, tcp.address(), tcp.bytesRead, tcp.bytesWritten];
      tcp.setNoDelay().setKeepAlive(true, 1000).setTimeout(0).unref().ref();
      tcp.on('close', () => {}).on('error', () => {});
      echo(socket);
    });
    await expectEcho(await connect(url));
    expectForcedPath(server, 1);
  });
});

test('handleUpgrade takes the forced path, on a connection that has served HTTP before', async () => {
  const server = closeAfterTest(new Server({ noServer: true }));
  const host = http.createServer((_request, response) => response.end());
  host.on('upgrade', (request, tcp, head) => server.handleUpgrade(request, tcp, head, echo));
  const port = await listen(host);
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  const [response] = await once(http.get({ host: '127.0.0.1', port, agent }), 'response');
  const { localPort } = response.socket;
  await once(response.resume(), 'end');

  const client = dial(`ws://127.0.0.1:${port}`, { agent });
  const [upgrade] = await once(client, 'upgrade');
  expect(upgrade.socket.localPort).toBe(localPort);
  await expectEcho(client);
  expectForcedPath(server, 1);
});

test('a client takes the forced path', async () => {
  const client = dial((await startEchoServer()).url);
  const [{ socket: tcp }] = await once(client, 'upgrade');
  const readByNode = () => Reflect.get(net.Socket.prototype, 'bytesRead', tcp);
  const before = readByNode();
  await expectEcho(client);
  expect(readByNode() - before).toBe(NATIVE_IO ? 0 : 7);
});

test('TLS takes the forced path', async () => {
  const { server, url } = await startEchoServer({ tls: certificate() });
  await expectEcho(await connect(url));
  expectForcedPath(server, 1);
});

test('a Unix socket takes the forced path', async () => {
  const directory = mkdtempSync(join(tmpdir(), 'fleetws-unix-'));
  const host = http.createServer().listen(socketPathIn(directory));
  onTestFinished(() => {
    host.close();
    rmSync(directory, { recursive: true });
  });
  const server = closeAfterTest(new Server({ server: host })).on('connection', echo);
  await expectEcho(await connect(`ws+unix:${host.address()}`));
  expectForcedPath(server, 1);
});

/** How many requests this process has submitted to io_uring, by the kernel's count. */
function ringSubmissions() {
  let total = 0;
  for (const fd of readdirSync('/proc/self/fd')) {
    try {
      if (!readlinkSync(`/proc/self/fd/${fd}`).includes('io_uring')) continue;
    } catch {
      continue; // The descriptor of the listing itself.
    }
    total += Number(/SqTail:\s*(\d+)/.exec(readFileSync(`/proc/self/fdinfo/${fd}`, 'utf8'))[1]);
  }
  return total;
}

test.runIf(FORCED_IO === 'uring')('a broadcast is submitted to io_uring', async () => {
  const started = await startOn('a host server');
  const ends = await addRawClients(started, 20);
  const before = ringSubmissions();
  started.server.broadcast('hello');
  for (const { peer } of ends) expect(await peer.message()).toBe('hello');
  expect(ringSubmissions() - before).toBeGreaterThanOrEqual(ends.length);
});

import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { Server } from 'fleetws';
import { beforeEach, expect, test, vi } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { digest, MiB, noise } from '../support/data.mts';
import { closeAfterTest, connect, connectPair, echo, HOST } from '../support/servers.mts';
import { borrowed } from '../support/tls.mts';
import { requireHaproxy, startHaproxy } from './haproxy.mts';
import { temporaryPath } from './proxy-headers.mts';

/** On loopback too, and yet not the proxy's address. */
const [CLIENT, OTHER_CLIENT] = ['127.0.0.2', '127.0.0.3'];

beforeEach((context) => requireHaproxy(context));

function pemFile() {
  const path = temporaryPath('site.pem');
  writeFileSync(path, certificate().cert + certificate().key);
  return path;
}

test.for([
  { send: 'send-proxy' },
  { send: 'send-proxy-v2' },
  { send: 'send-proxy', tls: 'server' },
  { send: 'send-proxy-v2', tls: 'server' },
  { send: 'send-proxy-v2-ssl proxy-v2-options crc32c,ssl-cipher', tls: 'proxy' },
  { send: 'send-proxy', unix: true },
  { send: 'send-proxy-v2', unix: true },
  { send: 'send-proxy-v2', unix: true, tls: 'server' },
  { unix: true },
])('clients are told apart, and health checks pass, with %j', async ({ send = '', tls, unix }) => {
  const path = unix && temporaryPath('socket');
  const server = new Server(path || 0, {
    ...(unix ? { trustedProxies: ['unix'] } : { host: HOST, trustedProxies: [HOST] }),
    proxyProtocol: send !== '',
    tls: tls === 'server' ? certificate() : undefined,
    maxConnections: { perAddress: 1 },
    onRequest: (_request, response) => response.end(),
  });
  await closeAfterTest(server).on('connection', echo).ready();
  const address = path || `${HOST}:${server.address().port}`;
  const check = `check inter 100ms ${tls === 'server' ? 'check-ssl verify none' : ''}`;
  const { port, healthOf } = await startHaproxy(
    [
      ...(send ? ['mode tcp'] : ['mode http', 'option forwardfor']),
      'option httpchk GET /health',
      'timeout check 5s',
      `server one ${address} ${send} ${check} fall 100 ${send && 'check-send-proxy'}`,
    ],
    tls === 'proxy' ? `ssl crt ${pemFile()}` : '',
  );
  const url = `${tls ? 'wss' : 'ws'}://${HOST}:${port}`;

  const forged = { 'X-Forwarded-For': '203.0.113.7' };
  const options = { localAddress: CLIENT, headers: forged, perMessageDeflate: false };
  const { client, socket, request } = await connectPair({ server, url }, options);
  expect(server.clientAddress(request)).toBe(CLIENT);
  if (send) {
    const { remoteAddress, remotePort } = request.socket;
    expect([remoteAddress, remotePort]).toEqual([CLIENT, client._socket.localPort]);
  }
  // The addon leaves TLS on a Unix socket to Node, with or without a proxy.
  if (!(unix && tls) && server.stats().transport !== 'stream') await borrowed(socket);
  const sent = noise(MiB);
  client.send(sent);
  expect(digest((await once(client, 'message'))[0])).toBe(digest(sent));

  await expect(connect(url, options)).rejects.toThrow('429');
  await connect(url, { localAddress: OTHER_CLIENT });
  await vi.waitFor(async () => expect(await healthOf('one')).toMatch(/^UP.* L7OK$/), 20_000);
});

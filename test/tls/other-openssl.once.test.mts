import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { runScriptForJson } from '../support/child.mts';
import { requireTool, temporaryDirectory } from '../transport/probe.mts';

const PROBE = `
  import { once } from 'node:events';
  import { setImmediate } from 'node:timers/promises';
  import { diagnose, Server, WebSocket } from 'fleetws';
  const tls = JSON.parse(process.env.CERTIFICATE);
  const native = {};
  for (const scheme of ['ws', 'wss']) {
    const server = new Server(0, { host: '127.0.0.1', tls: scheme === 'wss' ? tls : undefined });
    server.on('connection', (socket) => socket.on('message', (data) => socket.send(data)));
    await once(server, 'listening');
    const client = new WebSocket(scheme + '://127.0.0.1:' + server.address().port, { ca: tls.cert });
    await once(client, 'open');
    for (let round = 0; round < 3; round++) {
      client.send('hello');
      await setImmediate(await once(client, 'message'));
    }
    native[scheme] = server.stats().nativeConnections;
    await server.shutdown();
  }
  const { tlsTransport, unavailable } = diagnose();
  const reason = unavailable.find(({ name }) => name === 'native TLS')?.reason;
  console.log(JSON.stringify({ ...native, tlsTransport, reason }));
`;

test.runIf(process.platform === 'linux')(
  'with an OpenSSL that fleetws does not know, only TLS stays with Node',
  async (context) => {
    requireTool(context, 'c++');
    const library = join(temporaryDirectory(), 'other-openssl.so');
    const source = join(import.meta.dirname, 'other-openssl.cc');
    execFileSync('c++', ['-shared', '-fPIC', '-o', library, source]);
    const env = {
      LD_PRELOAD: library,
      CERTIFICATE: JSON.stringify(certificate()),
      FLEETWS_IO: 'epoll',
    };
    const probe = (OPENSSL_FAULT) => runScriptForJson(PROBE, { env: { ...env, OPENSSL_FAULT } });
    const refused = (why) => ({
      ws: 1,
      wss: 0,
      tlsTransport: 'stream',
      reason: expect.stringContaining(why),
    });

    expect(await Promise.all(['none', 'SSL_set_bio', 'version', 'buffers'].map(probe))).toEqual([
      { ws: 1, wss: 1, tlsTransport: 'epoll' },
      refused('does not export SSL_set_bio'),
      refused('knows OpenSSL 3'),
      refused('buffers of its own'),
    ]);
  },
);

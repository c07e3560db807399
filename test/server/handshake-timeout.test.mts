import { once } from 'node:events';
import http from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { Server } from 'fleetws';
import { describe, expect, onTestFinished, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { collectMessages, Inbox, nextEvent, turns } from '../support/events.mts';
import { rawConnect, upgradeRequest } from '../support/raw-peer.mts';
import { closeAfterTest, HOST, listen, startPair, startServer } from '../support/servers.mts';

const handshakeTimeout = 150;

// Shorter than the default of 10 s, so that only the option can end these connections in time.
describe('handshakeTimeout ends, and not early,', { timeout: 8000 }, () => {
  async function expectTimeout(options, stall) {
    const { server, port } = await startServer({ handshakeTimeout, ...options });
    const start = performance.now();
    await stall(port);
    expect(performance.now() - start).toBeGreaterThan(handshakeTimeout - 2);
    return server;
  }

  const sendOnly = (bytes) => async (port) => {
    const peer = await rawConnect(port);
    peer.send(bytes);
    await peer.closed;
  };

  test('a connection that sends nothing', async () => {
    await expectTimeout({}, sendOnly(Buffer.alloc(0)));
  });

  test('a request that trickles in for ever', async () => {
    await expectTimeout({}, async (port) => {
      const peer = await rawConnect(port);
      peer.send(Buffer.from('GET / HTTP/1.1\r\nX-Slow: '));
      const drip = setInterval(() => peer.send(Buffer.from('z')), 10);
      onTestFinished(() => clearInterval(drip));
      await peer.closed;
    });
  });

  test.each([
    ['never starts', Buffer.alloc(0)],
    ['stops inside its first record', Buffer.of(0x16, 0x03, 0x01, 0x02, 0x00)],
  ])('a TLS handshake that %s', async (_name, bytes) => {
    await expectTimeout({ tls: certificate() }, sendOnly(bytes));
  });

  test('a TLS connection that sends no request', async () => {
    await expectTimeout({ tls: certificate() }, async (port) => {
      const secure = tls.connect({ host: HOST, port, ca: certificate().cert });
      await nextEvent(secure.on('error', () => {}).resume(), 'close');
    });
  });

  test('an upgrade that verifyClient sits on, whose late yes opens nothing', async () => {
    const verdicts = new Inbox();
    const verifyClient = (_info, done) => verdicts.push(done);
    const server = await expectTimeout({ verifyClient }, sendOnly(upgradeRequest()));
    (await verdicts.next())(true);
    await turns();
    expect(server.clients.size).toBe(0);
  });
});

describe('handshakeTimeout spares', () => {
  // Roomy, because these handshakes must finish in time on a busy machine.
  const roomy = 500;

  test('upgraded connections, with and without TLS', async () => {
    const pairs = [
      await startPair({ handshakeTimeout: roomy, tls: certificate() }),
      await startPair({ handshakeTimeout: roomy }),
    ];
    const inboxes = pairs.map(({ client }) => collectMessages(client));
    await sleep(roomy * 1.5);
    for (const { socket } of pairs) socket.send('open');
    for (const inbox of inboxes) expect(await inbox.next()).toBe('open');
  });

  test('a slow answer from onRequest', async () => {
    const { port } = await startServer({
      handshakeTimeout: roomy,
      onRequest: (_request, response) => sleep(roomy * 1.5).then(() => response.end()),
    });
    const [response] = await once(http.get({ host: HOST, port, agent: false }), 'response');
    expect(response.statusCode).toBe(200);
  });

  test('the other connections of a host server', async () => {
    const host = http.createServer((_request, response) => response.end());
    closeAfterTest(new Server({ server: host, handshakeTimeout: 20 }));
    const peer = await rawConnect(await listen(host));
    await sleep(100);
    peer.send(Buffer.from(`GET / HTTP/1.1\r\nHost: ${HOST}\r\n\r\n`));
    expect((await peer.head()).status).toBe(200);
  });

  test('everyone when it is 0', async () => {
    const peer = await rawConnect((await startServer({ handshakeTimeout: 0 })).port);
    await sleep(100);
    peer.send(upgradeRequest());
    expect((await peer.head()).status).toBe(101);
  });
});

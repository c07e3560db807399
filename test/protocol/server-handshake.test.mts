import { once } from 'node:events';
import { Server } from 'fleetws';
import { describe, expect, test, vi } from 'vitest';
import { letters, range } from '../support/data.mts';
import { Inbox, nextEvent, turns } from '../support/events.mts';
import { close, text } from '../support/frames.mts';
import {
  acceptKey,
  httpHead,
  rawConnect,
  rawUpgrade,
  UPGRADE_HEADERS,
  upgradeRequest,
} from '../support/raw-peer.mts';
import { closeAfterTest, listen, startEchoServer, startServer } from '../support/servers.mts';
import { createHttpServer } from '../support/tls.mts';

async function expectEcho(peer) {
  peer.send(text('are you there'));
  expect(await peer.message()).toBe('are you there');
}

describe('accepting', () => {
  test('answers with the accept key, and with no header that was not agreed', async () => {
    const { port } = await startServer({ perMessageDeflate: true });
    // The worked example of RFC 6455 section 1.3.
    const key = 'dGhlIHNhbXBsZSBub25jZQ==';
    const { startLine, headers } = await rawUpgrade(port, { 'Sec-WebSocket-Key': key });
    expect(startLine).toBe('HTTP/1.1 101 Switching Protocols');
    expect(headers).toEqual({
      connection: 'Upgrade',
      upgrade: 'websocket',
      'sec-websocket-accept': 's3pPLMBiTxaQ9kYGzzhZRbK+xOo=',
    });
  });

  test.each([
    ['Connection: keep-alive, Upgrade', { Connection: 'keep-alive, Upgrade' }],
    ['Upgrade: WebSocket', { Upgrade: 'WebSocket' }],
    ['values in upper case', { Connection: 'UPGRADE', Upgrade: 'WEBSOCKET' }],
    ['a repeated Connection header', { Connection: ['keep-alive', 'Upgrade'] }],
    ['other repeated headers', { Cookie: ['a=1', 'b=2'], 'X-Forwarded-For': ['::1', '::1'] }],
    ['a 12 KB cookie', { Cookie: `session=${letters(12_000)}` }],
    ['version 8', { 'Sec-WebSocket-Version': '8' }],
  ])('accepts %s', async (_name, headers) => {
    const { port } = await startEchoServer();
    const { peer, status } = await rawUpgrade(port, headers);
    expect(status).toBe(101);
    await expectEcho(peer);
  });

  test.each(['toLowerCase', 'toUpperCase'])('accepts header names after %s', async (change) => {
    const peer = await rawConnect((await startServer()).port);
    const entries = Object.entries(UPGRADE_HEADERS).map(([name, value]) => [name[change](), value]);
    peer.send(httpHead('GET / HTTP/1.1', Object.fromEntries(entries)));
    const { headers } = await peer.head();
    expect(headers['sec-websocket-accept']).toBe(acceptKey(UPGRADE_HEADERS['Sec-WebSocket-Key']));
  });

  test('accepts a request that arrives one byte at a time', async () => {
    const peer = await rawConnect((await startEchoServer()).port);
    for (const byte of upgradeRequest()) {
      peer.send(Buffer.of(byte));
      await turns();
    }
    expect((await peer.head()).status).toBe(101);
    await expectEcho(peer);
  });

  test.each([
    ['at once', {}],
    ['after an async check', { verifyClient: (_info, done) => turns(3).then(() => done(true)) }],
  ])('delivers frames in the same packet as a request accepted %s', async (_name, options) => {
    const peer = await rawConnect((await startEchoServer(options)).port);
    peer.send(upgradeRequest(), text('first'), text('second'));
    await turns();
    peer.send(text('third'), close(1000));
    expect(await peer.messages(3)).toEqual(['first', 'second', 'third']);
    expect((await peer.closeFrame()).code).toBe(1000);
  });
});

describe('refusing', () => {
  const noKey = { 'Sec-WebSocket-Key': undefined };
  const noVersion = { 'Sec-WebSocket-Version': undefined };

  test.each([
    ['no key', noKey],
    ['a key of 15 bytes', { 'Sec-WebSocket-Key': Buffer.alloc(15).toString('base64') }],
    ['a key that is not base64', { 'Sec-WebSocket-Key': `${'*'.repeat(22)}==` }],
    ['an upgrade to another protocol', { Upgrade: 'h2c' }],
    ['an empty subprotocol', { 'Sec-WebSocket-Protocol': 'a,,b' }],
    ['a repeated subprotocol', { 'Sec-WebSocket-Protocol': 'a, a' }],
    ['a subprotocol that is no token', { 'Sec-WebSocket-Protocol': 'a b' }],
  ])('answers %s with 400, and hangs up', async (_name, headers) => {
    const { server, port } = await startServer();
    const { peer, status } = await rawUpgrade(port, headers);
    expect(status).toBe(400);
    await peer.closed;
    expect(server.clients.size).toBe(0);
  });

  test('answers another method with 405', async () => {
    const { status, headers } = await rawUpgrade((await startServer()).port, {}, 'POST / HTTP/1.1');
    expect([status, headers.allow]).toEqual([405, 'GET']);
  });

  test.each([
    ['no version', noVersion],
    ['version 7', { 'Sec-WebSocket-Version': '7' }],
    ['version 14', { 'Sec-WebSocket-Version': '14' }],
    ['draft 75', { ...noKey, ...noVersion, Upgrade: 'WebSocket' }],
    [
      'draft 76',
      { ...noKey, ...noVersion, 'Sec-WebSocket-Key1': '1 2', 'Sec-WebSocket-Key2': '3 4' },
    ],
  ])('answers %s with 400 and the versions that it speaks', async (_name, request) => {
    const { status, headers } = await rawUpgrade((await startServer()).port, request);
    expect([status, headers['sec-websocket-version']]).toEqual([400, '13, 8']);
  });

  test('refuses a request with more headers than Node keeps', async () => {
    const { port } = await startEchoServer();
    const peer = await rawConnect(port);
    peer.send(httpHead('GET / HTTP/1.1', { x: Array(2100).fill('y'), ...UPGRADE_HEADERS }));
    // Node 20 drops the excess, and we answer. Later versions answer 431 themselves.
    expect([400, 431]).toContain((await peer.head()).status);
    await expectEcho((await rawUpgrade(port)).peer);
  });

  test('answers with the status, text and headers that verifyClient gives', async () => {
    const { port } = await startServer({
      verifyClient: (_info, done) => done(false, 429, 'später', { 'Retry-After': 5 }),
    });
    const { peer, status, headers } = await rawUpgrade(port);
    await peer.closed;
    expect([status, peer.body]).toEqual([429, 'später']);
    expect(headers).toMatchObject({ 'retry-after': '5', 'content-length': '7' });
  });
});

describe('subprotocols', () => {
  test.each([
    ['the first offer by default', 'chat ,\tgame', undefined, 'chat'],
    ['from repeated headers', ['chat', 'game'], (offers) => [...offers].at(-1), 'game'],
    ['a name that objects inherit', '__proto__, constructor', undefined, '__proto__'],
    ['none if handleProtocols declines', 'chat', () => false, undefined],
    ['none if none is offered', undefined, () => 'chat', undefined],
  ])('picks %s', async (_name, offers, handleProtocols, chosen) => {
    const { server, port } = await startServer({ handleProtocols });
    const [[socket], { headers }] = await Promise.all([
      once(server, 'connection'),
      rawUpgrade(port, { 'Sec-WebSocket-Protocol': offers }),
    ]);
    expect(headers['sec-websocket-protocol']).toBe(chosen);
    expect(socket.protocol).toBe(chosen ?? '');
  });
});

describe.each(['\r\n', '\n', '\r'])('%j in text from the application', (lineBreak) => {
  const poisoned = `value${lineBreak}X-Injected: yes`;

  test.each([
    ['a header', (server) => server.on('headers', (lines) => lines.push(`X-Note: ${poisoned}`))],
    [
      'a subprotocol',
      (server) => Object.assign(server.options, { handleProtocols: () => poisoned }),
    ],
  ])('turns an upgrade with %s into a 500', async (_name, poison) => {
    const { server, port } = await startServer();
    const onConnection = vi.fn();
    poison(server.on('connection', onConnection));
    const { peer, status, headers } = await rawUpgrade(port, { 'Sec-WebSocket-Protocol': 'chat' });
    expect(status).toBe(500);
    expect(headers).not.toHaveProperty('x-injected');
    await peer.closed;
    expect(onConnection).not.toHaveBeenCalled();
  });

  test.each([
    ['text', [poisoned, {}]],
    ['header value', ['no', { 'X-Note': poisoned }]],
    ['header value in an array', ['no', { 'X-Note': [poisoned] }]],
    ['header name', ['no', { [`X-Note: a${lineBreak}X-Injected`]: 'yes' }]],
  ])('adds no header through the %s of a rejection', async (_name, [message, extra]) => {
    const { port } = await startServer({
      verifyClient: (_info, done) => done(false, 403, message, { ...extra, 'X-Kept': 'kept' }),
    });
    const { status, headers } = await rawUpgrade(port);
    expect([status, headers['x-kept']]).toEqual([403, 'kept']);
    expect(headers).not.toHaveProperty('x-injected');
    expect(headers).not.toHaveProperty('x-note');
  });
});

describe('interruptions', () => {
  test('resets at any point of the upgrade leave nothing behind', async () => {
    const host = createHttpServer();
    const server = closeAfterTest(new Server({ server: host }));
    const port = await listen(host);
    const request = upgradeRequest();
    for (const length of [0, 20, request.length - 1, request.length]) {
      for (const delay of range(3)) {
        const [[accepted], peer] = await Promise.all([once(host, 'connection'), rawConnect(port)]);
        const released = nextEvent(accepted, 'close');
        peer.send(request.subarray(0, length));
        await turns(delay);
        peer.tcp.resetAndDestroy();
        await released;
      }
    }
    await expect.poll(() => server.clients.size).toBe(0);
    expect((await rawUpgrade(port)).status).toBe(101);
  });

  test.each([true, false])('a reset before verifyClient says %s opens nothing', async (verdict) => {
    const checks = new Inbox();
    const { server, port } = await startServer({
      verifyClient: ({ req }, done) => checks.push({ tcp: req.socket, done }),
    });
    const onConnection = vi.fn();
    server.on('connection', onConnection);
    const peer = await rawConnect(port);
    peer.send(upgradeRequest());
    const { tcp, done } = await checks.next();
    peer.tcp.resetAndDestroy();
    await nextEvent(tcp, 'close');
    done(verdict);
    server.close();
    await once(server, 'close');
    expect(onConnection).not.toHaveBeenCalled();
  });

  test.each([true, false])('verifyClient saying true, then %s, upgrades once', async (second) => {
    const { server, port } = await startEchoServer({
      verifyClient(_info, done) {
        done(true);
        done(second);
      },
    });
    await expectEcho((await rawUpgrade(port)).peer);
    expect(server.clients.size).toBe(1);
  });
});

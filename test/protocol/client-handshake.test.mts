import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { WebSocket } from 'fleetws';
import { describe, expect, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { range } from '../support/data.mts';
import { collectEvents, collectMessages } from '../support/events.mts';
import { close, text } from '../support/frames.mts';
import { acceptKey, httpHead, startRawServer, upgradeResponse } from '../support/raw-peer.mts';
import { connect, dial, HOST, listen, startServer } from '../support/servers.mts';
import { SCHEME } from '../support/tls.mts';

async function startHandshake(options = {}, path = '') {
  const { url, port, accept } = await startRawServer();
  const client = dial(url + path, options);
  return { client, port, events: collectEvents(client), ...(await accept()) };
}

const failure = (reason) => [
  ['error', reason],
  ['close', 1006, ''],
];

describe('the request', () => {
  test('has what RFC 6455 asks for', async () => {
    const options = { protocols: ['chat', 'game'], origin: 'https://app.test' };
    const { request, port } = await startHandshake(options, '/room?id=7');
    expect(request.startLine).toBe('GET /room?id=7 HTTP/1.1');
    expect(request.headers).toMatchObject({
      host: `${HOST}:${port}`,
      connection: 'Upgrade',
      upgrade: 'websocket',
      origin: 'https://app.test',
      'sec-websocket-version': '13',
      'sec-websocket-protocol': 'chat,game',
    });
  });

  test('has a new key of 16 bytes each time', async () => {
    const keys = [];
    for (const _attempt of range(20)) {
      keys.push((await startHandshake()).request.headers['sec-websocket-key']);
    }
    expect(new Set(keys).size).toBe(20);
    for (const key of keys) expect(key).toMatch(/^[A-Za-z0-9+/]{22}==$/);
    for (const index of range(16)) {
      expect(new Set(keys.map((key) => Buffer.from(key, 'base64')[index])).size).toBeGreaterThan(8);
    }
  });

  test.each([
    ['a header', { headers: { 'X-Note': 'a\r\nX-Injected: yes' } }, TypeError],
    ['the origin', { origin: 'a\nX-Injected: yes' }, TypeError],
    ['a subprotocol', { protocols: ['a\r\nX-Injected: yes'] }, SyntaxError],
  ])('is not sent with a line break in %s', async (_name, options, error) => {
    const { url } = await startRawServer();
    expect(() => new WebSocket(url, options)).toThrow(error);
  });
});

describe('the response', () => {
  test.each([
    ['Upgrade: WebSocket', { Upgrade: 'WebSocket' }],
    ['Connection: keep-alive, upgrade', { Connection: 'keep-alive, upgrade' }],
    ['repeated headers', { 'Set-Cookie': ['a=1', 'b=2'] }],
    ['a 12 KB cookie', { 'Set-Cookie': `a=${'b'.repeat(12_000)}` }],
  ])('may have %s', async (_name, headers) => {
    const { peer, request, events } = await startHandshake();
    peer.send(upgradeResponse(request, headers), text('welcome'));
    expect(await events.next()).toEqual(['message', 'welcome']);
  });

  test('picks the subprotocol', async () => {
    const { client, peer, request } = await startHandshake({ protocols: ['chat', 'game'] });
    peer.send(upgradeResponse(request, { 'Sec-WebSocket-Protocol': 'game' }));
    await once(client, 'open');
    expect(client.protocol).toBe('game');
  });

  test('may share a packet with frames, which listeners added on open receive', async () => {
    const { client, peer, request } = await startHandshake();
    peer.send(upgradeResponse(request), text('first'), text('second'), close(1000));
    const received = await new Promise((resolve) => {
      client.on('open', () => resolve(collectMessages(client)));
    });
    expect(await received.take(2)).toEqual(['first', 'second']);
    expect((await peer.closeFrame()).code).toBe(1000);
  });

  const accept = (value) => ({ 'Sec-WebSocket-Accept': value });
  const protocol = (value) => ({ 'Sec-WebSocket-Protocol': value });

  test.each([
    ['no accept key', [], accept(undefined), 'Invalid Sec-WebSocket-Accept header'],
    ['a wrong accept key', [], accept(acceptKey('other')), 'Invalid Sec-WebSocket-Accept header'],
    ['an upgrade to another protocol', [], { Upgrade: 'h2c' }, 'Invalid Upgrade header'],
    [
      'a subprotocol unasked',
      [],
      protocol('a'),
      'Server sent a subprotocol but none was requested',
    ],
    ['another subprotocol', ['a'], protocol('b'), 'Server sent an invalid subprotocol'],
    ['two subprotocols', ['a', 'b'], protocol('a, b'), 'Server sent an invalid subprotocol'],
    ['no subprotocol', ['a'], {}, 'Server sent no subprotocol'],
  ])('fails the connection with %s', async (_name, protocols, headers, message) => {
    const { peer, request, events } = await startHandshake({ protocols });
    peer.send(upgradeResponse(request, headers), text('never delivered'));
    expect(await events.take(2)).toEqual(failure(message));
    await peer.closed;
  });

  test.each([200, 302, 401, 500])('fails the connection with status %i', async (status) => {
    const { peer, events } = await startHandshake();
    peer.send(httpHead(`HTTP/1.1 ${status} No`, { Location: '/elsewhere', 'Content-Length': 0 }));
    expect(await events.take(2)).toEqual(failure(`Unexpected server response: ${status}`));
  });

  test.each(['end', 'resetAndDestroy'])('cut short by %s fails the connection', async (hangUp) => {
    const { peer, request, events } = await startHandshake();
    peer.tcp.write(upgradeResponse(request).subarray(0, 40), () => peer.tcp[hangUp]());
    expect(await events.take(2)).toEqual(failure('ECONNRESET'));
  });

  test('that never comes fails the connection after handshakeTimeout', async () => {
    const { url } = await startRawServer();
    const events = collectEvents(dial(url, { handshakeTimeout: 50 }));
    expect(await events.take(2)).toEqual(failure('Opening handshake has timed out'));
  });
});

describe('credentials after a redirect', () => {
  const headers = { Authorization: 'Bearer token', Cookie: 'id=1', 'X-Plain': 'kept' };
  const redirectTo = (location) => httpHead('HTTP/1.1 302 Found', { Location: location });

  test('stay on the same host', async () => {
    const { url, accept } = await startRawServer();
    dial(url, { followRedirects: true, headers });
    (await accept()).peer.send(redirectTo('/moved'));
    const { request } = await accept();
    expect(request.startLine).toBe('GET /moved HTTP/1.1');
    expect(request.headers).toMatchObject({ authorization: 'Bearer token', cookie: 'id=1' });
  });

  test.each([
    ['headers', '', { headers }],
    ['the auth option', '', { auth: 'user:secret' }],
    ['the URL', 'user:secret@', {}],
  ])('do not reach another host from %s', async (_name, userInfo, options) => {
    const [first, second] = [await startRawServer(), await startRawServer()];
    dial(`${SCHEME}://${userInfo}${HOST}:${first.port}`, { followRedirects: true, ...options });
    const { peer, request } = await first.accept();
    expect(request.headers).toHaveProperty('authorization');
    peer.send(redirectTo(second.url));
    const forwarded = (await second.accept()).request.headers;
    expect(forwarded).not.toHaveProperty('authorization');
    expect(forwarded).not.toHaveProperty('cookie');
    expect(forwarded['x-plain']).toBe(options.headers?.['X-Plain']);
  });

  test('do not go from wss to ws on the same host and port', async () => {
    const secure = https.createServer(certificate());
    const plain = http.createServer();
    const hosts = [secure, plain];
    const port = await listen(net.createServer((tcp) => hosts.shift().emit('connection', tcp)));
    dial(`wss://${HOST}:${port}`, { followRedirects: true, headers });

    const [original, tls] = await once(secure, 'upgrade');
    expect(original.headers).toHaveProperty('authorization');
    tls.on('error', () => {}).end(redirectTo(`ws://${HOST}:${port}`));
    const [forwarded, tcp] = await once(plain, 'upgrade');
    tcp.destroy();
    expect(forwarded.headers).not.toHaveProperty('authorization');
    expect(forwarded.headers).not.toHaveProperty('cookie');
  });
});

test('a certificate that the client does not trust fails the connection', async () => {
  const { url } = await startServer({ tls: certificate() });
  await expect(connect(url, { ca: undefined })).rejects.toMatchObject({
    code: 'DEPTH_ZERO_SELF_SIGNED_CERT',
  });
});

import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { cutAt, digest, KiB, noise, range } from '../support/data.mts';
import { collectMessages, turns } from '../support/events.mts';
import { binary, text } from '../support/frames.mts';
import {
  rawConnect,
  startRawServer,
  upgradeRequest,
  upgradeResponse,
} from '../support/raw-peer.mts';
import { dial, startEchoServer } from '../support/servers.mts';
import { borrowed, isNative } from '../support/tls.mts';
import {
  ENDS,
  expectTraffic,
  faceTlsPeer,
  NATIVE_IO,
  recordsIn,
  startProxy,
  VERSIONS,
} from './setups.mts';

describe.each(ENDS)('a %s on %s', (role, version) => {
  const open = (options = {}) => faceTlsPeer(role, version, { proxied: true, ...options });

  test('reads two records that are cut at any byte, and answers in between', async () => {
    const { socket, peer, events, inbound } = await open();
    for (let cut = 1, size = 2; cut < size; cut++) {
      const first = await inbound.intercept(() => peer.send(text('one')));
      const both = Buffer.concat([first, await inbound.intercept(() => peer.send(text('two')))]);
      size = both.length;
      await inbound.trickle([both.subarray(0, cut)]);
      socket.send('between');
      expect(await peer.message()).toBe('between');
      await inbound.trickle([both.subarray(cut)]);
      expect((await events.take(2)).map(([, message]) => message)).toEqual(['one', 'two']);
    }
    expect(isNative(socket)).toBe(NATIVE_IO);
  });

  test('reads a record byte by byte, and full ones that lack only their last byte', async () => {
    const { socket, peer, events, inbound } = await open();
    const small = await inbound.intercept(() => peer.send(text('slowly')));
    await inbound.trickle(Array.from(small, (byte) => Buffer.of(byte)));
    expect(await events.next()).toEqual(['message', 'slowly']);

    const payload = noise(60 * KiB);
    const large = await inbound.intercept(() => peer.send(binary(payload)), 4);
    let end = -1;
    const cuts = recordsIn(large).map(({ length }) => (end += length));
    await inbound.trickle(cutAt(large, cuts));
    expect(digest((await events.next())[1])).toBe(digest(payload));
    expect(isNative(socket)).toBe(NATIVE_IO);
  });

  test.each([1, 5, 12])('goes back to Node %i bytes into a record', async (cut) => {
    const end = await open();
    const record = await end.inbound.intercept(() => end.peer.send(text('cut')));
    await end.inbound.trickle([record.subarray(0, cut)]);
    end.tls.write('');
    expect(isNative(end.socket)).toBe(false);
    await end.inbound.trickle([record.subarray(cut)]);
    expect(await end.events.next()).toEqual(['message', 'cut']);
    await expectTraffic(end);
  });

  test.runIf(NATIVE_IO).each([
    [100, 50, 1],
    [100, 1000, 7],
    [3, 40_000, 8],
  ])("puts a turn's %i frames of %i bytes into %i records", async (count, size, records) => {
    const { socket, peer, outbound } = await open();
    for (const seed of range(count)) socket.send(noise(size, seed));
    await peer.messages(count);
    expect(recordsIn(outbound.capture()).length).toBe(records);
  });

  test('keeps to setMaxSendFragment', async () => {
    const { socket, peer, tls, outbound } = await open();
    tls.setMaxSendFragment(512);
    const payload = noise(200 * KiB);
    socket.send(payload);
    expect(digest(await peer.message())).toBe(digest(payload));
    const sizes = recordsIn(outbound.capture()).map(({ length }) => length);
    expect(Math.max(...sizes)).toBeLessThan(600);
    expect(isNative(socket)).toBe(NATIVE_IO);
  });
});

describe.each(VERSIONS)('on %s', (maxVersion) => {
  test('a server gets the frames that come with the request', async () => {
    const { server, port } = await startEchoServer({ tls: certificate() });
    const peer = await rawConnect(port, { maxVersion });
    peer.send(upgradeRequest(), text('one'), text('two'));
    expect(await peer.messages(2)).toEqual(['one', 'two']);
    await borrowed([...server.clients][0]);
    peer.send(text('three'));
    expect(await peer.message()).toBe('three');
  });

  test('a client gets the frames that come with the response', async () => {
    const { url, accept } = await startRawServer({ maxVersion });
    const socket = dial(url);
    const messages = collectMessages(socket);
    const { peer, request } = await accept();
    peer.send(upgradeResponse(request), text('one'), text('two'));
    expect(await messages.take(2)).toEqual(['one', 'two']);
    await borrowed(socket);
    peer.send(text('three'));
    expect(await messages.next()).toBe('three');
  });

  test.each([1, 5, 12])('Node finishes a record of which it has read %i bytes', async (cut) => {
    const { server, port } = await startEchoServer({ tls: certificate() });
    const proxy = await startProxy(port);
    const peer = await rawConnect(proxy.port, { maxVersion });
    const { up } = await proxy.links.next();
    await turns(5);
    const request = await up.intercept(() => peer.send(upgradeRequest()));
    const record = await up.intercept(() => peer.send(text('cut')));
    up.to.write(Buffer.concat([request, record.subarray(0, cut)]));
    const [socket] = await once(server, 'connection');
    await turns(5);
    expect(isNative(socket)).toBe(false);
    up.to.write(record.subarray(cut));
    expect(await peer.message()).toBe('cut');
    await borrowed(socket);
  });

  test('a socket that is never idle for long is borrowed, and loses nothing', async () => {
    const { server, port } = await startEchoServer({ tls: certificate() });
    const peer = await rawConnect(port, { maxVersion });
    peer.send(upgradeRequest());
    server.on('connection', (socket) => socket.on('message', () => socket.ping()));
    const sent = range(200).map((seed) => noise(1 + ((seed * 997) % 9000), seed));
    for (const payload of sent) {
      peer.send(binary(payload));
      await turns();
    }
    const { nativeConnections } = server.stats();
    const frames = (await peer.frames.take(400)).filter((_frame, index) => index % 2 === 0);
    expect(frames.map(({ payload }) => digest(payload))).toEqual(sent.map(digest));
    expect(nativeConnections).toBe(Number(NATIVE_IO));
  });
});

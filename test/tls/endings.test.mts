// The stream transport runs these too, which shows that they expect what Node itself does.
import net from 'node:net';
import tls from 'node:tls';
import { describe, expect, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { range } from '../support/data.mts';
import { collectMessages, nextEvent, turns } from '../support/events.mts';
import { close, text } from '../support/frames.mts';
import { connectPair, HOST, startEchoServer } from '../support/servers.mts';
import { borrowed } from '../support/tls.mts';
import { ABNORMAL_CLOSE, ENDS, faceTlsPeer, NATIVE_IO, recordsIn, startProxy } from './setups.mts';

const BAD_MAC = 'ERR_SSL_DECRYPTION_FAILED_OR_BAD_RECORD_MAC';

function corrupted(record) {
  record[record.length - 1] ^= 1;
  return record;
}

describe.each(ENDS)('a %s on %s', (role, version) => {
  const open = () => faceTlsPeer(role, version, { proxied: true });

  test('sends close_notify after the closing handshake', async () => {
    const { socket, peer, events, errors, outbound } = await open();
    socket.close(1000);
    await peer.closeFrame();
    outbound.capture();
    peer.tcp.allowHalfOpen = true;
    peer.send(close(1000));
    await nextEvent(peer.tcp, 'end');
    expect(recordsIn(outbound.capture()).length).toBe(1);
    peer.tcp.end();
    expect([await events.next(), errors]).toEqual([['close', 1000, ''], []]);
  });

  test.each(['whole', 'byte by byte'])('ends at a close_notify that comes %s', async (how) => {
    const { peer, events, errors, inbound } = await open();
    const last = await inbound.intercept(() => peer.send(text('last')));
    // Only the alert is sent, so that the end cannot be that of TCP.
    inbound.to.end = () => {};
    const bytes = Buffer.concat([last, await inbound.intercept(() => peer.tcp.end())]);
    await inbound.trickle(how === 'whole' ? [bytes] : Array.from(bytes, (it) => Buffer.of(it)));
    expect(await events.take(2)).toEqual([['message', 'last'], ABNORMAL_CLOSE]);
    expect(errors).toEqual([]);
  });

  test('that is paused gets what came before close_notify', async () => {
    const { socket, peer, events } = await open();
    socket.pause();
    peer.send(text('last'), close(1000));
    peer.tcp.end();
    await turns(10);
    socket.resume();
    expect(await events.take(2)).toEqual([
      ['message', 'last'],
      ['close', 1000, ''],
    ]);
  });

  test.each([0, 3, 12])('ends when TCP does, %i bytes into a record', async (cut) => {
    const { peer, events, errors, inbound } = await open();
    peer.send(text('whole'));
    expect(await events.next()).toEqual(['message', 'whole']);
    const record = await inbound.intercept(() => peer.send(text('lost')));
    inbound.to.end(record.subarray(0, cut));
    expect([await events.next(), errors]).toEqual([ABNORMAL_CLOSE, []]);
  });

  test('reports a reset', async () => {
    const { events, errors, inbound } = await open();
    inbound.to.resetAndDestroy();
    expect([await events.next(), errors]).toEqual([ABNORMAL_CLOSE, ['ECONNRESET']]);
  });

  test.each([
    ['a flipped bit', corrupted, /^ERR_SSL_(.*BAD_RECORD_MAC|CIPHER_OPERATION_FAILED)$/],
    ['too great a length', (record) => record.fill(0xff, 3, 5), /^ERR_SSL_.*TOO_LONG$/],
    ['an unknown type', (record) => record.fill(99, 0, 1), /^ERR_SSL_/],
  ])('delivers what came before a record with %s, and fails', async (_name, spoil, code) => {
    const { peer, events, errors, inbound } = await open();
    const records = [];
    for (const word of ['good', 'bad', 'late']) {
      records.push(await inbound.intercept(() => peer.send(text(word))));
    }
    spoil(records[1]);
    inbound.to.write(Buffer.concat(records));
    expect(await events.take(2)).toEqual([['message', 'good'], ABNORMAL_CLOSE]);
    expect(errors).toEqual([expect.stringMatching(code)]);
  });

  test("reports the peer's fatal alert", async () => {
    const { socket, peer, events, errors, outbound } = await open();
    outbound.to.write(corrupted(await outbound.intercept(() => socket.send('spoilt'))));
    expect(await events.next()).toEqual(ABNORMAL_CLOSE);
    expect(errors).toEqual([expect.stringMatching(/^ERR_SSL_.*_ALERT_BAD_RECORD_MAC$/)]);
    expect(peer.frames.items).toEqual([]);
  });

  test.each([
    ['destroy', []],
    ['resetAndDestroy', ['ECONNRESET']],
  ])('closes on %s() of the TCP socket under its TLSSocket', async (method, peerErrors) => {
    let tcp = null;
    const createConnection = (options) => {
      tcp = net.connect(options.port, HOST);
      return tls.connect({ ...options, socket: tcp });
    };
    const own = role === 'client' ? { createConnection } : {};
    const end = await faceTlsPeer(role, version, { own });
    const seen = [];
    end.peer.tcp.on('error', (error) => seen.push(error.code));
    (tcp ?? end.tls._parent)[method]();
    end.socket.send('too late');
    expect(await end.events.next()).toEqual(ABNORMAL_CLOSE);
    await end.peer.closed;
    expect([seen, end.peer.frames.items]).toEqual([peerErrors, []]);
  });

  test('gets a last message out before terminate()', async () => {
    const { socket, peer } = await open();
    socket.send('last');
    socket.terminate();
    expect(await peer.message()).toBe('last');
  });
});

test('a corrupt record costs the others of its batch nothing', async () => {
  const { server, port } = await startEchoServer({ tls: certificate() });
  const proxy = await startProxy(port);
  const ends = [];
  for (const index of range(9)) {
    const pair = await connectPair({ server, url: `wss://${HOST}:${proxy.port}` });
    await borrowed(pair.socket);
    const { up } = await proxy.links.next();
    const record = await up.intercept(() => pair.client.send(`from ${index}`));
    ends.push({ ...pair, up, record, messages: collectMessages(pair.client) });
  }
  const [victim] = ends.splice(4, 1);
  const failed = nextEvent(victim.request.socket, 'error');
  corrupted(victim.record);
  for (const { up, record } of ends.toSpliced(4, 0, victim)) up.to.write(record);

  const echoes = await Promise.all(ends.map(({ messages }) => messages.next()));
  expect(echoes).toEqual([0, 1, 2, 3, 5, 6, 7, 8].map((index) => `from ${index}`));
  expect((await failed)[0]).toMatchObject({ code: BAD_MAC, library: 'SSL routines' });
  await expect.poll(() => server.stats().connections).toBe(8);
  expect(server.stats().nativeConnections).toBe(NATIVE_IO ? 8 : 0);
});

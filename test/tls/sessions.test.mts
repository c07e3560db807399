import { once } from 'node:events';
import { createSecureContext, TLSSocket } from 'node:tls';
import { describe, expect, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { range } from '../support/data.mts';
import { nextEvent, turns } from '../support/events.mts';
import { text } from '../support/frames.mts';
import { ROLES, rawConnect, upgradeRequest } from '../support/raw-peer.mts';
import { connectPair, startEchoServer } from '../support/servers.mts';
import { borrowed, isNative } from '../support/tls.mts';
import { ENDS, expectTraffic, faceTlsPeer, NATIVE_IO, VERSIONS } from './setups.mts';

describe.each(ENDS)('the TLSSocket of a %s on %s', (role, version) => {
  test('tells of its session, its certificates and its bytes, and stays on its path', async () => {
    const mutual = { ...certificate(), ca: certificate().cert, requestCert: true };
    const end = await faceTlsPeer(role, version, { own: mutual, far: mutual });
    const { tls, peer, socket } = end;
    await expectTraffic(end);
    expect(tls).toBeInstanceOf(TLSSocket);
    expect([tls.encrypted, tls.authorized, tls.remotePort]).toEqual([
      true,
      true,
      peer.tcp.localPort,
    ]);
    expect(tls.getPeerCertificate().subject.CN).toBe('localhost');
    expect(tls.getCertificate().raw).toEqual(peer.tcp.getPeerCertificate().raw);
    expect(tls.getCipher()).toEqual(peer.tcp.getCipher());
    expect(tls.exportKeyingMaterial(32, 'test')).toEqual(peer.tcp.exportKeyingMaterial(32, 'test'));
    await expectTraffic(end);
    expect(isNative(socket)).toBe(NATIVE_IO);

    const counts = [peer.tcp.bytesWritten, peer.tcp.bytesRead];
    expect([tls.bytesRead, tls.bytesWritten]).toEqual(counts);
    socket.terminate();
    await end.events.next();
    expect([tls.bytesRead, tls.bytesWritten]).toEqual(counts);
  });
});

describe.each(VERSIONS)('on %s', (maxVersion) => {
  async function visit(started, options) {
    const pair = await connectPair(started, { maxVersion, ...options });
    await Promise.all([borrowed(pair.socket), borrowed(pair.client)]);
    pair.client.send('hello');
    expect(`${(await once(pair.client, 'message'))[0]}`).toBe('hello');
    return pair.request.socket;
  }

  test('SNI picks the certificate', async () => {
    const SNICallback = (_name, done) =>
      setImmediate(done, null, createSecureContext(certificate()));
    const started = await startEchoServer({ tls: { SNICallback } });
    expect((await visit(started, { servername: 'localhost' })).servername).toBe('localhost');
  });

  test('a session is resumed, by several connections at once', async () => {
    const started = await startEchoServer({ tls: certificate() });
    const first = await rawConnect(started.port, { maxVersion });
    first.send(upgradeRequest());
    await first.head();
    const session = first.tcp.getSession();
    for (const _connection of range(3)) {
      expect((await visit(started, { session })).isSessionReused()).toBe(true);
    }
  });
});

describe.each(ROLES)('on TLS 1.2, a %s', (role) => {
  test.each(['it', 'its peer'])('loses nothing when %s renegotiates', async (who) => {
    const end = await faceTlsPeer(role, 'TLSv1.2');
    const { socket, peer, tls, events } = end;
    const before = tls.getFinished();
    socket.send('before');
    peer.send(text('before'));
    expect(await peer.message()).toBe('before');
    expect(await events.next()).toEqual(['message', 'before']);
    const starter = who === 'it' ? tls : peer.tcp;
    expect(await new Promise((resolve) => starter.renegotiate({}, resolve))).toBeFalsy();
    while (
      tls.getFinished().equals(before) ||
      !tls.getFinished().equals(peer.tcp.getPeerFinished())
    ) {
      await turns();
    }
    await expectTraffic(end);
    expect([isNative(socket), end.errors]).toEqual([false, []]);
  });
});

test('disableRenegotiation() holds', async () => {
  const { tls, peer } = await faceTlsPeer('server', 'TLSv1.2');
  tls.disableRenegotiation();
  peer.tcp.renegotiate({}, () => {});
  expect((await nextEvent(tls, 'error'))[0].code).toBe('ERR_TLS_RENEGOTIATION_DISABLED');
});

import { X509Certificate } from 'node:crypto';
import { Server } from 'fleetws';
import { expect, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { collectMessages } from '../support/events.mts';
import { makeCertificate } from '../support/make-certificate.mjs';
import { connect, connectPair, startEchoServer } from '../support/servers.mts';
import { borrowed } from '../support/tls.mts';

const INVALID_OPTION = expect.objectContaining({ code: 'FLEETWS_ERR_INVALID_OPTION' });
const renewed = makeCertificate();

const shownTo = (client) => client._socket.getPeerCertificate().fingerprint256;
const fingerprintOf = ({ cert }) => new X509Certificate(cert).fingerprint256;

test('new connections get the new certificate, and open ones go on in the addon', async () => {
  const started = await startEchoServer({ tls: certificate() });
  const before = await connectPair(started);
  await borrowed(before.socket);
  started.server.setSecureContext(renewed);
  globalThis.gc();
  const after = await connectPair(started, { ca: renewed.cert });
  expect([before, after].map(({ client }) => shownTo(client))).toEqual(
    [certificate(), renewed].map(fingerprintOf),
  );
  for (const { client, socket } of [before, after]) {
    const messages = collectMessages(client);
    client.send('still here');
    expect(await messages.next()).toBe('still here');
    await borrowed(socket);
  }
});

test('options that are left out stay in force, over several changes', async () => {
  const own = certificate();
  const { server, url } = await startEchoServer({
    tls: { ...own, ca: own.cert, requestCert: true },
  });
  server.setSecureContext({ minVersion: 'TLSv1.3' });
  server.setSecureContext(renewed);
  await connect(url, { ...own, ca: renewed.cert });
  await expect(connect(url, { ...renewed, ca: renewed.cert })).rejects.toThrow();
  await expect(connect(url, { ...own, ca: renewed.cert, maxVersion: 'TLSv1.2' })).rejects.toThrow(
    /protocol version/,
  );
});

test('a bad renewal throws without showing the key, and changes nothing', async () => {
  const { server, url } = await startEchoServer({ tls: certificate() });
  const { key, cert } = renewed;
  for (const tls of [undefined, key, Buffer.from(key), { key }, { cert }, { key, cert: '' }]) {
    expect(() => server.setSecureContext(tls)).toThrow(INVALID_OPTION);
    expect(() => server.setSecureContext(tls)).not.toThrow(/PRIVATE/);
  }
  expect(() => server.setSecureContext({ key, cert: certificate().cert })).toThrow(/mismatch/);
  expect(() => server.setSecureContext({ key, cert: cert.slice(0, 200) })).toThrow();
  server.setSecureContext({});
  expect(shownTo(await connect(url))).toBe(fingerprintOf(certificate()));
});

test('a server without TLS of its own says so', async () => {
  const { server } = await startEchoServer();
  expect(() => server.setSecureContext(renewed)).toThrow(INVALID_OPTION);
  expect(() => new Server({ noServer: true }).setSecureContext(renewed)).toThrow(INVALID_OPTION);
});

// Plain and TLS sockets share the outbox, the batches and, one after another, descriptors.
import http from 'node:http';
import https from 'node:https';
import { Server } from 'fleetws';
import { expect, test } from 'vitest';
import { WebSocket as WsClient } from 'ws';
import { certificate } from '../support/certificate.mts';
import { range } from '../support/data.mts';
import { nextEvent, turns } from '../support/events.mts';
import { closeAfterTest, connectPair, HOST, listen } from '../support/servers.mts';
import { borrowed, isNative, resetTcp } from '../support/tls.mts';
import { seededPicker } from '../transport/setups.mts';
import { NATIVE_IO, recordsIn, startProxy } from './setups.mts';

const MARK = 'PLAINTEXT!';
const SIZES = [10, 200, 5000, 70_000];
const AT_ONCE = 12;
const TOTAL = 80;

const ENDINGS = [
  ({ socket }) => socket.terminate(),
  ({ socket }) => socket.close(1000, MARK),
  ({ request }) => request.socket.end(),
  ({ request }) => request.socket.destroy(),
  ({ request }) => resetTcp(request.socket),
  ({ request, socket }) => request.socket.write('', () => socket.close(1000, MARK)),
  ({ client }) => client.terminate(),
  ({ client }) => client.close(1000, MARK),
];

/** Whether `bytes` are nothing but TLS records: handshake, alerts, cipher changes and data. */
function isAllRecords(bytes) {
  return recordsIn(bytes).every(([type, major = 3]) => type >= 20 && type <= 23 && major === 3);
}

test('under churn, no plaintext reaches the wire of a TLS connection', async () => {
  const pick = seededPicker('wire');
  const server = closeAfterTest(new Server({ noServer: true }));
  const routes = {};
  for (const [scheme, host] of [
    ['ws', http.createServer()],
    ['wss', https.createServer(certificate())],
  ]) {
    host.on('upgrade', (request, tcp, head) => {
      server.handleUpgrade(request, tcp, head, (it) => server.emit('connection', it, request));
    });
    routes[scheme] = await startProxy(await listen(host));
  }

  const all = [];
  const live = [];
  const faults = [];
  async function join(index) {
    const scheme = index % 3 === 0 ? 'ws' : 'wss';
    const { port, links } = routes[scheme];
    // With a mask of zeros, a leak from the client would be legible too.
    const options = {
      maxVersion: pick(2) ? 'TLSv1.2' : 'TLSv1.3',
      generateMask: (mask) => mask.fill(0),
    };
    const url = `${scheme}://${HOST}:${port}`;
    const pair = await connectPair({ server, url }, options, pick(2) ? WsClient : undefined);
    const closings = [pair.socket, pair.client].map((end) => nextEvent(end, 'close'));
    pair.client.on('error', (error) => faults.push(error.message));
    pair.client.on('message', (data) => {
      if (!data.equals(Buffer.alloc(data.length, MARK))) faults.push('a spoilt message');
    });
    const end = { ...pair, ...(await links.next()), scheme, closings };
    all.push(end);
    live.push(end);
    // The first socket that `handleUpgrade` gets from a server stays with Node until it sends.
    pair.client.send(MARK);
    // The others are talked to while they are being borrowed.
    if (pick(2)) await borrowed(pair.socket);
  }

  function talk() {
    const message = () => Buffer.alloc(SIZES[pick(SIZES.length)], MARK);
    server.broadcast(message());
    for (const { socket, client } of live) {
      if (pick(3) === 0) socket.send(message());
      if (pick(6) === 0) client.send(message());
    }
    server.broadcast(MARK);
  }

  let endedNatively = 0;
  for (const index of range(TOTAL)) {
    await join(index);
    talk();
    if (live.length > AT_ONCE) {
      const [end] = live.splice(pick(live.length), 1);
      if (end.scheme === 'wss' && isNative(end.socket)) endedNatively++;
      ENDINGS[index % ENDINGS.length](end);
      talk();
    }
    await turns();
  }
  for (const { socket } of live) socket.close();
  await Promise.all(all.flatMap(({ closings }) => closings));

  expect(faults).toEqual([]);
  expect(endedNatively > TOTAL / 3).toBe(NATIVE_IO);
  for (const { scheme, up, down } of all) {
    const [sent, received] = [down.capture(), up.capture()];
    // The plain connections show that these checks can tell.
    const found = [sent, received].map((bytes) => [bytes.includes(MARK), isAllRecords(bytes)]);
    if (scheme === 'wss') expect(found).toEqual(Array(2).fill([false, true]));
    else expect([found[0], found[1][1]]).toEqual([[true, false], false]);
  }
});

import fc from 'fast-check';
import * as fleetws from 'fleetws';
import { expect, test, vi } from 'vitest';
import * as ws from 'ws';
import { collectMessages, nextEvent } from '../support/events.mts';
import {
  rawConnect,
  rawUpgrade,
  startRawServer,
  UPGRADE_HEADERS,
  upgradeRequest,
  upgradeResponse,
} from '../support/raw-peer.mts';
import { connect, dial, startEchoServer } from '../support/servers.mts';
import { startOn } from '../transport/setups.mts';
import { damaged, deflateHeader, mostly, protocolList, SEED } from './headers.mts';

const RUNS = { seed: SEED, numRuns: 300 };

const optional = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 3 });
const sometimesDamaged = (sound) => mostly(sound, damaged(sound));

/** A header that is usually right, and otherwise damaged, repeated, missing or one of `others`. */
function around(value, ...others) {
  const odd = fc.constantFrom([value, value], undefined, value.toUpperCase(), ...others);
  return mostly(fc.constant(value), fc.oneof(damaged(fc.constant(value)), odd));
}

const requestHeaders = fc.record({
  Upgrade: around('websocket', 'h2c'),
  'Sec-WebSocket-Key': around(UPGRADE_HEADERS['Sec-WebSocket-Key']),
  'Sec-WebSocket-Version': around('13', '8', '12'),
  'Sec-WebSocket-Protocol': optional(sometimesDamaged(protocolList.map(({ header }) => header))),
  'Sec-WebSocket-Extensions': optional(sometimesDamaged(deflateHeader)),
});

const deflateOptions = fc.record(
  {
    serverNoContextTakeover: fc.boolean(),
    clientNoContextTakeover: fc.boolean(),
    serverMaxWindowBits: fc.integer({ min: 8, max: 15 }),
    clientMaxWindowBits: fc.integer({ min: 8, max: 15 }),
  },
  { requiredKeys: [] },
);

/** fleetws declines an offer whose parameters ws cannot read, where ws refuses the connection. */
function withoutUnreadableOffers(headers) {
  const isReadable = (offer) => {
    try {
      return new ws.PerMessageDeflate({ isServer: true }).accept([structuredClone(offer)]);
    } catch {
      return false;
    }
  };
  try {
    const offers = ws.extension.parse(headers['Sec-WebSocket-Extensions'].trim())[
      'permessage-deflate'
    ];
    if (offers.every(isReadable)) return headers;
    const rest = ws.extension.format({ 'permessage-deflate': offers.filter(isReadable) });
    return { ...headers, 'Sec-WebSocket-Extensions': rest || undefined };
  } catch {
    return headers;
  }
}

test('a server answers any upgrade request as ws does', async () => {
  const servers = [await startOn('its own port'), await startOn('its own port', {}, 'ws')];
  async function answer({ server, port }, headers, perMessageDeflate) {
    server.options.perMessageDeflate = perMessageDeflate;
    const { peer, status, headers: reply } = await rawUpgrade(port, headers);
    peer.tcp.destroy();
    const [accept, protocol, extensions] = ['accept', 'protocol', 'extensions'].map(
      (name) => reply[`sec-websocket-${name}`],
    );
    return { status, accept, protocol, extensions };
  }

  const seen = new Set();
  const options = mostly(deflateOptions, fc.constant(false));
  const property = fc.asyncProperty(requestHeaders, options, async (headers, deflate) => {
    const [ours, theirs] = await Promise.all([
      answer(servers[0], headers, deflate),
      answer(servers[1], withoutUnreadableOffers(headers), deflate),
    ]);
    expect(ours).toEqual(theirs);
    seen.add(ours.extensions ? 'compressed' : ours.status);
  });
  await fc.assert(property, RUNS);
  expect([...seen]).toEqual(expect.arrayContaining([101, 400, 'compressed']));
});

test('a client opens or fails on any response as ws does', async () => {
  const { url, accept } = await startRawServer();
  async function outcome({ WebSocket }, headers, perMessageDeflate) {
    const client = dial(url, { perMessageDeflate }, WebSocket);
    const settled = Promise.race([
      nextEvent(client, 'open').then(() => `open ${client.extensions}`),
      nextEvent(client, 'error').then(() => 'failed'),
    ]);
    const { peer, request } = await accept();
    peer.send(upgradeResponse(request, headers));
    const result = await settled;
    client.terminate();
    return { result, offer: request.headers['sec-websocket-extensions'] };
  }

  const seen = new Set();
  const responseHeaders = fc.record({
    Upgrade: around('websocket', 'h2c'),
    'Sec-WebSocket-Extensions': optional(sometimesDamaged(deflateHeader)),
  });
  const property = fc.asyncProperty(responseHeaders, deflateOptions, async (...response) => {
    const ours = await outcome(fleetws, ...response);
    expect(ours).toEqual(await outcome(ws, ...response));
    seen.add(ours.result);
  });
  await fc.assert(property, RUNS);
  expect([...seen].sort()).toEqual(['failed', 'open ', 'open permessage-deflate']);
});

test('no bytes in the place of a request harm a server, or stay behind in it', async () => {
  const { server, port, url } = await startEchoServer({
    perMessageDeflate: true,
    origins: ['https://*.example.com'],
    trustedProxies: ['127.0.0.1'],
    path: '/chat',
  });
  const Origin = 'https://app.example.com';
  const client = await connect(`${url}/chat`, { origin: Origin });
  const echoes = collectMessages(client);

  const sound = requestHeaders.map((headers) => {
    const all = { Origin, 'X-Forwarded-For': '192.0.2.1, [::1]:80', ...headers };
    return upgradeRequest(all, 'GET /chat?a=%20 HTTP/1.1').toString('latin1');
  });
  const request = fc.oneof(sound, damaged(sound, '\r\n\0 :/%[,\xff'));
  const property = fc.asyncProperty(request, fc.uint8Array(), async (head, rest) => {
    const peer = await rawConnect(port);
    peer.tcp.end(Buffer.concat([Buffer.from(head, 'latin1'), rest]));
    await peer.closed;
  });
  await fc.assert(property, { ...RUNS, numRuns: 600 });

  await vi.waitUntil(() => server.stats().connections === 1, { timeout: 10_000 });
  expect(server.stats().totalConnections).toBeGreaterThan(50);
  client.send('still served');
  expect(await echoes.next()).toBe('still served');
});

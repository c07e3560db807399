import { Server } from 'fleetws';
import { expect, test } from 'vitest';
import { codeOf, INVALID_OPTION } from '../support/backpressure.mts';
import { rawUpgrade } from '../support/raw-peer.mts';
import { connectPair, HOST, startServer } from '../support/servers.mts';

const addressHeader = 'CF-Connecting-IP';

test.each([
  [HOST, { [addressHeader]: '192.0.2.1', 'X-Forwarded-For': '192.0.2.9' }, '192.0.2.1'],
  [HOST, { [addressHeader]: '2001:db8::1' }, '2001:db8::1'],
  [HOST, { [addressHeader]: ['192.0.2.9', '192.0.2.1'] }, '192.0.2.1'],
  [HOST, { [addressHeader]: 'unknown' }, HOST],
  [HOST, { 'X-Forwarded-For': '192.0.2.9' }, HOST],
  ['198.51.100.7', { [addressHeader]: '192.0.2.1' }, HOST],
])('trusting %s, %j comes from %s', async (proxy, headers, address) => {
  const started = await startServer({ trustedProxies: [proxy], addressHeader });
  const { request } = await connectPair(started, { headers });
  expect(started.server.clientAddress(request)).toBe(address);
});

test('perAddress counts by it', async () => {
  const options = { trustedProxies: [HOST], maxConnections: { perAddress: 1 } };
  const { port } = await startServer({ ...options, addressHeader: 'x-real-ip' });
  const statuses = [];
  for (const address of ['192.0.2.1', '192.0.2.2', '192.0.2.1']) {
    statuses.push((await rawUpgrade(port, { 'X-Real-IP': address })).status);
  }
  expect(statuses).toEqual([101, 101, 429]);
});

test.each([
  { addressHeader },
  ...['', 'a b', 7, 'Forwarded'].map((name) => ({ addressHeader: name, trustedProxies: [HOST] })),
])('%j is refused', (options) => {
  expect(codeOf(() => new Server({ noServer: true, ...options }))).toBe(INVALID_OPTION);
});

import { once } from 'node:events';
import { Server } from 'fleetws';
import { expect, test } from 'vitest';
import { KiB, MiB, range } from '../support/data.mts';
import { deflate } from '../support/deflate.mts';
import { closed, collectEvents, collectMessages } from '../support/events.mts';
import { expectFailure } from '../support/expectations.mts';
import { binary, close, continuation, ping, RSV1, text } from '../support/frames.mts';
import { addRawClient, faceDeflatePeer, faceRawPeer } from '../support/raw-peer.mts';
import { connectPair, startPair, startServer } from '../support/servers.mts';

const throttled = (limit, options = {}) => ({
  rateLimit: { ...limit, action: 'throttle' },
  ...options,
});
const numbers = (count) => range(count).map(String);

test('delivers all of a flood, in order and no faster than the rate, then its close', async () => {
  const { peer, events } = await faceRawPeer('server', throttled({ messages: 2000, burst: 100 }));
  const start = performance.now();
  peer.send(...numbers(300).map((number) => text(number)), close(1000));
  expect(await events.take(301)).toEqual([
    ...numbers(300).map((number) => ['message', number]),
    ['close', 1000, ''],
  ]);
  expect(performance.now() - start).toBeGreaterThanOrEqual(99);
});

test('paces pings, fragments and compressed messages too', async () => {
  const { peer, events } = await faceDeflatePeer('server', throttled({ messages: 100, burst: 1 }));
  const start = performance.now();
  const fragments = [text('a', { fin: false }), ping('b'), continuation('c')];
  peer.send(...fragments, text(deflate('d'), { rsv: RSV1 }), text('e'));
  expect((await events.take(4)).map(([, data]) => data)).toEqual(['b', 'ac', 'd', 'e']);
  expect(performance.now() - start).toBeGreaterThanOrEqual(29);
});

test('lets a message that is larger than the burst of bytes pass, and waits after it', async () => {
  const limit = { bytes: MiB, burst: { bytes: KiB } };
  const { peer, events } = await faceRawPeer('server', throttled(limit));
  const start = performance.now();
  peer.send(binary(Buffer.alloc(65 * KiB)), text('behind'));
  expect((await events.take(2)).map(([, data]) => data.length)).toEqual([65 * KiB, 6]);
  expect(performance.now() - start).toBeGreaterThanOrEqual(60);
});

test('delivers what a peer sent before it hung up', async () => {
  const { peer, events } = await faceRawPeer('server', throttled({ messages: 1000, burst: 1 }));
  peer.send(...numbers(50).map((number) => text(number)));
  peer.tcp.end();
  expect((await events.take(51)).map(([, data]) => data)).toEqual([...numbers(50), 1006]);
});

test('stops reading from the flooder, and serves others meanwhile', async () => {
  const started = await startServer(throttled({ messages: 20, burst: 1 }));
  const [flooder, other] = [await addRawClient(started), await connectPair(started)];
  const flood = collectMessages(flooder.socket);
  flooder.peer.send(...Array(2000).fill(binary(Buffer.alloc(4 * KiB))));
  await flood.take(3);
  other.client.send('served');
  expect(`${(await once(other.socket, 'message'))[0]}`).toBe('served');
  expect(started.server.stats().bytesReceived).toBeLessThan(MiB);
});

test.each([
  ['terminate', ({ socket }) => socket.terminate()],
  ['shutdown', ({ server }) => server.shutdown({ timeout: 10 })],
])('%s does not wait for the throttle', async (_, end) => {
  const pair = await startPair(throttled({ messages: 1 }));
  for (const number of numbers(1000)) pair.client.send(number);
  await once(pair.socket, 'message');
  end(pair);
  expect((await closed(pair.socket)).code).toBe(1006);
});

test('terminate() in a listener drops what the throttle holds', async () => {
  const { socket, peer, events } = await faceRawPeer(
    'server',
    throttled({ messages: 100, burst: 1 }),
  );
  socket.on('message', (data) => `${data}` === '2' && socket.terminate());
  peer.send(...numbers(1000).map((number) => text(number)));
  expect((await events.take(4)).map(([, data]) => data)).toEqual([...numbers(3), 1006]);
});

test('neither heartbeat takes the throttle for silence', async () => {
  const heartbeat = { interval: 20, timeout: 150 };
  const options = throttled({ messages: 200, burst: 1 }, { heartbeat });
  const { socket, client } = await startPair(options, { heartbeat });
  const [messages, clientEvents] = [collectMessages(socket), collectEvents(client)];
  for (const number of numbers(100)) client.send(number);
  expect(await messages.take(100)).toEqual(numbers(100));
  expect(clientEvents.items.filter(([name]) => name !== 'ping')).toEqual([]);
});

test("a burst also applies to action: 'close'", async () => {
  const opened = await faceRawPeer('server', { rateLimit: { messages: 1, burst: 20 } });
  opened.peer.send(...Array(30).fill(text('x')));
  await opened.events.take(20);
  await expectFailure(opened, 1008, 'FLEETWS_ERR_RATE_LIMIT');
});

test.each([
  { messages: 1, action: 'drop' },
  { messages: 1, burst: 0 },
  { messages: 1, burst: null },
  { messages: 1, burst: { seconds: 1 } },
  { bytes: 1, burst: 5 },
])('rejects %j', (rateLimit) => {
  expect(() => new Server({ noServer: true, rateLimit })).toThrow(
    expect.objectContaining({ code: 'FLEETWS_ERR_INVALID_OPTION' }),
  );
});

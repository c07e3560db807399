import { decode, encode } from '@msgpack/msgpack';
import { expect, test } from 'vitest';
import { hear, startRpcPair } from './harness.mts';

// The recipe of docs/reference/rpc.md.
const options = { useBigInt64: true, ignoreUndefined: true };
const codec = {
  encode: (message) => encode(message, options),
  decode: (data) => decode(data, options),
};

const RECORD = {
  bytes: Uint8Array.of(0, 0x66, 0x77, 0x73, 255),
  dates: [new Date(1_700_000_000_123), new Date(-1)],
  integers: [0n, 1n, 2n ** 53n + 1n, 2n ** 64n - 1n, -(2n ** 63n)],
  numbers: [1, 2 ** 40, -(2 ** 53) + 1, 0.1],
};

/** Bytes arrive as a view of the message, which in Node is a Buffer. */
const plain = (record) => ({ ...record, bytes: Uint8Array.from(record.bytes) });

test('bytes, dates and 64-bit integers arrive as they were sent, on every route', async () => {
  const { rpc, client } = await startRpcPair({ codec });
  expect(plain(await client.call('echo', RECORD))).toStrictEqual(RECORD);

  const batch = client.batch(() => [client.call('echo', RECORD), client.call('echo', RECORD)]);
  expect((await Promise.all(batch)).map(plain)).toStrictEqual([RECORD, RECORD]);

  rpc.event('feed');
  const feed = hear(client, 'feed');
  const values = [RECORD.dates[0], 2n ** 63n];
  for (const value of [RECORD, ...values]) rpc.broadcast('feed', value);
  expect(plain(await feed.next())).toStrictEqual(RECORD);
  expect(await feed.take(2)).toStrictEqual(values);

  const rooms = rpc.topic('room', { authorize: () => true, history: { size: 5 } });
  await rooms.publish('a', RECORD);
  const room = client.join('room', 'a', { last: 1 });
  expect(plain(await new Promise((resolve) => room.on('message', resolve)))).toStrictEqual(RECORD);
});

import { once } from 'node:events';
import { RpcClient, RpcServer } from 'fleetws/rpc';
import { expect, onTestFinished, test } from 'vitest';
import { codeOf, INVALID_OPTION } from '../support/backpressure.mts';
import { range } from '../support/data.mts';
import { connectPair, startPair, startServer } from '../support/servers.mts';

function recordRooms(server) {
  const events = [];
  for (const name of ['roomOpen', 'roomClose'])
    server.on(name, (room) => events.push([name, room, server.memberCount(room)]));
  return events;
}

test('a room opens with its first member and closes with its last', async () => {
  const started = await startServer();
  const { server } = started;
  const events = recordRooms(server);
  const [first, second] = [await connectPair(started), await connectPair(started)];
  for (const { socket } of [first, second, second]) server.join(socket, 'a');
  server.join(first.socket, 'b');
  expect([server.roomNames(), ['a', 'b', 'c'].map((room) => server.memberCount(room))]).toEqual([
    ['a', 'b'],
    [2, 1, 0],
  ]);
  server.leave(second.socket, 'a');
  server.leave(second.socket, 'a');
  first.client.close();
  await once(first.socket, 'close');
  expect(events).toEqual([
    ['roomOpen', 'a', 1],
    ['roomOpen', 'b', 1],
    ['roomClose', 'a', 0],
    ['roomClose', 'b', 0],
  ]);
  expect(server.roomNames()).toEqual([]);
  expect(codeOf(() => server.memberCount(7))).toBe(INVALID_OPTION);
});

test('a listener of roomOpen can publish to the first member, and can make it leave', async () => {
  const { server, socket, client } = await startPair();
  const events = recordRooms(server);
  server.on('roomOpen', (room) => {
    server.publish(room, 'welcome');
    server.leave(socket, room);
  });
  server.join(socket, 'a');
  expect(`${(await once(client, 'message'))[0]}`).toBe('welcome');
  expect([events.map(([name]) => name), server.roomsOf(socket).size]).toEqual([
    ['roomOpen', 'roomClose'],
    0,
  ]);
});

test("an RpcServer's own rooms are not announced", async () => {
  const { server, url } = await startServer();
  const events = recordRooms(server);
  new RpcServer(server).register('ping', () => 'pong');
  const client = new RpcClient(url);
  onTestFinished(() => client.close());
  await client.call('ping');
  expect([server.stats().rooms > 0, server.roomNames(), events]).toEqual([true, [], []]);
});

test.each([1, 30])(
  'flushWrites writes to %i sockets before the turn or the window ends',
  async (count) => {
    const started = await startServer({ batchWindow: 1000 });
    const pairs = [];
    for (const _index of range(count)) pairs.push(await connectPair(started));
    const order = [];
    // The handshakes have opened a window, which ends no later than this.
    const timer = setTimeout(() => order.push('window'), 900);
    for (const text of ['one', 'two']) {
      started.server.broadcast(text);
      started.server.flushWrites();
      await Promise.all(pairs.map(({ client }) => once(client, 'message')));
      order.push(text);
    }
    clearTimeout(timer);
    expect(order).toEqual(['one', 'two']);
  },
);

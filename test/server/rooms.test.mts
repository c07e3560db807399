import { expect, test } from 'vitest';
import { codeOf, INVALID_OPTION } from '../support/backpressure.mts';
import { letters, range } from '../support/data.mts';
import { closed, collectMessages } from '../support/events.mts';
import { connectPair, startPair, startServer } from '../support/servers.mts';

async function startRooms(memberships, options = {}) {
  const started = await startServer(options);
  const members = [];
  for (const rooms of memberships) {
    const { socket, client } = await connectPair(started);
    for (const room of rooms) started.server.join(socket, room);
    members.push({ socket, client, messages: collectMessages(client) });
  }
  /** What each member has received, up to a broadcast that is sent now. */
  async function received() {
    started.server.broadcast('end');
    const lists = members.map(() => []);
    for (const [index, { messages }] of members.entries()) {
      for (let item = await messages.next(); item !== 'end'; item = await messages.next()) {
        lists[index].push(item);
      }
    }
    return lists;
  }
  return { server: started.server, sockets: members.map(({ socket }) => socket), received };
}

test('join, leave, members and roomsOf', async () => {
  const { server, sockets } = await startRooms([['a', 'b', 'a'], ['b'], ['__proto__']]);
  expect([...server.roomsOf(sockets[0])]).toEqual(['a', 'b']);
  expect([...server.members('b')].map((socket) => sockets.indexOf(socket))).toEqual([0, 1]);
  expect(server.members('constructor').size).toBe(0);
  server.members('b').clear();
  server.roomsOf(sockets[0]).clear();
  expect([server.members('b').size, server.stats().rooms]).toEqual([2, 3]);

  for (const room of ['a', 'a', 'never joined']) server.leave(sockets[0], room);
  expect([...server.roomsOf(sockets[0])]).toEqual(['b']);
  expect(server.stats().rooms).toBe(2);
});

test('publish reaches each member of its rooms once', async () => {
  const { server, received } = await startRooms([['a', 'b'], ['b'], ['c'], []]);
  server.publish('a', 'one');
  server.publish(['a', 'b', 'b', 'empty'], Buffer.from('two'));
  server.publish(new Set(['b', 'c']), Buffer.from('three'), { binary: false });
  server.publish([], 'nobody');
  server.publish('ab', 'a name is not a list');
  const two = Buffer.from('two');
  expect(await received()).toEqual([['one', two, 'three'], [two, 'three'], ['three'], []]);
});

test('except takes a socket or an iterable of them', async () => {
  const { server, sockets, received } = await startRooms([['a', 'b'], ['a', 'b'], ['a']]);
  server.publish('a', '1', { except: sockets[0] });
  server.publish(['a', 'b'], '2', { except: [sockets[1], undefined, sockets[2]] });
  server.publish('a', '3', { except: server.members('b') });
  expect(await received()).toEqual([['2'], ['1'], ['1', '3']]);
});

test('keeps its order with send and broadcast, compressed or not', async () => {
  const { server, sockets, received } = await startRooms([['a']], { perMessageDeflate: true });
  const texts = range(18).map((index) => letters([10, 2000, 100_000, 20][index % 4], index));
  const ways = [
    (text) => server.publish('a', text),
    (text) => sockets[0].send(text),
    (text) => server.broadcast(text),
  ];
  for (const [index, text] of texts.entries()) ways[index % 3](text);
  expect(await received()).toEqual([texts]);
});

test('a socket has left its rooms by its close event, and cannot join again', async () => {
  const { server, sockets } = await startRooms([['a', 'b'], ['b']], { clientTracking: false });
  const [socket, other] = sockets;
  let during = null;
  socket.on('close', () => {
    server.join(socket, 'late');
    during = [server.roomsOf(socket).size, server.members('b').size, server.stats().rooms];
  });
  socket.terminate();
  await closed(socket);
  expect(during).toEqual([0, 1, 1]);
  other.close();
  await closed(other);
  expect(server.stats().rooms).toBe(0);
});

test("leaves the socket's own properties alone", async () => {
  const { server, socket } = await startPair();
  socket.rooms = 'mine';
  server.join(socket, 'a');
  expect([socket.rooms, [...server.roomsOf(socket)]]).toEqual(['mine', ['a']]);
});

test('rejects wrong arguments before anything is sent', async () => {
  const { server, sockets, received } = await startRooms([['a']]);
  const stranger = await startPair();
  for (const action of [
    () => server.join(stranger.socket, 'a'),
    () => server.join(undefined, 'a'),
    () => server.join(sockets[0], 7),
    () => server.members(),
    () => server.publish(['a', 7], 'x'),
    () => server.publish({ room: 'a' }, 'x'),
    () => server.publish('a', new Blob(['x'])),
    () => server.publish('a', { not: 'bytes' }),
    () => server.broadcast('x', null),
    () => server.publish('a', 'x', { except: 'an id' }),
    () => server.publish('a', 'x', { except: [7] }),
  ]) {
    expect(codeOf(action), `${action}`).toBe(INVALID_OPTION);
  }
  expect(await received()).toEqual([[]]);
});

// What both adapters promise. In one process, cluster adapters meet in that process's relay.
import { createRequire } from 'node:module';
import { inspect } from 'node:util';
import { Server } from 'fleetws';
import { clusterAdapter } from 'fleetws/cluster';
import { redisAdapter } from 'fleetws/redis';
import { beforeEach, describe, expect, test } from 'vitest';
import { digest, KiB, MiB, noise, range } from '../support/data.mts';
import { turns } from '../support/events.mts';
import { startNode, untilHeard } from './nodes.mts';
import { requireRedis, startRedis } from './redis-server.mts';

describe.each(['cluster', 'redis'])('the %s adapter', (kind) => {
  let createAdapter = null;

  beforeEach(async (context) => {
    createAdapter = clusterAdapter;
    if (kind === 'cluster') return;
    requireRedis(context);
    const { url } = await startRedis();
    createAdapter = (options) => redisAdapter({ url, ...options });
  });

  const startNodes = (...options) => Promise.all(options.map((o) => startNode(createAdapter(o))));

  test('carries text and binary once, to the rooms that they are for', async () => {
    const [a, b] = await startNodes({}, {});
    const [local, excluded] = [await a.member('red'), await a.member('red')];
    const [remote, outsider] = [await b.member('red'), await b.member('blue')];
    await untilHeard(a, b);

    const large = noise(2 * MiB);
    const reused = Buffer.from([0, 255, 128]);
    a.server.publish('red', 'héllo 😀', { except: excluded.socket });
    a.server.publish('red', reused, { except: excluded.socket });
    reused.fill(1);
    for (const data of ['', large]) a.server.publish('red', data, { except: excluded.socket });
    a.server.broadcast(Buffer.from('end'), { binary: false });

    const expected = ['héllo 😀', Buffer.from([0, 255, 128]), '', large, 'end'].map(digest);
    for (const { messages } of [local, remote]) {
      expect((await messages.take(5)).map(digest)).toEqual(expected);
    }
    for (const { messages } of [excluded, outsider]) expect(await messages.next()).toBe('end');
    await untilHeard(b, a);
    expect([local.messages.items, a.errors.items, b.errors.items]).toEqual([[], [], []]);
  });

  test("keeps each publisher's order across rooms, lists of rooms and broadcasts", async () => {
    const [a, b, c] = await startNodes({}, {}, {});
    const { messages } = await c.member('x', 'y', 'z');
    for (const publisher of [a, b]) await untilHeard(publisher, c);
    const many = ['x', 'z', ...range(300).map(String)];
    const targets = ['x', 'y', ['x', 'y'], undefined, ['empty', 'z', 'x'], many];

    for (const index of range(1200)) {
      for (const [name, { server }] of Object.entries({ a, b })) {
        const rooms = targets[index % targets.length];
        if (rooms) server.publish(rooms, `${name}${index}`);
        else server.broadcast(`${name}${index}`);
      }
      if (index % 100 === 0) await turns();
    }
    const received = await messages.take(2400);
    for (const name of ['a', 'b']) {
      const own = received.filter((text) => text.startsWith(name));
      expect(own).toEqual(range(1200).map((index) => `${name}${index}`));
    }
  });

  test('gives a socket that moves between the rooms of a list each message once', async () => {
    const [a, b] = await startNodes({}, {});
    const { socket, messages } = await b.member('left');
    await untilHeard(a, b);
    const rooms = ['left', 'middle', 'right'];

    for (const step of range(400)) {
      for (const index of range(5)) a.server.publish(rooms, `${step * 5 + index}`);
      b.server.leave(socket, rooms[step % 3]);
      b.server.join(socket, rooms[(step + 1) % 3]);
      await turns();
    }
    a.server.broadcast('end');
    expect(await messages.take(2001)).toEqual([...range(2000).map(String), 'end']);
  });

  test('keeps rooms apart whatever their names', async () => {
    const names = ['', 'all', '*', 'a b\r\n', '\ud800', '\ufffd', '\\ud800', '__proto__'];
    const [a, b] = await startNodes({}, {});
    const members = [];
    for (const name of names) members.push(await b.member(name));
    b.server.leave(members[5].socket, names[5]);
    await untilHeard(a, b);
    for (const [index, name] of names.entries()) a.server.publish(name, index);
    a.server.broadcast('end');
    for (const [index, { messages }] of members.entries()) {
      const expected = index === 5 ? ['end'] : [`${index}`, 'end'];
      expect(await messages.take(expected.length)).toEqual(expected);
    }
  });

  test('keeps servers of different names apart', async () => {
    const names = ['chat', 'chat', 'game', 'game'].map((name) => ({ name }));
    const [chat1, chat2, game1, game2] = await startNodes(...names);
    const [chatter, player] = [await chat2.member('room'), await game2.member('room')];
    await Promise.all([untilHeard(chat1, chat2), untilHeard(game1, game2)]);
    chat1.server.publish('room', 'chat');
    chat1.server.broadcast('chat');
    expect(await chatter.messages.take(2)).toEqual(['chat', 'chat']);
    game1.server.publish('room', 'game');
    expect(await player.messages.next()).toBe('game');
  });

  test('passes on what was published up to the last close listener', async () => {
    const [a, b] = await startNodes({}, {});
    const { messages } = await b.member('room');
    await untilHeard(a, b);
    (await a.member()).socket.on('close', () => a.server.publish('room', 'left'));
    for (const index of range(5000)) a.server.publish('room', index);
    await a.server.shutdown();
    expect(await messages.take(5001)).toEqual([...range(5000).map(String), 'left']);
    expect(a.errors.items).toEqual([]);
  });

  test('drops and reports what exceeds maxQueuedBytes, and then goes on', async () => {
    const [a, b] = await startNodes({ maxQueuedBytes: 256 * KiB }, {});
    const [local, remote] = [await a.member('room'), await b.member('room')];
    await untilHeard(a, b);
    for (const index of range(10)) a.server.publish('room', Buffer.alloc(100 * KiB, index));
    expect(await local.messages.take(10)).toHaveLength(10);
    expect((await remote.messages.take(3)).map((data) => data[0])).toEqual([0, 1, 2]);
    expect(a.errors.items.map(({ code }) => code)).toEqual(['FLEETWS_ERR_ADAPTER_DROPPED']);
    await untilHeard(a, b);
    a.server.publish('room', 'later');
    expect(await remote.messages.next()).toBe('later');
  });

  test('carries a message of tens of megabytes', async () => {
    const [a, b] = await startNodes({}, {});
    const { messages } = await b.member();
    await untilHeard(a, b);
    const size = kind === 'redis' ? 27 * MiB : 33 * MiB;
    a.server.broadcast(Buffer.alloc(size));
    expect((await messages.next()).length).toBe(size);
    expect([a.errors.items, b.errors.items]).toEqual([[], []]);
  });

  test('refuses a second server, and goes on serving the first', async () => {
    const adapter = createAdapter();
    const [a, b] = [await startNode(adapter), await startNode(createAdapter())];
    expect(() => new Server({ port: 0, adapter })).toThrow('Each server needs its own adapter');
    await untilHeard(a, b);
  });

  test.each([
    ['name', 'a:b'],
    ['name', ''],
    ['maxQueuedBytes', 0],
  ])('names a wrong %s: %j', (name, value) => {
    expect(() => createAdapter({ [name]: value })).toThrow(`"${name}" must be`);
  });
});

test('require and import give the same functions', () => {
  const require = createRequire(import.meta.url);
  expect(require('fleetws/cluster').clusterAdapter).toBe(clusterAdapter);
  expect(require('fleetws/redis').redisAdapter).toBe(redisAdapter);
});

test.each([
  undefined,
  'http://:hunter2@localhost',
  'redis://:hunter2@',
  'redis://:hunter2%@localhost',
  'redis://:hunter2@localhost?enableOfflineQueue=true',
  'redis://localhost/0?password=hunter2',
])('redisAdapter rejects the URL %s without showing it', (url) => {
  expect.assertions(2);
  try {
    redisAdapter({ url });
  } catch (error) {
    expect(error.message).toMatch('"url" must be');
    expect(inspect(error)).not.toMatch('hunter2');
  }
});

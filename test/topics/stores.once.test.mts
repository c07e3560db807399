// What every store must do alike.
import { once } from 'node:events';
import { describe, expect, test, vi } from 'vitest';
import { collect, deferred, dialRpc, hear, limit } from '../rpc/harness.mts';
import { range } from '../support/data.mts';
import { enter, GAP, STORES, untilListed, watch } from './harness.mts';

const presence = (peer) => ({ name: peer.identity.id.toUpperCase() });

describe.each(Object.entries(STORES))('with the %s store', (_name, start) => {
  test('all members get the messages of all servers in one order', async (context) => {
    const [a, b] = await start(context);
    const members = [await enter(a.dial(), 'x'), await enter(b.dial(), 'x')];
    const elsewhere = await enter(b.dial(), 'y');
    const labels = (label) => range(300).map((index) => `${label}${index}`);
    await Promise.all([a.publishAll('x', labels('a')), b.publishAll('x', labels('b'))]);
    const [first, second] = await Promise.all(members.map(({ seen }) => seen.take(600)));
    expect(second).toEqual(first);
    for (const label of 'ab')
      expect(first.filter((text) => text[0] === label)).toEqual(labels(label));
    await a.rooms.publish('y', 'only this');
    expect(await elsewhere.seen.next()).toBe('only this');
  });

  test('any id and any JSON arrive as they were sent', async (context) => {
    const [a, b] = await start(context);
    const values = [
      '',
      'a b\n\tc\0 😀 \ud800',
      0,
      false,
      null,
      [[]],
      { __proto__: null, a: { b: 1 } },
    ];
    for (const id of ['', '__proto__', 'a\nb {c} "d" \ud800', 'é'.repeat(256)]) {
      const { seen } = await enter(b.dial(), id);
      await a.publishAll(id, values);
      expect(await seen.take(values.length)).toEqual(values);
      expect((await b.rooms.history(id)).map(({ data }) => data)).toEqual(values);
    }
  });

  test('`last` and `since` start in the past, and go on without a seam', async (context) => {
    const [a, b] = await start(context);
    const positions = await a.publishAll('x', range(700));
    const latest = watch(b.dial(), 'x', { last: 3 });
    const since = watch(b.dial(), 'x', { since: positions[9] });
    const all = watch(b.dial(), 'x', { last: 5000 });
    await latest.topic.ready;
    expect(latest.seen.items).toEqual([697, 698, 699]);
    expect(latest.topic.position).toBe(positions[699]);
    await a.publishAll(
      'x',
      range(100).map((index) => 700 + index),
    );
    expect(await since.seen.take(790)).toEqual(range(800).slice(10));
    expect(await all.seen.take(800)).toEqual(range(800));
  });

  test('`history` pages backwards', async (context) => {
    const [a, b] = await start(context, { topic: { history: { size: 5 } } });
    expect(await b.rooms.history('x')).toEqual([]);
    const positions = await a.publishAll('x', range(8));
    const entries = (...indices) => indices.map((data) => ({ data, position: positions[data] }));
    expect(await b.rooms.history('x')).toEqual(entries(3, 4, 5, 6, 7));
    expect(await b.rooms.history('x', { last: 2 })).toEqual(entries(6, 7));
    expect(await b.rooms.history('x', { last: 2, before: positions[6] })).toEqual(entries(4, 5));
    expect(await b.rooms.history('x', { last: 2, before: positions[4] })).toEqual(entries(3));
    expect(await b.rooms.history('x', { before: positions[1] })).toEqual([]);
    expect(await b.rooms.history('x', { before: '7-another' })).toEqual([]);
  });

  test('a client resumes on another server, even before its first message, and twice', async (context) => {
    const [a, b] = await start(context);
    let server = a;
    const { client, seen } = await enter(
      dialRpc(() => server.url),
      'x',
    );
    for (const [next, missed] of [
      [b, [1, 2]],
      [a, [3]],
      [b, []],
    ]) {
      client.close();
      await a.publishAll('x', missed);
      server = next;
      client.connect();
      await once(client, 'open');
      await b.rooms.publish('x', 'new');
      expect(await seen.take(missed.length + 1)).toEqual([...missed, 'new']);
    }
  });

  test('quick reconnects under traffic neither lose nor repeat', async (context) => {
    const [a, b] = await start(context);
    const { seen } = await enter(b.dial(), 'x');
    for (const index of range(300)) {
      await a.rooms.publish('x', index);
      if (index % 20 !== 0) continue;
      if (b.rpc.peers().size === 0) await once(b.rpc, 'connection');
      b.cut();
    }
    expect(await seen.take(300)).toEqual(range(300));
  });

  test.for([
    ['size', { size: 2 }],
    ['bytes', { bytes: 1024 }],
    ['ttl', { ttl: 30 }],
  ])('history that was cut by `%s` gives a gap', async ([name, history], context) => {
    const [a, b] = await start(context, { topic: { history } });
    const { client, seen } = await enter(b.dial(), 'x');
    client.close();
    await a.publishAll(
      'x',
      range(3).map((index) => `${index}`.repeat(400)),
    );
    await vi.waitFor(async () =>
      expect(await a.rooms.history('x')).toHaveLength(name === 'ttl' ? 0 : 2),
    );
    client.connect();
    expect(await seen.next()).toBe(GAP);
    await a.rooms.publish('x', 'new');
    expect(await seen.next()).toBe('new');
  });

  test('a position of another history gives a gap, whatever its offset', async (context) => {
    const [a, b] = await start(context);
    const others = await a.publishAll('other', range(5));
    await a.publishAll('x', range(3));
    const members = await Promise.all(others.map((since) => enter(b.dial(), 'x', { since })));
    await a.rooms.publish('x', 'new');
    for (const { seen } of members) expect(await seen.take(2)).toEqual([GAP, 'new']);
  });

  test.for([{}, undefined])(
    'a key publishes once, with the history %j',
    async (history, context) => {
      const [a, b] = await start(context, { topic: { history } });
      const { seen } = await enter(b.dial(), 'x');
      const positions = await Promise.all(
        [a, b, a, b].map(({ rooms }) => rooms.publish('x', 1, { key: 'k' })),
      );
      await a.rooms.publish('x', 2, { key: 'format' });
      expect(await seen.take(2)).toEqual([1, 2]);
      expect(positions).toEqual(range(4).map(() => (history ? positions[0] : undefined)));
    },
  );

  test('a retried call whose reply was lost is published once', async (context) => {
    const [a, b] = await start(context);
    const { seen } = await enter(b.dial(), 'x');
    let attempts = 0;
    a.rpc.register('shaky', async ([text], { key, peer }) => {
      const published = a.rooms.publish('x', text, { key });
      if (++attempts % 7 === 0 && attempts < 30) peer.socket.terminate();
      return published;
    });
    const client = a.dial('ada');
    const positions = await Promise.all(
      range(20).map((index) => client.call('shaky', [index], { retry: true })),
    );
    await a.rooms.publish('x', 'end');
    expect(attempts).toBeGreaterThan(20);
    expect(await seen.take(21)).toEqual([...range(20), 'end']);
    expect(positions).toEqual(
      (await b.rooms.history('x')).slice(0, 20).map(({ position }) => position),
    );
  });

  test('presence counts a user once, over tabs and servers', async (context) => {
    const [a, b] = await start(context, { topic: { presence } });
    const guest = await enter(a.dial(), 'x');
    expect(guest.topic.members).toEqual([]);
    const tabs = await Promise.all([a, a, b].map((node) => enter(node.dial('ada'), 'x')));
    const bob = await enter(b.dial('bob'), 'x');
    const both = [
      { user: 'ada', info: { name: 'ADA' } },
      { user: 'bob', info: { name: 'BOB' } },
    ];
    const byUser = (list) => list.toSorted((one, other) => one.user.localeCompare(other.user));
    expect(byUser(bob.topic.members)).toEqual(both);
    expect(byUser(await a.rooms.members('x'))).toEqual(both);
    await untilListed(guest, ['ada', 'bob']);

    for (const { topic } of [tabs[0], tabs[2], bob]) topic.leave();
    expect(await guest.lists.next()).toEqual(['ada']);
    tabs[1].topic.leave();
    expect(await guest.lists.next()).toEqual([]);
    await vi.waitFor(async () => expect(await b.rooms.members('x')).toEqual([]));
  });

  test('`maxMembers` counts the users of all servers, and lets in their other tabs', async (context) => {
    const [a, b] = await start(context, { topic: { presence, maxMembers: 1 } });
    await enter(a.dial('ada'), 'x');
    await expect(enter(b.dial('bob'), 'x')).rejects.toMatchObject(limit('maxMembers'));
    await enter(b.dial('ada'), 'x');
  });

  test('`remove` takes a user out on every server, before the next message', async (context) => {
    const [a, b] = await start(context, { topic: { presence } });
    const tabs = await Promise.all([a, b].map((node) => enter(node.dial('ada'), 'x')));
    const otherRoom = await enter(tabs[1].client, 'y');
    const bob = await enter(b.dial('bob'), 'x');
    await a.rooms.remove('x', 'ada');
    await a.rooms.publish('x', 'secret');
    await a.rooms.publish('y', 'public');
    for (const { closes } of tabs)
      expect(await closes.next()).toMatchObject({ code: 'FLEETWS_ERR_RPC_REMOVED' });
    expect([await bob.seen.next(), await otherRoom.seen.next()]).toEqual(['secret', 'public']);
    expect(tabs.flatMap(({ seen }) => seen.items)).toEqual([]);
    await untilListed(bob, ['bob']);
  });

  test.for([
    ['`remove`', ({ rooms }) => rooms.remove('x', 'ada')],
    ['`disconnect`', ({ rpc }) => rpc.user('ada').disconnect()],
  ])('%s takes a user off the list whose connection was just lost', async ([, act], context) => {
    const [a, b] = await start(context, { topic: { presence } });
    const { client } = await enter(b.dial('ada'), 'x');
    client.close();
    await once(b.rpc, 'disconnect');
    const { seen } = await enter(b.dial(), 'x');
    await act(a);
    await a.rooms.publish('x', 'afterwards');
    await seen.next();
    expect((await enter(b.dial('bob'), 'x')).topic.members).toMatchObject([{ user: 'bob' }]);
  });

  test('`remove` also stops a join that is being authorized', async (context) => {
    const [asked, verdict] = [deferred(), deferred()];
    function authorize() {
      asked.resolve();
      return verdict.promise;
    }
    const [a, b] = await start(context, { topic: { authorize } });
    const { topic } = watch(b.dial('ada'), 'x');
    await asked.promise;
    await a.rooms.remove('x', 'ada');
    await expect(topic.ready).rejects.toMatchObject({ code: 'FLEETWS_ERR_RPC_REMOVED' });
    verdict.resolve(true);
  });

  test('`user` reaches all connections of one user, and can close them for good', async (context) => {
    const [a, b] = await start(context);
    const tabs = await Promise.all([a, b].map((node) => enter(node.dial('7'), 'x')));
    const { client: bob } = await enter(b.dial('bob'), 'x');
    const inboxes = [...tabs.map(({ client }) => client), bob].map((client) => hear(client, 'dm'));
    for (const data of [{ text: 'hi' }, 'plain']) a.rpc.user(7).notify('dm', data);
    a.rpc.user('bob').notify('dm', ['for bob']);
    for (const inbox of inboxes.slice(0, 2))
      expect(await inbox.take(2)).toEqual([{ text: 'hi' }, 'plain']);
    expect(await inboxes[2].next()).toEqual(['for bob']);

    const closes = tabs.map(({ client }) => collect(client, 'close'));
    await a.rpc.user('7').disconnect();
    for (const inbox of closes) expect(await inbox.next()).toMatchObject({ willReconnect: false });
    expect(await bob.call('echo', [1])).toEqual([1]);
  });

  test('a codec carries bytes through the history', async (context) => {
    const { serialize, deserialize } = await import('node:v8');
    const [a, b] = await start(context, {
      rpc: { codec: { encode: serialize, decode: deserialize } },
    });
    const data = { bytes: Buffer.from([0, 255, 10]), big: 2n ** 63n };
    await a.rooms.publish('x', data);
    const { seen } = await enter(b.dial(), 'x', { last: 1 });
    await a.rooms.publish('x', data);
    expect(await seen.take(2)).toEqual([data, data]);
  });
});

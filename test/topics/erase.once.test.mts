import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { INVALID_OPTION } from '../rpc/harness.mts';
import { runScriptForJson } from '../support/child.mts';
import { range } from '../support/data.mts';
import { enter, STORES, startNode } from './harness.mts';

const dataOf = (entries) => entries.map(({ data }) => data);

describe.each(Object.entries(STORES))('with the %s store', (_name, start) => {
  test('an erased message is in no replay, though a server has just cached it', async (context) => {
    const [a, b] = await start(context);
    const positions = await a.publishAll('x', range(6));
    expect((await enter(b.dial(), 'x', { last: 9 })).seen.items).toEqual(range(6));
    const open = b.dial();
    await once(open, 'open');
    await Promise.all([0, 2, 3, 5].map((index) => a.rooms.erase('x', positions[index])));

    const newcomer = await enter(open, 'x', { last: 9 });
    expect(newcomer.seen.items).toEqual([1, 4]);
    expect(newcomer.topic.position).toBe(positions[5]);
    expect(dataOf(await b.rooms.history('x'))).toEqual([1, 4]);
    await a.rooms.publish('x', 6);
    expect(await newcomer.seen.take(3)).toEqual([1, 4, 6]);
  });

  test('every position stays valid, and gives no gap', async (context) => {
    const [a, b] = await start(context);
    const present = await enter(b.dial(), 'x');
    const positions = await a.publishAll('x', range(5));
    for (const index of [1, 2, 4]) await a.rooms.erase('x', positions[index]);
    for (const [index, since] of positions.entries()) {
      expect((await enter(b.dial(), 'x', { since })).seen.items).toEqual(index < 3 ? [3] : []);
      const earlier = await b.rooms.history('x', { before: since });
      expect(dataOf(earlier)).toEqual([0, 3].filter((data) => data < index));
    }
    await a.rooms.publish('x', 5);
    expect(await present.seen.take(6)).toEqual(range(6));
  });

  test('`last` counts only what is left, however far back that is', async (context) => {
    const [a, b] = await start(context);
    const positions = await a.publishAll('x', range(700));
    const kept = [3, 4, 300, 698];
    await Promise.all(positions.map((at, index) => kept.includes(index) || a.rooms.erase('x', at)));
    for (const last of [1, 2, 3, 4, 50]) {
      expect((await enter(b.dial(), 'x', { last })).seen.items).toEqual(kept.slice(-last));
      expect(dataOf(await b.rooms.history('x', { last }))).toEqual(kept.slice(-last));
    }
  });

  test('without a position it erases all that was published before, and no more', async (context) => {
    const [a, b] = await start(context);
    const away = await enter(b.dial(), 'x');
    away.client.close();
    await a.rooms.publish('y', 'elsewhere');
    const calls = [a.publishAll('x', range(300)), a.rooms.erase('x'), a.rooms.publish('x', 'new')];
    await Promise.all(calls);
    away.client.connect();
    expect(await away.seen.next()).toBe('new');
    expect(dataOf(await b.rooms.history('x'))).toEqual(['new']);
    expect(dataOf(await b.rooms.history('y'))).toEqual(['elsewhere']);
  });

  test('a retried publish does not bring it back, and erasing what is not there does nothing', async (context) => {
    const [a, b] = await start(context);
    await a.rooms.erase('x');
    await a.rooms.publish('x', 'kept');
    const position = await a.rooms.publish('x', 'secret', { key: 'k' });
    for (const each of [position, position, '1-another', '9-later']) await b.rooms.erase('x', each);
    expect(await a.rooms.publish('x', 'secret', { key: 'k' })).toBe(position);
    expect(dataOf(await a.rooms.history('x'))).toEqual(['kept']);
  });

  test('it frees the bytes of the history', async (context) => {
    const [a] = await start(context, { topic: { history: { bytes: 2048 } } });
    const [, large] = await a.publishAll('x', ['first', 'x'.repeat(1500)]);
    await a.rooms.erase('x', large);
    await a.rooms.publish('x', 'y'.repeat(1500));
    expect(dataOf(await a.rooms.history('x'))).toEqual(['first', 'y'.repeat(1500)]);
  });
});

test('a missing position does not erase all, and a topic needs a history', async () => {
  const { rooms } = await startNode();
  await rooms.publish('x', 1);
  for (const position of [undefined, null, '', 1, 'x']) {
    await expect(rooms.erase('x', position)).rejects.toMatchObject(INVALID_OPTION);
  }
  expect(await rooms.history('x')).toHaveLength(1);
  const plain = await startNode({ topic: { history: undefined } });
  await expect(plain.rooms.erase('x')).rejects.toMatchObject(INVALID_OPTION);
});

test('the heap no longer holds the text', async () => {
  const counts = await runScriptForJson(`
    import { text } from 'node:stream/consumers';
    import { getHeapSnapshot } from 'node:v8';
    import { Server } from 'fleetws';
    import { RpcServer } from 'fleetws/rpc';
    const rpc = new RpcServer(new Server({ noServer: true }));
    const rooms = rpc.topic('room', { authorize: () => true, history: {} });
    const secret = Buffer.from('5365637265742d746578742d31323334', 'hex');
    const isHeld = async () => Buffer.from(await text(getHeapSnapshot())).includes(secret);
    const position = await rooms.publish('x', secret.toString());
    await rooms.publish('x', 'other');
    await rooms.watch('x', { last: 2 }).ready;
    const before = await isHeld();
    await rooms.erase('x', position);
    // V8 keeps the last text that a regular expression has read.
    /./.exec('x');
    console.log(JSON.stringify([before, await isHeld()]));
  `);
  expect(counts).toEqual([true, false]);
});

// Several joins of one topic on one client.
import { once } from 'node:events';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { CLOSED, collect, deferred } from '../rpc/harness.mts';
import { range } from '../support/data.mts';
import { enter, GAP, STORES, startNode, untilListed, watch } from './harness.mts';

const presence = () => null;

describe.each(Object.entries(STORES))('with the %s store', (_name, start) => {
  test('each has its own start and its own end', async (context) => {
    const [a, b] = await start(context, { topic: { presence } });
    const positions = await a.publishAll('x', range(10));
    const client = b.dial('ada');
    const together = [{ last: 2 }, {}, { last: 5 }].map((options) => watch(client, 'x', options));
    await Promise.all(together.map(({ topic }) => topic.ready));
    const later = [await enter(client, 'x', { since: positions[2] }), await enter(client, 'x')];
    const joins = [...together, ...later];
    expect(joins.map(({ seen }) => seen.items.splice(0))).toEqual([
      [8, 9],
      [],
      [5, 6, 7, 8, 9],
      [3, 4, 5, 6, 7, 8, 9],
      [],
    ]);
    for (const { topic } of joins) expect(topic.members).toEqual([{ user: 'ada', info: null }]);

    const [first, ...rest] = joins;
    first.topic.leave();
    await a.rooms.publish('x', 10);
    for (const { seen } of rest) expect(await seen.next()).toBe(10);
    expect(first.seen.items).toEqual([]);
    const other = await enter(a.dial(), 'x');
    for (const { topic } of rest) topic.leave();
    expect(await untilListed(other, [])).toEqual([['ada'], []]);
  });

  test('`resume: false` starts from the last again, beside a join that catches up', async (context) => {
    const [a, b] = await start(context, { topic: { history: { size: 4 } } });
    await a.publishAll('x', [0, 1]);
    const client = b.dial();
    const score = await enter(client, 'x', { last: 1, resume: false });
    const log = await enter(client, 'x', { last: 1 });
    for (const [missed, expected] of [
      [
        [2, 3, 4],
        [1, 2, 3, 4],
      ],
      [[], []],
      [[5, 6, 7, 8, 9], [GAP]],
    ]) {
      client.close();
      await a.publishAll('x', missed);
      client.connect();
      expect(await log.seen.take(expected.length)).toEqual(expected);
      await vi.waitFor(() => expect(score.topic.position).toBeDefined());
      await client.call('echo', []);
    }
    await a.rooms.publish('x', 'end');
    expect(await score.seen.take(5)).toEqual([1, 4, 4, 9, 'end']);
    expect(await log.seen.next()).toBe('end');
  });
});

test('whatever joins, leaves and reconnects, each gets an unbroken run of messages', async () => {
  const step = fc.oneof(
    fc.record({ join: fc.constantFrom({}, { last: 1 }, { last: 4 }, { last: 99 }) }),
    fc.record({ leave: fc.nat(5) }),
    fc.constantFrom('publish', 'publish', 'turn', 'cut', 'settle'),
  );
  const node = await startNode({ topic: { authorize: async () => true } });
  let id = 0;
  const property = fc.asyncProperty(fc.array(step, { minLength: 12 }), async (steps) => {
    const [room, client, joins] = [`${id++}`, node.dial(), []];
    let count = 0;
    const publish = () => node.rooms.publish(room, count++);
    const settle = () => Promise.all(joins.map(({ topic }) => topic.ready));
    await Promise.all(range(5).map(publish));
    for (const each of steps) {
      if (each.join) joins.push({ ...watch(client, room, each.join), ...each.join, from: count });
      else if (each === 'publish') await publish();
      else if (each === 'turn') await new Promise(setImmediate);
      else if (each === 'cut') node.cut();
      else if (each === 'settle') await settle();
      else joins.splice(each.leave, 1)[0]?.topic.leave();
    }
    await settle();
    const before = count;
    await node.rooms.publish(room, 'end');
    for (const { seen, last = 0 } of joins) {
      const all = [];
      while (all.at(-1) !== 'end') all.push(await seen.next());
      all.pop();
      expect(all).toEqual(range(before).slice(before - all.length));
      expect(all.length).toBeGreaterThanOrEqual(Math.min(last, 5));
    }
    client.close();
  });
  await fc.assert(property, { seed: 1, numRuns: 25 });
});

test('a gap of one is none for the other', async () => {
  const node = await startNode({ topic: { history: { size: 2 } } });
  const [since] = await node.publishAll('x', range(5));
  const client = node.dial();
  const [stale, fresh] = [watch(client, 'x', { since }), watch(client, 'x', { last: 1 })];
  await Promise.all([stale.topic.ready, fresh.topic.ready]);
  await enter(client, 'x', { since });
  await node.rooms.publish('x', 5);
  expect([await stale.seen.take(2), await fresh.seen.take(2)]).toEqual([
    [GAP, 5],
    [4, 5],
  ]);
});

test('joins that the history cannot keep up with still come to rest', async () => {
  // Every request finds that the history has moved on.
  const authorize = () => node.publishAll('x', range(3)).then(() => true);
  const node = await startNode({ topic: { authorize, history: { size: 1 } } });
  const positions = await node.publishAll('x', range(3));
  const client = node.dial();
  const joins = positions.map((since) => watch(client, 'x', { since }));
  await Promise.all(joins.map(({ topic }) => topic.ready));
  const position = await node.rooms.publish('x', 'end');
  await client.call('echo', []);
  expect(joins.map(({ topic }) => topic.position)).toEqual(joins.map(() => position));
});

/** Resolves when the first join is in, and `authorize` waits for the `answer` about the second. */
async function joinTwice() {
  const [asked, answer] = [deferred(), deferred()];
  const authorize = vi
    .fn()
    .mockReturnValueOnce(true)
    .mockImplementation(() => {
      asked.resolve();
      return answer.promise;
    });
  const node = await startNode({ topic: { authorize } });
  const first = await enter(node.dial('ada'), 'x');
  const second = watch(first.client, 'x', { last: 5 });
  await asked.promise;
  return { node, first, second, answer };
}

test('a join loses no live message while the server decides about another', async () => {
  const { node, first, second, answer } = await joinTwice();
  await node.rooms.publish('x', 'typing', { history: false });
  await node.rooms.publish('x', 'kept');
  expect(await first.seen.take(2)).toEqual(['typing', 'kept']);
  answer.resolve(true);
  await second.topic.ready;
  await node.rooms.publish('x', 'end');
  expect([await first.seen.next(), await second.seen.take(2)]).toEqual(['end', ['kept', 'end']]);
});

test('a refusal or a removal meanwhile ends both, and the earlier hears no more', async () => {
  for (const isRemoved of [false, true]) {
    const { node, first, second, answer } = await joinTwice();
    if (isRemoved) await node.rooms.remove('x', 'ada');
    else answer.resolve(false);
    const code = isRemoved ? 'FLEETWS_ERR_RPC_REMOVED' : -32607;
    for (const { closes } of [first, second]) expect(await closes.next()).toMatchObject({ code });
    const { messagesSent } = node.server.stats();
    await node.rooms.publish('x', 'secret');
    expect(node.server.stats().messagesSent).toBe(messagesSent);
  }
});

test('a second join that fails leaves the first where it was', async () => {
  const verdicts = [true, Promise.reject(new Error('The database is down'))];
  verdicts[1].catch(() => {});
  const node = await startNode({ topic: { authorize: () => verdicts.shift() ?? true } });
  const first = await enter(node.dial(), 'x');
  await expect(enter(first.client, 'x', { last: 1 })).rejects.toMatchObject({ code: -32603 });
  await node.rooms.publish('x', 'meanwhile');
  expect([await first.seen.next(), first.closes.items]).toEqual(['meanwhile', []]);
});

test('without history they ask the server nothing, and count as one topic', async () => {
  const authorize = vi.fn(() => true);
  const node = await startNode({ topic: { authorize, history: undefined }, rpc: { maxTopics: 1 } });
  const first = await enter(node.dial(), 'x');
  const second = await enter(first.client, 'x', { last: 3 });
  await node.rooms.publish('x', 1);
  expect([await first.seen.next(), await second.seen.next()]).toEqual([1, 1]);
  expect(authorize).toHaveBeenCalledOnce();
});

test('on a closed client a further join fails, and the first resumes', async () => {
  const node = await startNode();
  const { client, seen } = await enter(node.dial(), 'x');
  const errors = collect(client, 'error');
  client.close();
  await expect(client.join('room', 'x').ready).rejects.toMatchObject(CLOSED);
  expect(errors.items).toMatchObject([CLOSED]);
  await node.rooms.publish('x', 1);
  client.connect();
  await once(client, 'open');
  expect(await seen.next()).toBe(1);
});

test('an earlier gap does not tie a join to the gaps of a later one', async () => {
  const node = await startNode({ topic: { history: { size: 2 } } });
  const [since] = await node.publishAll('x', range(4));
  const client = node.dial();
  const joins = ['1-lost', '2-lost'].map((position) => watch(client, 'x', { since: position }));
  await Promise.all(joins.map(({ topic }) => topic.ready));
  await node.rooms.publish('x', 4);
  joins.push(await enter(client, 'x', { since }));
  await node.rooms.publish('x', 5);
  expect(await joins[2].seen.take(2)).toEqual([GAP, 5]);
  for (const { seen } of joins.slice(0, 2)) expect(seen.items).toEqual([GAP, 4, 5]);
});

test('a malformed position ends only its own join', async () => {
  const node = await startNode();
  const first = await enter(node.dial(), 'x');
  await expect(enter(first.client, 'x', { since: 'null' })).rejects.toMatchObject({ code: -32602 });
  await node.rooms.publish('x', 1);
  expect([await first.seen.next(), first.closes.items]).toEqual([1, []]);
});

test.each([0, 10])(
  'the last `leave` ends the membership, though a request never ran (%i may wait)',
  async (maxWaitingCalls) => {
    const node = await startNode({ rpc: { maxCalls: 1, maxWaitingCalls } });
    const busy = deferred();
    node.rpc.register('work', () => busy.promise);
    const first = await enter(node.dial(), 'x');
    const { client } = first;
    const work = client.call('work');
    const second = watch(client, 'x', { last: 1 });
    // This call does not wait for `maxCalls`.
    const roundTrip = () => client.call('rpc.cancel', []);
    if (maxWaitingCalls > 0) await roundTrip().then(roundTrip);
    else
      await second.closes
        .next()
        .then(busy.resolve)
        .then(() => work);
    for (const { topic } of [first, second]) topic.leave();
    await roundTrip();
    busy.resolve();
    await work;
    await client.call('echo', []);
    expect(node.rooms.has('x', [...node.rpc.peers()][0])).toBe(false);
  },
);

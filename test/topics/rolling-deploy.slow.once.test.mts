// The first release with topics ("old") before and beside this code ("new").
import { describe, expect, test, vi } from 'vitest';
import { requireRedis, startRedis } from '../adapters/redis-server.mts';
import { PROJECT_ROOT as NEW } from '../support/child.mts';
import { range } from '../support/data.mts';
import { RELEASES, shareRelease } from '../support/releases.mts';
import { dialFrom, startClusterFrom, startServerFrom } from './deploy.mts';
import { enter, GAP, untilListed } from './harness.mts';

const oldRoot = shareRelease(RELEASES.topics);

/** An old and a new server on one Redis. */
async function startBoth(context, historySize) {
  requireRedis(context);
  const [OLD, redis] = [oldRoot(context), await startRedis()];
  const [old, current] = await Promise.all(
    [OLD, NEW].map((root) => startServerFrom(root, redis, historySize)),
  );
  return { OLD, redis, old, current };
}

/** All messages and gaps that a join gets before it is ready. */
async function replay(client, id, options) {
  const { seen, topic } = await enter(client, id, options);
  topic.leave();
  return seen.items;
}

const usersOf = (members) => members.map(({ user }) => user).sort();

test('what the release has stored in Redis opens whole', async (context) => {
  requireRedis(context);
  const redis = await startRedis();
  const old = await startServerFrom(oldRoot(context), redis, 20);
  const messages = range(25).map((index) => ({ index, text: 'two words\n\t0 x1 é😀' }));
  const positions = await old.publishAll('x', messages.slice(0, -1));
  positions.push(await old.rooms.publish('x', messages[24], { key: 'once' }));
  await enter(old.dial('ada'), 'x');
  await old.stop('SIGKILL');

  const current = await startServerFrom(NEW, redis, 20);
  const kept = messages.map((data, index) => ({ data, position: positions[index] })).slice(5);
  const pages = [await current.rooms.history('x', { last: 8 })];
  for (const _ of range(3)) {
    pages.unshift(await current.rooms.history('x', { last: 8, before: pages[0][0].position }));
  }
  expect(pages).toEqual([[], kept.slice(0, 4), kept.slice(4, 12), kept.slice(12)]);

  const client = current.dial();
  expect(await replay(client, 'x', { last: 3 })).toEqual(messages.slice(22));
  expect(await replay(client, 'x', { since: positions[4] })).toEqual(messages.slice(5));
  expect(await replay(client, 'x', { since: positions[3] })).toEqual([GAP]);

  const { topic, seen } = await enter(client, 'x', { since: positions[24] });
  expect(topic.members).toEqual([{ user: 'ada', info: { name: 'ada' } }]);
  expect(await current.rooms.members('x')).toEqual(topic.members);
  expect(await current.rooms.publish('x', 'retried', { key: 'once' })).toBe(positions[24]);
  await current.rooms.publish('x', 'next');
  expect(await seen.next()).toBe('next');
  expect(await current.faults()).toEqual([]);
});

test('nobody loses or repeats a message while the old servers are replaced', async (context) => {
  requireRedis(context);
  const [OLD, redis, size] = [oldRoot(context), await startRedis(), 100_000];
  const start = (root) => startServerFrom(root, redis, size);
  const servers = await Promise.all([OLD, OLD, NEW].map(start));
  const members = await Promise.all(
    range(6).map(async (index) => {
      const url = () => `${servers[index % 3].url}/?user=${index}`;
      return { ...(await enter(dialFrom(index < 3 ? OLD : NEW, url), 'x')), sent: 0 };
    }),
  );

  let isOver = false;
  const talking = members.map(async (member, index) => {
    for (; !isOver; member.sent++) {
      await member.client.call('say', ['x', [index, member.sent]], { retry: true });
    }
  });
  function untilAllHaveTalked() {
    const goals = members.map(({ sent }) => sent + 20);
    const haveTalked = () => members.every(({ sent }, index) => sent >= goals[index]);
    return vi.waitUntil(haveTalked, { timeout: 10_000, interval: 10 });
  }
  try {
    await untilAllHaveTalked();
    for (const [index, signal] of ['SIGTERM', 'SIGKILL'].entries()) {
      // Its clients have nowhere to go until the new one is up, while the others talk on.
      await servers[index].stop(signal);
      servers[index] = await start(NEW);
      await untilAllHaveTalked();
    }
  } finally {
    isOver = true;
  }
  await Promise.all(talking);

  const end = await servers[0].rooms.publish('x', 'end');
  const all = await servers[1].texts('x', { last: size, before: end });
  for (const [index, { sent, seen, topic }] of members.entries()) {
    expect(all.filter(([sender]) => sender === index)).toEqual(range(sent).map((n) => [index, n]));
    await vi.waitUntil(() => topic.position === end, { timeout: 5000, interval: 10 });
    expect(seen.items).toEqual([...all, 'end']);
  }
});

describe('an old client on a new server', () => {
  test('passes over erased messages without a gap', async (context) => {
    const { OLD, current } = await startBoth(context);
    const positions = await current.publishAll('x', range(7));
    for (const index of [1, 3, 4, 6]) await current.rooms.erase('x', positions[index]);
    const client = current.dial('', OLD);
    expect(await replay(client, 'x', { last: 2 })).toEqual([2, 5]);

    const { seen, topic } = await enter(client, 'x', { since: positions[0] });
    expect(topic.position).toBe(positions[6]);
    await current.rooms.erase('x');
    await current.rooms.publish('x', 7);
    expect(await seen.take(3)).toEqual([2, 5, 7]);
    expect(await replay(current.dial('', OLD), 'x', { since: positions[0] })).toEqual([7]);
  });

  test('gets messages that are not kept, and stays at its position', async (context) => {
    const { OLD, current } = await startBoth(context);
    const { seen, topic } = await enter(current.dial('', OLD), 'x');
    const position = await current.rooms.publish('x', 'kept');
    await current.rooms.publish('x', 'live', { history: false });
    await current.rooms.publish('x', 'cursor', { history: false, latest: 'ada' });
    expect(await seen.take(3)).toEqual(['kept', 'live', 'cursor']);
    expect(topic.position).toBe(position);
    await current.rooms.publish('x', 'next');
    expect(await seen.next()).toBe('next');
  });
});

describe('an old server beside a new one', () => {
  test('delivers messages that are not kept, and nothing for a key or an erasure', async (context) => {
    const { OLD, old, current } = await startBoth(context);
    const members = await Promise.all([OLD, NEW].map((root) => enter(old.dial('', root), 'x')));
    const position = await current.rooms.publish('x', 'kept');
    await current.rooms.publish('x', 'live', { history: false });
    await current.rooms.publish('x', 'cursor', { history: false, latest: 'ada' });
    await current.rooms.erase('x', position);
    await current.rooms.erase('x');
    await current.rooms.publish('x', 'next');
    for (const { seen } of members) {
      expect(await seen.take(4)).toEqual(['kept', 'live', 'cursor', 'next']);
    }
    expect(await old.faults()).toEqual([]);
  });

  test('has a gap in the place of an erased message, and leaves it out of history()', async (context) => {
    const { old, current } = await startBoth(context);
    const positions = await old.publishAll('x', range(5));
    await current.rooms.erase('x', positions[2]);
    expect(await old.texts('x')).toEqual([0, 1, 3, 4]);
    expect(await old.texts('x', { before: positions[4] })).toEqual([0, 1, 3]);
    const client = old.dial();
    expect(await replay(client, 'x', { since: positions[0] })).toEqual([1, GAP]);
    expect(await replay(client, 'x', { since: positions[2] })).toEqual([3, 4]);
    await current.rooms.erase('x');
    expect(await old.texts('x')).toEqual([]);
    expect(await old.faults()).toEqual([]);
  });

  test('gives a gap for a message that was erased before it could hear of it', async (context) => {
    const { OLD, redis, old, current } = await startBoth(context);
    const members = await Promise.all([OLD, NEW].map((root) => enter(old.dial('', root), 'x')));
    old.child.kill('SIGSTOP');
    await redis.call('client', 'kill', 'type', 'pubsub');
    const positions = await current.publishAll('x', range(3));
    await current.rooms.erase('x', positions[1]);
    old.child.kill('SIGCONT');
    for (const { seen } of members) expect(await seen.take(3)).toEqual([0, GAP, 2]);
  });

  test('goes on appending to a log with erased messages, and trims it', async (context) => {
    const { redis, old, current } = await startBoth(context, 4);
    const positions = await old.publishAll('x', range(4));
    await current.rooms.erase('x', positions[2]);
    await old.rooms.publish('x', 4);
    expect(await replay(current.dial(), 'x', { since: positions[0] })).toEqual([1, 3, 4]);

    await old.publishAll('x', [5, 6, 7]);
    for (const server of [old, current]) expect(await server.texts('x')).toEqual([4, 5, 6, 7]);
    // The count of bytes decides what later appends trim.
    const [log] = await redis.call('keys', '*"x"*:log');
    const entries = (await redis.call('xrange', log, '-', '+')).map(([, [, entry]]) => entry);
    const bytes = await redis.call('hget', log.replace(/log$/, 'head'), 'bytes');
    expect([entries.length, Number(bytes)]).toEqual([4, entries.join('').length]);
  });

  test('keeps its members listed beside quiet new ones, and theirs', async (context) => {
    const { redis, old, current } = await startBoth(context);
    const ada = await enter(current.dial('ada'), 'x');
    const [leases] = await redis.call('keys', '*"x"*:leases');
    const [holder] = await redis.call('hkeys', leases);
    const bob = await enter(old.dial('bob'), 'x');
    for (const member of [ada, bob]) await untilListed(member, ['ada', 'bob']);

    // A quiet new server renews its lease more seldom, and by a shorter way through the script.
    const leaseEnd = async () => Number.parseInt(await redis.call('hget', leases, holder), 10);
    const first = await leaseEnd();
    const isRenewed = async () => (await leaseEnd()) > first + 5000;
    await vi.waitUntil(isRenewed, { timeout: 20_000, interval: 100 });
    for (const { rooms } of [old, current]) {
      expect(usersOf(await rooms.members('x'))).toEqual(['ada', 'bob']);
    }
    // Whatever either was told meanwhile would come before this.
    await enter(old.dial('eve'), 'x');
    for (const { lists } of [ada, bob]) expect(await lists.next()).toEqual(['ada', 'bob', 'eve']);
  });

  test('serves a new client that joins one topic twice', async (context) => {
    const { old, current } = await startBoth(context);
    const positions = await current.publishAll('x', range(4));
    const client = old.dial('ada');
    const first = await enter(client, 'x', { last: 1 });
    const second = await enter(client, 'x', { last: 3 });
    const third = await enter(client, 'x', { since: positions[1] });
    await current.rooms.publish('x', 4);
    expect(await first.seen.take(2)).toEqual([3, 4]);
    expect(await second.seen.take(4)).toEqual([1, 2, 3, 4]);
    expect(await third.seen.take(3)).toEqual([2, 3, 4]);

    for (const { topic } of [first, third]) topic.leave();
    await client.call('say', ['x', 5]);
    expect(await second.seen.next()).toBe(5);
    expect([first.seen.items, third.seen.items]).toEqual([[], []]);
    expect(usersOf(await old.rooms.members('x'))).toEqual(['ada']);
    const watcher = await enter(current.dial(), 'x');
    second.topic.leave();
    expect(await untilListed(watcher, [])).toEqual([['ada'], []]);
  });
});

describe('in node:cluster', () => {
  /** One worker publishes 0 to 4, and the other gives them out. Resolves with their positions. */
  async function expectHistory(one, other) {
    const positions = await one.publishAll('x', range(5));
    expect(await other.texts('x', { last: 2 })).toEqual([3, 4]);
    expect(await other.texts('x', { last: 2, before: positions[3] })).toEqual([1, 2]);
    expect(await replay(other.dial(), 'x', { last: 3 })).toEqual([2, 3, 4]);
    expect(await replay(other.dial(), 'x', { since: positions[0] })).toEqual([1, 2, 3, 4]);
    return positions;
  }

  test('new workers have the history of an old primary, and cannot erase', async (context) => {
    const [one, other] = await startClusterFrom(oldRoot(context), NEW, NEW);
    const positions = await expectHistory(one, other);
    const refusal = { code: 'FLEETWS_ERR_ADAPTER_VERSION' };
    await expect(one.rooms.erase('x', positions[0])).rejects.toMatchObject(refusal);
    await expect(one.rooms.erase('x')).rejects.toMatchObject(refusal);

    const { seen } = await enter(other.dial(), 'x');
    expect(await one.rooms.publish('x', 'live', { history: false })).toBeUndefined();
    await one.rooms.publish('x', 'cursor', { history: false, latest: 'ada' });
    await one.rooms.publish('x', 5);
    expect(await seen.take(3)).toEqual(['live', 'cursor', 5]);
    expect(await other.texts('x')).toEqual(range(6));
    expect([await one.faults(), await other.faults()]).toEqual([[], []]);
  });

  test('old workers have the history of a new primary, without what was erased', async (context) => {
    const OLD = oldRoot(context);
    const [one, other, current] = await startClusterFrom(NEW, OLD, OLD, NEW);
    const positions = await expectHistory(one, other);

    // This worker has had no members, and so has cached nothing.
    await current.rooms.erase('x', positions[2]);
    expect(await one.texts('x')).toEqual([0, 1, 3, 4]);
    const client = one.dial();
    expect(await replay(client, 'x', { since: positions[0] })).toEqual([1, GAP]);
    expect(await replay(client, 'x', { last: 5 })).toEqual([0, 1, GAP]);
    expect(await replay(client, 'x', { since: positions[2] })).toEqual([3, 4]);
    expect([await one.faults(), await other.faults()]).toEqual([[], []]);
  });
});

// No real Redis can be made to fail over between two given commands, so this store is scripted.
import { expect, test } from 'vitest';
import { Feed } from '../../dist/rpc/topics/feed.js';
import { TopicHistory } from '../../dist/rpc/topics/history.js';
import { Poller } from '../../dist/rpc/topics/poller.js';
import { ReplayBudget } from '../../dist/rpc/topics/replay-cache.js';

test('a failover between the head and the pages of a repair gives one gap', async () => {
  let head = '1-old';
  const gaps = [];
  async function execute({ op }) {
    if (op === 'read') return { head, time: 0 };
    head = '2-new';
    return [];
  }
  const feed = new Feed({
    poller: new Poller({ execute, hears: () => true }),
    topic: 'lobby',
    retention: { size: 10, bytes: 1024, ttl: 1000 },
    onGap: () => gaps.push(feed.head),
    onEntry() {},
    beforeRepair() {},
  });
  await feed.sync();
  head = '3-old';
  await feed.sync();
  expect(gaps).toEqual(['2-new']);
});

test('a failover between the head and the pages of a replay gives one gap, to the new head', async () => {
  let head = '3-old';
  async function execute({ op }) {
    if (op === 'read') return { head, time: 0 };
    head = '2-new';
    return [];
  }
  const store = { execute, hears: () => true };
  const host = {
    store,
    poller: new Poller(store),
    budget: new ReplayBudget(),
    counts: { gaps: 0 },
  };
  const retention = { size: 10, bytes: 1024, ttl: 1000 };
  const history = new TopicHistory(host, 'lobby', retention, { encode: () => '' }, new Set());
  const told = [];
  const request = { since: '1-old' };
  const tell = (name, { position }) => told.push([name, position]);
  await history.prepare(request);
  await history.catchUp({ request, tell, begin() {}, throwIfEnded() {} });
  history.close();
  expect(told).toEqual([['rpc.gap', '2-new']]);
});

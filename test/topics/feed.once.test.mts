// No real Redis can be made to fail over between two given commands, so this store is scripted.
import { expect, test } from 'vitest';
import { Feed } from '../../dist/rpc/topics/feed.js';
import { Poller } from '../../dist/rpc/topics/poller.js';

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

// What an RPC client can count on when the event comes from another server.
import { redisAdapter } from 'fleetws/redis';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { collect, hear, request, startRpc } from '../rpc/harness.mts';
import { range } from '../support/data.mts';
import { requireRedis, startRedis } from './redis-server.mts';
import { startStallingProxy } from './stalling-proxy.mts';

async function startWithEvents(adapter) {
  const started = await startRpc({}, { adapter });
  started.rpc.setAuth(() => true);
  started.rpc.event('news');
  return { ...started, errors: collect(started.server, 'adapterError') };
}

/** Whether `promise` is still open after two round trips of `client`. */
async function isWaiting(client, promise) {
  let waiting = true;
  promise.then(() => (waiting = false));
  for (const _ of range(2)) await client.call('echo', []);
  return waiting;
}

describe('with Redis behind a proxy', () => {
  let redis = null;
  let proxy = null;
  let a = null;
  let b = null;

  beforeEach(async (context) => {
    requireRedis(context);
    redis = await startRedis();
    proxy = await startStallingProxy(redis);
    a = await startWithEvents(redisAdapter({ url: redis.url }));
    b = await startWithEvents(redisAdapter({ url: proxy.url }));
    b.rpc.event('warm-up');
    const { client } = await b.join();
    await client.subscribe('warm-up');
  });

  test('the event right behind a subscription arrives, 200 times of 200', async () => {
    const { client } = await b.join();
    const news = hear(client, 'news');
    for (const round of range(200)) {
      await client.subscribe('news');
      a.rpc.publish('news', round);
      expect(await news.next()).toBe(round);
      await client.unsubscribe('news');
    }
  });

  test("both a room's first subscriber and its second wait", async () => {
    const clients = [(await b.join()).client, (await b.join()).client];
    const heard = clients.map((client) => hear(client, 'news'));
    const stalled = proxy.holdFrom('news');
    const subscribing = clients.map((client) => client.subscribe('news'));
    const { release } = await stalled;
    for (const index of [0, 1]) {
      expect(await isWaiting(clients[index], subscribing[index])).toBe(true);
    }
    release();
    await Promise.all(subscribing);
    a.rpc.publish('news', 'first');
    for (const news of heard) expect(await news.next()).toBe('first');
  });

  test('a subscription waits if it follows the end of an earlier one', async () => {
    const { client } = await b.join();
    await client.subscribe('news');
    const stalled = proxy.holdFrom('unsubscribe');
    await client.unsubscribe('news');
    const { release } = await stalled;
    const subscribing = client.subscribe('news');
    expect(await isWaiting(client, subscribing)).toBe(true);
    release();
    await subscribing;
  });

  test('a login waits for the room of protected broadcasts', async () => {
    const { client } = await b.join();
    const alarms = hear(client, 'alarm');
    const stalled = proxy.holdFrom('logged in');
    const login = client.login({});
    const { release } = await stalled;
    expect(await isWaiting(client, login)).toBe(true);
    release();
    await login;
    a.rpc.event('alarm', { protected: true });
    a.rpc.broadcast('alarm', 'first');
    expect(await alarms.next()).toBe('first');
  });

  test("a namespace's first peer gets broadcasts at once, until the namespace closes", async () => {
    const [sender, receiver] = [a, b].map(({ rpc }) => rpc.of('/fresh'));
    const channels = () => redis.call('pubsub', 'channels', '*/fresh*');
    const declare = (namespace) => {
      namespace.event('open');
      namespace.event('closed', { protected: true });
    };
    declare(receiver);
    await vi.waitFor(async () => expect(await channels()).toHaveLength(2), { timeout: 10_000 });
    declare(sender);
    const { client, peer } = await b.join('/fresh');
    const heard = [hear(client, 'open'), hear(client, 'closed')];
    peer.setAuthenticated(true);
    sender.broadcast('open', 1);
    sender.broadcast('closed', 2);
    expect([await heard[0].next(), await heard[1].next()]).toEqual([1, 2]);
    for (const namespace of [sender, receiver]) namespace.close();
    await vi.waitFor(async () => expect(await channels()).toEqual([]), { timeout: 10_000 });
  });

  test('replies about subscriptions and logins keep their order', async () => {
    const { send, next } = await b.raw();
    const stalled = proxy.holdFrom('news');
    send(request('rpc.on', ['news'], 1));
    send(request('rpc.logout', undefined, 2));
    send(request('rpc.off', ['warm-up'], 3));
    send(request('echo', [], 4));
    expect((await next()).id).toBe(4);
    (await stalled).release();
    for (const id of [1, 2, 3]) expect((await next()).id).toBe(id);
  });

  test('nobody waits for a Redis that is known to be down', async () => {
    const { client } = await b.join();
    const stalled = proxy.holdFrom('news');
    const subscribing = client.subscribe('news');
    const { from } = await stalled;
    // The next connection gets no answer, and so lasts as long as the test.
    redis.signal('SIGSTOP');
    from.destroy();
    await subscribing;
    expect((await b.errors.next()).code).toBe('FLEETWS_ERR_ADAPTER_UNAVAILABLE');
    b.rpc.event('other');
    expect(await isWaiting(client, client.subscribe('other'))).toBe(false);
  });

  test('a subscription that Redis refuses is answered, and reported', async () => {
    const { client } = await b.join();
    await redis.call('acl', 'setuser', 'default', '-subscribe');
    await client.subscribe('news');
    expect((await b.errors.next()).message).toMatch('NOPERM');
  });

  test('a subscription waits for the first connection', async () => {
    redis.signal('SIGSTOP');
    const { client } = await (await startWithEvents(redisAdapter({ url: redis.url }))).join();
    const news = hear(client, 'news');
    const subscribing = client.subscribe('news');
    expect(await isWaiting(client, subscribing)).toBe(true);
    redis.signal('SIGCONT');
    await subscribing;
    a.rpc.publish('news', 'first');
    expect(await news.next()).toBe('first');
  });
});

test('an adapter with only the five required methods gets one call for each change', async () => {
  const calls = [];
  const adapter = { open() {}, publish() {}, close() {} };
  for (const name of ['subscribe', 'unsubscribe']) adapter[name] = () => calls.push(name);
  const { client } = await (await startWithEvents(adapter)).join();
  await client.subscribe('news');
  await client.unsubscribe('news');
  expect(calls).toEqual(['subscribe', 'subscribe', 'unsubscribe']);
});

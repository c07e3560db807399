import { expect, test } from 'vitest';
import { range } from '../support/data.mts';
import { Inbox } from '../support/events.mts';
import { FORBIDDEN, startRpc } from './harness.mts';

/** Registers ordered methods whose calls arrive in `started`, and run until they are ended. */
function registerGated(endpoint, names, options = {}) {
  const started = new Inbox();
  for (const name of names) {
    const handler = ([id]) => new Promise((end, fail) => started.push({ id, end, fail }));
    endpoint.register(name, handler, { ordered: true, ...options });
  }
  return started;
}

test('a peer’s calls of all ordered methods run one at a time, and hold up nothing else', async () => {
  const { rpc, join } = await startRpc();
  const started = registerGated(rpc, ['say', 'delete']);
  const [ada, bob] = [(await join()).client, (await join()).client];
  const first = ada.call('say', [1]).catch(({ code }) => code);
  ada.notify('delete', [2]);
  const third = ada.call('say', [3]);
  await ada.call('echo', []);
  bob.notify('say', ['bob']);
  const [one, other] = await started.take(2);
  expect([one.id, other.id, started.items]).toEqual([1, 'bob', []]);

  one.fail(new Error('The database is down'));
  expect(await first).toBe(-32603);
  expect(started.items.map(({ id }) => id)).toEqual([2]);
  (await started.next()).end();
  (await started.next()).end('done');
  expect(await third).toBe('done');
});

test('a slow validator lets no call overtake, also beyond `maxCalls`', async () => {
  const { rpc, join } = await startRpc({ maxCalls: 4 });
  async function validate(value) {
    for (let turn = value[0] % 3; turn > 0; turn--) await new Promise(setImmediate);
    return { value };
  }
  const order = [];
  rpc.register('say', ([id]) => order.push(id), {
    ordered: true,
    params: { '~standard': { validate } },
  });
  const { client } = await join();
  await Promise.all(range(30).map((id) => client.call('say', [id])));
  expect(order).toEqual(range(30));
});

test('a call that waits does not run once it is cancelled, or its login has ended', async () => {
  const { rpc, join } = await startRpc();
  const started = registerGated(rpc, ['say']);
  const guarded = registerGated(rpc, ['guarded'], { protected: true });
  const { client, peer } = await join();
  peer.setAuthenticated(true);
  const controller = new AbortController();
  client.notify('say', [1]);
  const cancelled = client
    .call('say', [2], { signal: controller.signal })
    .catch(({ name }) => name);
  const refused = client.call('guarded', [3]);
  controller.abort();
  await client.call('echo', []);
  peer.setAuthenticated(false);
  client.notify('say', [4]);
  (await started.next()).end();
  await expect(refused).rejects.toMatchObject(FORBIDDEN);
  expect([await cancelled, (await started.next()).id, guarded.items]).toEqual([
    'AbortError',
    4,
    [],
  ]);
});

test('a client’s methods can be ordered too', async () => {
  const { client, peer } = await (await startRpc()).join();
  const started = registerGated(client, ['draw']);
  client.register('ping', () => 1);
  for (const id of [1, 2]) peer.notify('draw', [id]);
  await peer.call('ping');
  expect(started.items.map(({ id }) => id)).toEqual([1]);
  (await started.next()).end();
  expect((await started.next()).id).toBe(2);
});

test.each([
  ['with users', { userId: (peer) => peer.identity?.id }, 'ada'],
  ['without', {}, undefined],
])(
  'a call that waits does not run in the name of the next login, %s',
  async (_name, options, same) => {
    const { rpc, join } = await startRpc(options);
    rpc.setAuth((identity, { peer }) => Boolean(Object.assign(peer, { identity })));
    const started = registerGated(rpc, ['say']);
    const { client } = await join();
    await client.login({ id: 'ada' });
    const calls = range(3).map((id) => client.call('say', [id]).catch(({ code }) => code));
    if (same) await client.login({ id: same });
    (await started.next()).end(0);
    const second = await started.next();
    await client.login({ id: 'bob' });
    second.end(1);
    expect(await Promise.all(calls)).toEqual([0, 1, FORBIDDEN.code]);
  },
);

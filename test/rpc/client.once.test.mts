import { once } from 'node:events';
import { RpcClient, RpcError } from 'fleetws/rpc';
import { expect, onTestFinished, test, vi } from 'vitest';
import { runScript } from '../support/child.mts';
import { Inbox } from '../support/events.mts';
import {
  CLOSED,
  collect,
  dialRpc,
  FORBIDDEN,
  hear,
  INVALID_OPTION,
  never,
  QUEUE_FULL,
  startRpc,
  startRpcPair,
  TIMEOUT,
  thrownBy,
} from './harness.mts';

/** Drops the connection, and resolves when the client has noticed. */
function drop(rpc, client) {
  for (const peer of rpc.peers()) peer.socket.terminate();
  return new Promise((resolve) => client.once('close', resolve));
}

const reopened = (client) => new Promise((resolve) => client.once('open', resolve));

async function startLoggedIn(check) {
  const started = await startRpcPair();
  const { rpc, client } = started;
  let token = 0;
  rpc.setAuth(check);
  rpc.event('alarm', { protected: true });
  rpc.event('news');
  rpc.register('sound', () => rpc.publish('alarm', 'ring'), { protected: true });
  await client.login(async () => ({ token: ++token }));
  await client.subscribe('alarm');
  return { ...started, alarms: hear(client, 'alarm'), errors: collect(client, 'error') };
}

test('after a reconnect it logs in and subscribes before it sends what waited', async () => {
  const tokens = [];
  const { rpc, client, alarms } = await startLoggedIn(({ token }) => tokens.push(token) > 0);
  const news = hear(client, 'news');
  await Promise.all([client.subscribe('news'), client.unsubscribe('news')]);
  await drop(rpc, client);
  expect(client.connected).toBe(false);
  await client.call('sound');
  rpc.publish('news', 'unwanted');
  await client.call('echo');
  expect([tokens, alarms.items, news.items]).toEqual([[1, 2], ['ring'], []]);
});

test('a login that is refused on reconnecting is reported, and a new one restores all', async () => {
  const { rpc, client, alarms, errors } = await startLoggedIn(({ token }) => {
    if (token === 2) throw new RpcError(401, 'Expired');
    return true;
  });
  await drop(rpc, client);
  await expect(client.call('sound')).rejects.toMatchObject(FORBIDDEN);
  expect(errors.items).toMatchObject([{ code: 401 }, { code: -32606 }]);
  await client.login({ token: 'new' });
  await client.call('sound');
  expect(alarms.items).toEqual(['ring']);
});

test('a login that the server fails to decide is tried on a new connection', async () => {
  const { rpc, client, alarms, errors } = await startLoggedIn(({ token }) => {
    if (token === 2) throw new Error('The database is down');
    return true;
  });
  await drop(rpc, client);
  await client.call('sound');
  expect([errors.items, alarms.items]).toMatchObject([[{ code: -32603 }], ['ring']]);
});

test('a logout holds after a reconnect', async () => {
  const { rpc, client, errors } = await startLoggedIn(() => true);
  const overtaken = client.login(async () => ({})).catch(({ code }) => code);
  await client.logout();
  expect(await overtaken).toBe('FLEETWS_ERR_RPC_LOGIN_REFUSED');
  await drop(rpc, client);
  await expect(client.call('sound')).rejects.toMatchObject(FORBIDDEN);
  expect(errors.items).toEqual([]);
});

test('each channel logs in again', async () => {
  const { rpc, client } = await startRpcPair({ dialect: 'ws-wrapper' });
  rpc.of('admin').setAuth(() => true);
  rpc.of('admin').register('secret', () => 42, { protected: true });
  await client.of('admin').login([]);
  await drop(rpc, client);
  expect(await client.of('admin').call('secret')).toBe(42);
});

test('a call that was sent is never sent again', async () => {
  const { rpc, client } = await startRpcPair();
  const calls = new Inbox();
  rpc.register('pay', () => never(calls.push('pay')));
  const call = client.call('pay').catch((error) => error);
  await calls.next();
  await drop(rpc, client);
  await reopened(client);
  await client.call('echo');
  expect([await call, calls.items]).toMatchObject([CLOSED, []]);
});

test('what waits for a connection is bounded, keeps its order and content, and can expire', async () => {
  const { rpc, url } = await startRpc();
  const seen = [];
  rpc.register('note', ([value]) => seen.push(value));
  const client = dialRpc(url, { autoConnect: false, maxQueuedMessages: 3, maxQueuedBytes: 1000 });
  await expect(client.call('note', ['late'], { timeout: 1 })).rejects.toMatchObject(TIMEOUT);
  await expect(client.call('note', ['x'.repeat(1000)])).rejects.toMatchObject(QUEUE_FULL);

  const params = [1];
  client.notify('note', params);
  params[0] = 2;
  const calls = [client.call('note', params), client.call('note', [3])];
  expect(client.notify('note', [4])).toBe(false);
  client.connect();
  await Promise.all(calls);
  expect(seen).toEqual([1, 2, 3]);
});

test('close fails what waits and what follows, until connect', async () => {
  const { url } = await startRpc();
  const client = dialRpc(url);
  const errors = collect(client, 'error');
  const call = client.call('echo');
  client.notify('echo');
  client.close();
  await expect(call).rejects.toMatchObject(CLOSED);
  await expect(client.call('echo')).rejects.toMatchObject(CLOSED);
  expect(errors.items).toMatchObject([{ ...CLOSED, message: 'Notifications not sent: 1' }]);
  client.connect();
  expect(await client.call('echo', [1])).toEqual([1]);
  client.close();
  client.connect();
  expect(await client.call('echo', [2])).toEqual([2]);
});

test('giving up fails the calls that wait, with the cause', async () => {
  const { server, url } = await startRpc();
  server.close();
  await once(server, 'close');
  await expect(dialRpc(url, { maxRetries: 1 }).call('echo')).rejects.toThrow('ECONNREFUSED');
  expect(thrownBy(() => new RpcClient(url, { prepare() {} }))).toMatchObject(INVALID_OPTION);
});

test('fleetws alone loads none of it, and require gives the same classes', async () => {
  const source = `
    import { createRequire } from 'node:module';
    const require = createRequire(process.cwd() + '/');
    await import('fleetws');
    console.log(Object.keys(require.cache).filter((path) => path.includes('/dist/rpc/')).length);
    const imported = await import('fleetws/rpc');
    const same = (name) => imported[name] === require('fleetws/rpc')[name];
    console.log(Object.keys(require('fleetws/rpc')).filter(same).sort().join());
  `;
  expect((await runScript(source)).stdout).toBe(
    '0\nRpcClient,RpcError,RpcServer,WorkerPool,createPublisher\n',
  );
});

test.each([
  ['the server fails to decide', { token: 'crash' }],
  ['has no credentials', () => Promise.reject(new Error('No token'))],
])('an earlier login is not restored after one that %s', async (_name, credentials) => {
  const { rpc, client } = await startLoggedIn(({ token }) => {
    if (token === 'crash') throw new Error('The database is down');
    return true;
  });
  await expect(client.login(credentials)).rejects.toThrow();
  await drop(rpc, client);
  await expect(client.call('sound')).rejects.toMatchObject(FORBIDDEN);
});

test('notify says that the other end has gone, and does not throw', async () => {
  const { rpc, client, peer } = await startRpcPair();
  expect([peer.notify('tick'), client.notify('tick')]).toEqual([true, true]);
  await Promise.all([once(rpc, 'disconnect'), client.close()]);
  expect([peer.notify('tick'), client.notify('tick')]).toEqual([false, false]);
});

test('a name that can never fire is warned of once, with the way to hear it', async () => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const { client } = await startRpcPair();
  for (const name of ['open', 'close', 'error', 'handlerError', 'feed', 'feed']) {
    client.on(name, () => {}).once(name, () => {});
  }
  expect(warn.mock.calls).toEqual([[expect.stringContaining('client.listen("feed"')]]);
});

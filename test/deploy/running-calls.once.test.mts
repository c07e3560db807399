import { once } from 'node:events';
import { RpcError, WorkerPool } from 'fleetws/rpc';
import { describe, expect, test } from 'vitest';
import { rpcClient, startRpcGateway } from '../gateway/harness.mts';
import { CLOSED, collect, deferred, request, startRpc } from '../rpc/harness.mts';
import { closed, Inbox, turns } from '../support/events.mts';

const LONG = 600_000;
const PATIENT = { timeout: LONG };
const RETRY = { retry: true };
const SHUTTING_DOWN = { name: 'RpcError', code: -32004 };

async function onGateway(scheme, options) {
  const { gateway, rpc, url } = await startRpcGateway('lines', options);
  const transport = scheme === 'tcp' ? { framing: 'lines' } : undefined;
  return { target: gateway, rpc, url: url(scheme), transport };
}

const SETUPS = {
  async "a server's WebSocket"(options) {
    const { server, rpc, url } = await startRpc(options);
    return { target: server, rpc, url };
  },
  "a gateway's WebSocket": (options) => onGateway('ws', options),
  "a gateway's TCP peer": (options) => onGateway('tcp', options),
};

describe.for(Object.keys(SETUPS))('%s', (name) => {
  /** Each call of `job` waits in `jobs`. Clients go on to a second server, which answers at once. */
  async function start(options = {}) {
    const [old, next] = await Promise.all([SETUPS[name](options), SETUPS[name](options)]);
    const jobs = new Inbox();
    old.rpc.register('job', (params, context) => {
      const job = { ...deferred(), params, context };
      jobs.push(job);
      return job.promise;
    });
    old.rpc.register('where', () => 'old');
    next.rpc.register('job', (_params, { key }) => ({ server: 'next', key }));

    async function join() {
      let server = old;
      const settings = { minDelay: 1, maxDelay: 20 };
      const client = rpcClient(() => server.url, old.transport, settings);
      // The gateway knows a TCP peer by its first bytes.
      const [[peer]] = await Promise.all([once(old.rpc, 'connection'), client.call('where')]);
      server = next;
      return { client, peer };
    }
    return { ...old, jobs, join, faults: collect(old.rpc, 'handlerError'), ...(await join()) };
  }

  test('running and waiting calls are answered, while an idle client goes at once', async () => {
    const { target, client, jobs, join } = await start({ maxCalls: 1 });
    const idle = await join();
    const calls = client.batch(() => [client.call('job'), client.call('job')]);
    const first = await jobs.next();
    const done = target.shutdown(PATIENT);
    await once(idle.client, 'close');
    expect(first.context.signal.aborted).toBe(false);
    first.resolve(1);
    (await jobs.next()).resolve(2);
    expect(await Promise.all(calls)).toEqual([1, 2]);
    await done;
  });

  test('a later call is refused unstarted, unless it is retried or built in', async () => {
    const { target, rpc, client, jobs } = await start();
    rpc.event('news');
    const running = client.call('job');
    const first = await jobs.next();
    const done = target.shutdown(PATIENT);
    await expect(client.call('job')).rejects.toMatchObject(SHUTTING_DOWN);
    expect(await client.call('where', [], RETRY)).toBe('old');
    await client.subscribe('news');
    client.notify('job', ['notification']);
    expect((await jobs.next()).params).toEqual(['notification']);

    // Neither that nor this keeps the connection open.
    const retried = client.call('job', [], RETRY);
    const { key } = (await jobs.next()).context;
    first.resolve('answered');
    await done;
    expect(await running).toBe('answered');
    expect(await retried).toEqual({ server: 'next', key });
  });

  test('a call that crosses the close is not started', async () => {
    const { target, client, jobs } = await start();
    const done = target.shutdown(PATIENT);
    const [retried, plain] = [client.call('job', [], RETRY), client.call('job')];
    await expect(plain).rejects.toMatchObject(CLOSED);
    expect(await retried).toMatchObject({ server: 'next' });
    await done;
    expect(jobs.items).toEqual([]);
  });

  test('at the time-out calls are aborted, and the retried ones go elsewhere', async () => {
    const { target, client, jobs } = await start();
    const retried = client.call('job', [], RETRY);
    const plain = client.call('job').catch((error) => error);
    const aborted = (await jobs.take(2)).map(({ context }) => once(context.signal, 'abort'));
    const [[event]] = await Promise.all([once(client, 'close'), target.shutdown({ timeout: 50 })]);
    expect(event.code).toBe(name.includes('TCP') ? 1000 : 1001);
    await Promise.all(aborted);
    expect(await plain).toMatchObject(CLOSED);
    expect(await retried).toMatchObject({ server: 'next' });
  });

  test('a retried call whose handler breaks meanwhile goes elsewhere, ahead of its turn', async () => {
    const { target, jobs, join, faults } = await start();
    const { client } = await join();
    const calls = client.batch(() => [RETRY, RETRY, {}].map((it) => client.call('job', [], it)));
    const [broken, refused, plain] = await jobs.take(3);
    const done = target.shutdown({ spread: LONG });
    broken.reject(new Error('The database has closed'));
    refused.reject(new RpcError(7, 'No'));
    plain.reject(new Error('The database has closed'));
    expect(await Promise.allSettled(calls)).toMatchObject([
      { value: { server: 'next' } },
      { reason: { code: 7 } },
      { reason: { code: -32603 } },
    ]);
    expect(faults.items).toHaveLength(2);
    await done;
  });

  test('of the handlers that fail after the close, only those that are not retried are reported', async () => {
    const { target, client, jobs, faults } = await start();
    const calls = [RETRY, {}].map((options) => client.call('job', [], options).catch(() => {}));
    const [retried, plain] = await jobs.take(2);
    await target.shutdown({ timeout: 0 });
    retried.reject(new Error('retried'));
    plain.reject(new Error('plain'));
    expect(await faults.next()).toMatchObject({ message: 'plain' });
    await Promise.all(calls);
  });

  test("a running notification and the server's own call finish too", async () => {
    const { target, client, peer, jobs, join } = await start();
    const [notifier, idle] = [await join(), await join()];
    const answer = deferred();
    client.register('ask', () => answer.promise);
    const asked = peer.call('ask');
    notifier.client.notify('job');
    const job = await jobs.next();
    const done = target.shutdown(PATIENT);
    await once(idle.client, 'close');
    await turns(5);
    answer.resolve('yes');
    expect(await asked).toBe('yes');
    expect(await notifier.client.call('where', [], RETRY)).toBe('old');
    job.resolve();
    await done;
  });

  test('workers stay until their callers have gone, and then get no more calls', async () => {
    const { target, rpc, client, jobs, join } = await start();
    const pool = new WorkerPool(rpc, { protected: false });
    const [worker, idle] = [await join(), await join()];
    const last = deferred();
    worker.client.register('work', ([isLast]) => (isLast ? last.promise : 'worked'));
    await worker.client.joinPool();
    const call = client.call('job');
    const job = await jobs.next();
    const done = target.shutdown(PATIENT);
    await once(idle.client, 'close');
    const lastCall = pool.call('work', [true]);
    job.resolve(pool.call('work', [false]));
    expect((await Promise.all([call, once(pool, 'leave')]))[0]).toBe('worked');
    last.resolve('last');
    expect(await lastCall).toBe('last');
    await done;
  });

  test('a method that begins the shutdown is answered', async () => {
    const { target, rpc, client } = await start();
    let done = null;
    rpc.register('stop', async () => {
      done = target.shutdown(PATIENT);
      await turns(5);
      return 'stopping';
    });
    expect(await client.call('stop')).toBe('stopping');
    await done;
  });
});

test('a client that leaves in mid-call ends the wait, and sockets outside RPC do not wait at all', async () => {
  const { server, rpc, raw } = await startRpc({ path: '/rpc' });
  const started = deferred();
  rpc.register('hang', () => new Promise(() => started.resolve()));
  const [caller, other] = [await raw('/rpc'), await raw('/other')];
  caller.send(request('hang', [], 1));
  await started.promise;
  const done = server.shutdown(PATIENT);
  expect([...server.clients].map(({ readyState }) => readyState)).toEqual([1, 2]);
  expect((await closed(other.socket)).code).toBe(1001);
  caller.socket.terminate();
  await done;
});

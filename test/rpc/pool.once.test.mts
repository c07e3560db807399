import { once } from 'node:events';
import { RpcError, WorkerPool } from 'fleetws/rpc';
import { expect, test } from 'vitest';
import { range } from '../support/data.mts';
import { Inbox, turns } from '../support/events.mts';
import {
  CLOSED,
  deferred,
  FORBIDDEN,
  QUEUE_FULL,
  startRpc,
  TIMEOUT,
  thrownBy,
  UNSUPPORTED,
} from './harness.mts';

const LOST = { code: 'FLEETWS_ERR_RPC_WORKER_LOST' };

/** A worker answers `name` with its name. Each call of `job` waits in `jobs` to be settled. */
async function startPool(options = {}) {
  const started = await startRpc();
  const namespace = started.rpc.of('/workers');
  namespace.setAuth(({ token }) => token === 'right');
  const pool = new WorkerPool(namespace, options);
  const jobs = new Inbox();

  async function addWorker(
    name,
    poolOptions = {},
    clientOptions = { shouldReconnect: () => false },
  ) {
    const { client, peer } = await started.join('/workers', clientOptions);
    client.register('name', () => name);
    client.register('job', (params, { signal }) => {
      const job = { ...deferred(), name, params, signal, client };
      jobs.push(job);
      return job.promise;
    });
    await client.login({ token: 'right' });
    await client.joinPool(poolOptions);
    return { client, peer };
  }
  const names = (count) => Promise.all(range(count).map(() => pool.call('name')));
  return { ...started, namespace, pool, jobs, addWorker, names };
}

test('a worker must log in, and leaves the pool when it is logged out', async () => {
  const { pool, join, addWorker } = await startPool();
  const { client: stranger } = await join('/workers');
  await expect(stranger.joinPool()).rejects.toMatchObject(FORBIDDEN);
  const [a, b] = [await addWorker('a'), await addWorker('b')];
  await a.client.joinPool();
  expect([...pool.workers()].map(({ id }) => id)).toEqual([a.peer.id, b.peer.id]);
  await a.client.logout();
  b.peer.setAuthenticated(false);
  expect(pool.workers().size).toBe(0);
});

test('an open pool takes anyone', async () => {
  const { pool, join } = await startPool({ protected: false });
  const { client } = await join('/workers');
  await client.joinPool();
  expect(pool.workers().size).toBe(1);
  await client.logout();
  expect(pool.workers().size).toBe(0);
});

test('round robin takes turns, however busy a worker is', async () => {
  const { pool, addWorker, jobs } = await startPool();
  for (const name of 'abc') await addWorker(name);
  const slow = pool.call('job');
  let order = '';
  for (const _ of range(6)) order += await pool.call('name');
  expect(order).toBe('bcabca');
  (await jobs.next()).resolve();
  await slow;
});

test('least busy avoids a worker with calls in hand', async () => {
  const { pool, addWorker, jobs } = await startPool({ strategy: 'least-busy' });
  for (const name of 'abc') await addWorker(name);
  const slow = pool.call('job');
  let order = '';
  for (const _ of range(6)) order += await pool.call('name');
  expect(order).toBe('bcbcbc');
  (await jobs.next()).resolve();
  await slow;
});

test('without a worker, calls wait in a bounded queue until their deadline', async () => {
  const { pool, addWorker, names } = await startPool({ maxQueued: 2 });
  await expect(pool.call('job', [], { timeout: 1 })).rejects.toMatchObject(TIMEOUT);
  const waiting = names(2);
  await expect(pool.call('name')).rejects.toMatchObject(QUEUE_FULL);
  expect(pool.queued).toBe(2);
  await addWorker('a');
  expect([await waiting, pool.queued]).toEqual([['a', 'a'], 0]);
});

test('a worker gets no more than its concurrency, and hears of an abort', async () => {
  const { pool, addWorker, jobs } = await startPool();
  await addWorker('a', { concurrency: 1 });
  const controller = new AbortController();
  const first = pool.call('job', [1], { signal: controller.signal, safe: true });
  const second = pool.call('job', [2]);
  const { signal, resolve } = await jobs.next();
  expect(pool.queued).toBe(1);
  controller.abort('enough');
  await expect(first).rejects.toBe('enough');
  if (!signal.aborted) await once(signal, 'abort');
  expect(pool.queued).toBe(1);
  resolve();
  const job = await jobs.next();
  job.resolve('done');
  expect([signal.aborted, job.params, await second]).toEqual([true, [2], 'done']);
});

test('a slot that is not given back after a cancel is freed, and reported', async () => {
  const { pool, addWorker, faults } = await startPool({ cancelTimeout: 20 });
  await addWorker('a', { concurrency: 1 });
  await expect(pool.call('job', [], { timeout: 1 })).rejects.toMatchObject(TIMEOUT);
  expect(await pool.call('name')).toBe('a');
  expect(faults.items).toMatchObject([TIMEOUT]);
});

test('a worker that joins again still has its calls in hand', async () => {
  const { pool, addWorker, jobs } = await startPool();
  const { client } = await addWorker('a', { concurrency: 1 });
  const calls = [pool.call('job'), pool.call('name')];
  await client.logout();
  await client.login({ token: 'right' });
  await client.joinPool({ concurrency: 1 });
  expect(pool.queued).toBe(1);
  (await jobs.next()).resolve('done');
  expect(await Promise.all(calls)).toEqual(['done', 'a']);
});

test('a safe call that was given up is not sent again when its worker is lost', async () => {
  const { pool, addWorker } = await startPool();
  const { client } = await addWorker('a');
  await expect(pool.call('job', [], { timeout: 1, safe: true })).rejects.toMatchObject(TIMEOUT);
  await Promise.all([once(pool, 'leave'), client.close()]);
  await turns();
  expect(pool.queued).toBe(0);
});

test("a lost worker's calls fail at once, unless they are safe", async () => {
  const { pool, addWorker, jobs } = await startPool();
  const { peer } = await addWorker('a');
  const unsafe = pool.call('job', ['unsafe'], { timeout: 0 });
  const safe = pool.call('job', ['safe'], { safe: true });
  await jobs.take(2);
  await addWorker('b');
  peer.socket.terminate();
  await expect(unsafe).rejects.toMatchObject({ ...LOST, cause: CLOSED });
  const again = await jobs.next();
  again.resolve('done');
  expect([again.name, again.params, await safe, jobs.items]).toEqual(['b', ['safe'], 'done', []]);
});

test('a call that kills its workers stops after maxRetries, and an error is not retried', async () => {
  const { pool, addWorker, jobs } = await startPool({ maxRetries: 1 });
  for (const name of 'abc') await addWorker(name);
  const failing = pool.call('job', [], { safe: true });
  (await jobs.next()).reject(new RpcError(7, 'No'));
  await expect(failing).rejects.toMatchObject({ code: 7 });

  const deadly = pool.call('job', [], { safe: true });
  for (const _ of range(2)) (await jobs.next()).client.close();
  await expect(deadly).rejects.toMatchObject(LOST);
  expect([pool.workers().size, jobs.items]).toEqual([1, []]);
});

test('a worker joins again after a reconnect', async () => {
  const { pool, addWorker } = await startPool();
  const { peer } = await addWorker('a', {}, {});
  peer.socket.terminate();
  await once(pool, 'leave');
  expect(await pool.call('name')).toBe('a');
});

test('closing fails the queue and lets running calls finish', async () => {
  const { namespace, pool, addWorker, jobs } = await startPool();
  expect(thrownBy(() => new WorkerPool(namespace)).code).toBe('FLEETWS_ERR_RPC_DUPLICATE');
  await addWorker('a', { concurrency: 1 });
  const [running, queued] = [pool.call('job'), pool.call('job')];
  pool.close();
  await expect(queued).rejects.toMatchObject(CLOSED);
  await expect(pool.call('job')).rejects.toMatchObject(CLOSED);
  (await jobs.next()).resolve('done');
  expect(await running).toBe('done');

  const orphan = new WorkerPool(namespace).call('job');
  namespace.close();
  await expect(orphan).rejects.toMatchObject(CLOSED);
});

test('a dialect without logins or pools says so when they are set up', async () => {
  const [typed, textNet] = [
    await startRpc({ dialect: 'typed' }),
    await startRpc({ dialect: 'text-net' }),
  ];
  expect(thrownBy(() => new WorkerPool(typed.rpc))).toMatchObject(UNSUPPORTED);
  for (const { rpc } of [typed, textNet]) {
    expect(thrownBy(() => rpc.setAuth(() => true))).toMatchObject(UNSUPPORTED);
  }
});

test('notifications go to one worker each, in turn', async () => {
  const { pool, addWorker } = await startPool();
  const heard = new Inbox();
  for (const name of ['a', 'b']) {
    const { client } = await addWorker(name, { concurrency: 1 });
    client.listen('note', ([index]) => heard.push(`${name}${index}`));
  }
  expect(range(4).map((index) => pool.notify('note', [index]))).toEqual([true, true, true, true]);
  expect((await heard.take(4)).sort()).toEqual(['a0', 'a2', 'b1', 'b3']);
});

test('a notification waits its turn as it was when passed, within maxQueued', async () => {
  const { pool, addWorker, jobs } = await startPool({ maxQueued: 2 });
  const call = pool.call('job', ['call']);
  const params = ['note'];
  expect([pool.notify('job', params), pool.notify('job', params)]).toEqual([true, false]);
  params[0] = 'changed';
  await addWorker('a', { concurrency: 1 });
  const first = await jobs.next();
  expect([first.params, pool.queued]).toEqual([['call'], 1]);
  first.resolve();
  await call;
  expect((await jobs.next()).params).toEqual(['note']);
  expect(await pool.call('name')).toBe('a');

  expect(thrownBy(() => pool.notify('job', 'text'))).toMatchObject(UNSUPPORTED);
  pool.close();
  expect(pool.notify('job', [])).toBe(false);
});

import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import { Server } from 'fleetws';
import { clusterAdapter } from 'fleetws/cluster';
import { redisAdapter } from 'fleetws/redis';
import { expect, test } from 'vitest';
import { requireRedis, startRedis } from '../adapters/redis-server.mts';
import { collectMessages, nextEvent, turns } from '../support/events.mts';
import { closeAfterTest, connect, HOST, listen, startServer } from '../support/servers.mts';

const CLOSED = { code: 'FLEETWS_ERR_CLOSED' };
const IN_USE = { code: 'EADDRINUSE' };

const create = (options) => closeAfterTest(new Server(options));
const urlOf = (server) => `ws://${HOST}:${server.address().port}`;

function watch(promise) {
  const state = { isSettled: false, promise };
  promise.finally(() => Object.assign(state, { isSettled: true })).catch(() => {});
  return state;
}

test('a server is ready once it listens, and stays so', async () => {
  const server = create({ port: 0, host: HOST });
  expect(server.address()).toBe(null);
  await Promise.all([server.ready(), server.ready()]);
  await connect(urlOf(server));
  await server.ready();
});

test('without a port, only the adapter counts', async () => {
  await create({ noServer: true }).ready();
  await create({ noServer: true, adapter: clusterAdapter({ name: randomUUID() }) }).ready();
  const methods = ['open', 'publish', 'subscribe', 'unsubscribe', 'close'];
  const adapter = Object.fromEntries(methods.map((name) => [name, () => {}]));
  await expect(create({ noServer: true, adapter }).ready()).resolves.toBeUndefined();
});

test("it waits for the application's HTTP server, which may fail and try again", async () => {
  const { port: taken } = await startServer();
  const host = http.createServer();
  const server = create({ server: host });
  const first = watch(server.ready());
  await turns(3);
  expect(first.isSettled).toBe(false);
  host.listen(taken, HOST);
  await expect(first.promise).rejects.toMatchObject(IN_USE);

  await Promise.all([server.ready(), listen(host)]);
  await create({ server: host, path: '/late' }).ready();
});

test('a failure to listen rejects, then and later, and needs no error listener', async () => {
  const { port } = await startServer();
  const server = create({ port, host: HOST });
  await expect(server.ready()).rejects.toMatchObject(IN_USE);
  await expect(server.ready()).rejects.toMatchObject(IN_USE);

  const watched = create({ port, host: HOST });
  const [[error]] = await Promise.all([
    nextEvent(watched, 'error'),
    watched.ready().catch(() => {}),
  ]);
  expect(error).toMatchObject(IN_USE);
});

test('closing rejects, then and later', async () => {
  const server = create({ server: http.createServer() });
  const waiting = server.ready();
  server.close();
  await expect(waiting).rejects.toMatchObject(CLOSED);
  await expect(server.ready()).rejects.toMatchObject(CLOSED);

  const brief = new Server(0, { host: HOST }, () => brief.close());
  await once(brief, 'close');
  await expect(brief.ready()).rejects.toMatchObject(CLOSED);
});

test('it waits through failed attempts until Redis is there, and then misses no broadcast', async (context) => {
  requireRedis(context);
  const redis = await startRedis();
  await redis.kill();
  const [first, second, abandoned] = [0, 1, 2].map(() =>
    create({ port: 0, host: HOST, adapter: redisAdapter({ url: redis.url }) }).on(
      'adapterError',
      () => {},
    ),
  );
  const waits = [first, second, abandoned].map((server) => watch(server.ready()));
  await Promise.all([once(first, 'adapterError'), once(second, 'listening')]);
  const messages = collectMessages(await connect(urlOf(second)));
  expect(waits.map(({ isSettled }) => isSettled)).toEqual([false, false, false]);
  await abandoned.shutdown();
  await expect(waits[2].promise).rejects.toMatchObject(CLOSED);

  await redis.start();
  await Promise.all([waits[0].promise, waits[1].promise]);
  first.broadcast('first words');
  expect(await messages.next()).toBe('first words');
});

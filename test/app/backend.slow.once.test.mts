// The server and the worker of docs/how-to/topics-in-an-app.md, each in its own process, with its
// clients.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { text as readAll } from 'node:stream/consumers';
import { setFlagsFromString } from 'node:v8';
import { PGlite } from '@electric-sql/pglite';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { freePort, requireRedis, startRedis } from '../adapters/redis-server.mts';
import { startProxy } from '../client/proxy.mts';
import { collect, deferred, dialRpc, never, request } from '../rpc/harness.mts';
import { requirePython, startPython } from '../support/python.mts';
import { HOST } from '../support/servers.mts';
import { FILES, HERE, writeProject } from './project.mts';

const SECRET = 'the secret of these tests';
const RETRY = { retry: true };
const room = 'lobby';
let db = null;

beforeAll(async () => {
  // Optimizing all of PostgreSQL takes longer than these tests do.
  setFlagsFromString('--liftoff-only');
  db = await PGlite.create();
  await db.exec(FILES['schema.sql']);
});
afterAll(() => db.close());

const eventually = (read) => expect.poll(read, { interval: 10, timeout: 10_000 });
const textsOf = (rows) => rows.map(({ text }) => text);
const stored = async () => (await db.query('SELECT text, pending FROM messages ORDER BY id')).rows;
const range = (from, to) => Array.from({ length: to - from + 1 }, (_, at) => `${from + at}`);
const seed = (count) =>
  db.query(
    `INSERT INTO messages (room, author, text, position, pending)
     SELECT 'lobby', 'ada', n, NULL, false FROM generate_series(1, $1::int) AS n`,
    [count],
  );

async function startApp(context) {
  requireRedis(context);
  await db.exec('TRUNCATE messages RESTART IDENTITY');
  const redis = await startRedis();
  const port = await freePort();
  const cwd = writeProject(
    { ...FILES, 'app.js': readFileSync(join(HERE, 'app.js'), 'utf8') },
    port,
  );
  const env = { ...process.env, REDIS_URL: redis.url, BACKEND_SECRET: SECRET };
  const { openRoom } = await import(join(cwd, 'room.js'));
  const holds = [];
  let server = null;

  function run(file) {
    const child = fork(file, { cwd, env, execArgv: [], silent: true });
    onTestFinished(() => void child.kill('SIGKILL'));
    child.on('message', async ({ id, sql, values }) => {
      const index = holds.findIndex(({ pattern }) => pattern.test(sql));
      const [hold] = index < 0 ? [] : holds.splice(index, 1);
      if (hold?.when === 'before') await hold.pause();
      const answer = await db.query(sql, values).then(
        (result) => ({ result }),
        ({ message }) => ({ error: message }),
      );
      if (hold?.when === 'after') await hold.pause();
      child.send({ id, ...answer }, () => {});
    });
    return child;
  }

  const post = (headers, params) =>
    fetch(`http://${HOST}:${port}`, {
      method: 'POST',
      headers,
      body: JSON.stringify(request('announce', params, 1)),
    });

  async function start() {
    server = run('server.js');
    server.stderr.pipe(process.stderr);
    await vi.waitFor(() => post({}), { interval: 20, timeout: 10_000 });
  }

  const dial = (user, { url = `ws://${HOST}:${port}`, headers } = {}) =>
    dialRpc(url, { headers: { 'x-user': user, ...headers } });

  await start();
  return {
    cwd,
    port,
    redis,
    post,
    dial,
    start,
    crash: () => Promise.all([once(server, 'exit'), server.kill('SIGKILL')]),
    /** Stops the next query that matches, `'before'` or `'after'` it has run, until `release`. */
    hold(when, pattern) {
      const [reached, released] = [deferred(), deferred()];
      const pause = () => {
        reached.resolve();
        return released.promise;
      };
      holds.push({ when, pattern, pause });
      return { reached: reached.promise, release: released.resolve };
    },
    async runWorker() {
      const child = run('worker.js');
      const [[code], errors] = await Promise.all([once(child, 'exit'), readAll(child.stderr)]);
      expect({ code, errors }).toEqual({ code: 0, errors: '' });
    },
    /** `shown` is what the page's client has rendered, and `heard` all that the topic has sent. */
    async open(user, options) {
      const client = dial(user, options);
      const member = { client, say: (text) => client.call('say', { room, text }, RETRY) };
      const opened = await openRoom(client, room, (rows) => {
        member.shown = textsOf(rows);
      });
      return Object.assign(member, opened, { heard: collect(opened.topic, 'message') });
    },
    /** The texts in the topic's history. */
    async kept() {
      const client = dial('reader');
      const topic = client.join('room', room, { last: 1000 });
      const heard = collect(topic, 'message');
      await topic.ready;
      client.close();
      return textsOf(heard.items);
    },
  };
}

test('the page has no block that these tests leave out', () => {
  expect(Object.keys(FILES).join(' ')).toBe(
    'schema.sql messages.js server.js room.js worker.js backend.js announce.py useTopic.ts',
  );
});

test('a call that is retried after a crash is stored and published once', async (context) => {
  const app = await startApp(context);
  const [ada, bob] = [await app.open('ada'), await app.open('bob')];
  for (const [when, pattern, text] of [
    ['after', /INSERT/, 'written'],
    ['before', /pending = false/, 'published'],
  ]) {
    const { reached } = app.hold(when, pattern);
    const calls = [ada.say(text), ada.say(`after ${text}`)];
    await reached;
    await app.crash();
    await app.start();
    await Promise.all(calls);
  }
  const texts = ['written', 'after written', 'published', 'after published'];
  expect(await stored()).toEqual(texts.map((text) => ({ text, pending: false })));
  expect(textsOf(await bob.heard.take(4))).toEqual(texts);
  expect(await app.kept()).toEqual(texts);
});

test('calls wait for `authorize` after a reconnect, and for each other', async (context) => {
  const app = await startApp(context);
  const proxy = await startProxy(app.port);
  const ada = await app.open('ada', proxy);
  // This method is not ordered, so its refusal shows that the server has read the earlier calls.
  const untilRead = () =>
    expect(ada.client.call('announce', {}, RETRY)).rejects.toMatchObject({ code: 403 });
  const [authorizing, writing] = [app.hold('before', /AS may/), app.hold('before', /INSERT/)];

  proxy.cut();
  const calls = Promise.all([ada.say('first'), ada.say('second')]);
  await Promise.all([authorizing.reached, untilRead()]);
  authorizing.release();
  await Promise.race([writing.reached, calls]);
  await untilRead();
  writing.release();
  expect(await calls).toEqual([1, 2]);
});

test('the worker finishes what a crash has left, and repeats nothing', async (context) => {
  const app = await startApp(context);
  const bob = await app.open('bob');
  const id = await bob.say('regretted');
  for (const [when, pattern, method, params] of [
    ['before', /pending = false/, 'say', { text: 'published' }],
    ['after', /INSERT/, 'say', { text: 'written' }],
    ['after', /text = NULL/, 'delete', { id }],
  ]) {
    const { client } = await app.open('bob');
    const { reached } = app.hold(when, pattern);
    client.call(method, { room, ...params }).catch(never);
    await reached;
    client.close();
  }
  await app.crash();
  await app.start();
  expect(await app.kept()).toEqual(['regretted', 'published']);

  await app.runWorker();
  expect(await app.kept()).toEqual(['published', null, 'written']);
  await eventually(() => bob.shown).toEqual(['published', 'written']);
  expect((await stored()).map(({ pending }) => pending)).toEqual([false, false, false]);
});

test('only members read and write, and only the author deletes', async (context) => {
  const app = await startApp(context);
  const [ada, bob, eve] = [await app.open('ada'), await app.open('bob'), app.dial('eve')];
  const id = await ada.say('regretted');
  await ada.say('kept');
  for (const method of ['say', 'older', 'delete']) {
    await expect(eve.call(method, { room, id, text: 'x' })).rejects.toMatchObject({ code: 403 });
  }
  await expect(bob.client.call('delete', { room, id })).rejects.toMatchObject({ code: 404 });

  await ada.client.call('delete', { room, id });
  await ada.client.call('delete', { room, id });
  await eventually(() => bob.shown).toEqual(['kept']);
  expect(textsOf(await stored())).toEqual([null, 'kept']);
  expect(await app.kept()).toEqual(['kept', null]);
  expect((await app.open('cy')).shown).toEqual(['kept']);
});

test('pages meet the topic without a seam, a duplicate or a deleted message', async (context) => {
  const app = await startApp(context);
  await seed(110);
  const ada = await app.open('ada');
  const id = await ada.say('regretted');
  const [asked, read] = [app.hold('before', /LIMIT/), app.hold('after', /LIMIT/)];

  const openingBob = app.open('bob');
  await asked.reached;
  const openingCy = app.open('cy');
  await read.reached;
  // Bob gets this from both sides, and Cy only from the topic. Cy's page has the deleted message.
  await ada.say('111');
  await ada.client.call('delete', { room, id });
  asked.release();
  read.release();

  for (const member of await Promise.all([openingBob, openingCy])) {
    await eventually(() => member.shown).toEqual(range(62, 111));
    await member.loadOlder();
    expect(member.shown).toEqual(range(12, 111));
    for (let page = 0; page < 3; page++) await member.loadOlder();
    expect(member.shown).toEqual(range(1, 111));
  }
});

test('a gap reloads from the database, and drops a page from before it', async (context) => {
  const app = await startApp(context);
  await seed(60);
  const proxy = await startProxy(app.port);
  const [ada, bob] = [await app.open('ada'), await app.open('bob', proxy)];
  const id = await ada.say('regretted');
  await eventually(() => bob.shown.at(-1)).toBe('regretted');

  proxy.silence();
  const stale = bob.loadOlder();
  await ada.client.call('delete', { room, id });
  await ada.say('61');
  await app.redis.call('FLUSHALL');
  await ada.say('62');
  await eventually(() => ada.shown).toEqual(range(13, 62));
  const gap = once(bob.topic, 'gap');
  const page = app.hold('after', /LIMIT/);
  proxy.cut();
  await Promise.all([gap, page.reached]);
  page.release();
  await stale;
  await eventually(() => bob.shown).toEqual(range(13, 62));

  await ada.say('63');
  await bob.loadOlder();
  await eventually(() => bob.shown).toEqual(range(1, 63));
});

test('Python announces once for each key, and nobody else can', async (context) => {
  requirePython(context, 'import urllib.request');
  const app = await startApp(context);
  const ada = await app.open('ada');
  const params = { key: 'other', room, text: 'refused' };

  for (const headers of [{}, { 'x-secret': '' }, { 'x-secret': `${SECRET}!` }]) {
    expect((await app.post(headers, params)).status).toBe(401);
    const asUser = await app.post({ ...headers, 'x-user': 'ada' }, params);
    expect(await asUser.json()).toMatchObject({ error: { code: 403 } });
  }
  for (const client of [ada.client, app.dial('ada', { headers: { 'x-secret': SECRET } })]) {
    await expect(client.call('announce', params)).rejects.toMatchObject({ code: 403 });
  }

  const lines = startPython(
    '-c',
    `import os, runpy, sys
os.environ.update(BACKEND_SECRET=sys.argv[2], no_proxy="*")
announce = runpy.run_path(sys.argv[1])["announce"]
print(announce("order-17", "lobby", "again"))
os.environ["BACKEND_SECRET"] = "wrong"
try: announce("other", "lobby", "refused")
except OSError as error: print(error.code)`,
    join(app.cwd, 'announce.py'),
    SECRET,
  );
  expect(await lines.take(2)).toEqual(['1', '401']);
  const text = 'Order 17 has shipped';
  expect(await ada.heard.next()).toEqual({ id: 1, author: 'system', text });
  expect(await stored()).toEqual([{ text, pending: false }]);
  expect(await app.kept()).toEqual([text]);
});

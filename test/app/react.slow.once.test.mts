// The hook of docs/how-to/topics-in-an-app.md, in a Vite project, under StrictMode, in Chromium.
import { execFile } from 'node:child_process';
import { cpSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { usePages } from '../examples/launch.mts';
import { collect, deferred, startRpc } from '../rpc/harness.mts';
import { PROJECT_ROOT } from '../support/child.mts';
import { requireChromium } from '../support/chromium.mts';
import { FILES, HERE, writeProject } from './project.mts';

const TSC = join(PROJECT_ROOT, 'node_modules/typescript/bin/tsc');
const VITE = join(HERE, 'node_modules/vite/bin/vite.js');

// biome-ignore lint/correctness/useHookAtTopLevel: it is no hook of React
const openPage = usePages();
const eventually = (read) => expect.poll(read, { interval: 10, timeout: 10_000 });

function writeReactProject(port) {
  const directory = writeProject({ 'src/useTopic.ts': FILES['useTopic.ts'] }, port);
  cpSync(join(HERE, 'react'), directory, { recursive: true });
  return directory;
}

async function node(cwd, ...args) {
  // Only React's development build runs effects twice.
  const env = { ...process.env, NODE_ENV: 'development' };
  const run = promisify(execFile)(process.execPath, args, { cwd, env, timeout: 25_000 });
  return (await run.catch((error) => expect.fail(`${error.stdout}${error.message}`))).stdout;
}

test('the hook type-checks with the settings of a new Vite project', async () => {
  expect(await node(writeReactProject(8080), TSC)).toBe('');
});

test('each component gets its messages once, and leaves nothing behind', async (context) => {
  requireChromium(context);
  async function onRequest({ url }, response) {
    const isScript = /^\/assets\/[\w-]+\.js$/.test(url);
    response.setHeader('Content-Type', isScript ? 'text/javascript' : 'text/html');
    response.end(await readFile(join(directory, 'dist', isScript ? url : 'index.html')));
  }
  const { rpc, server, url } = await startRpc({}, { onRequest });
  const peers = collect(rpc, 'connection');
  let admission = true;
  const rooms = rpc.topic('room', { authorize: () => admission, history: { size: 5 } });
  const publish = (id, texts) =>
    Promise.all(texts.split(' ').map((text) => rooms.publish(id, { text })));
  await publish('a', 'a1 a2 a3');
  await publish('b', 'b1 b2');

  const directory = writeReactProject(server.address().port);
  await node(directory, VITE, 'build', '--mode', 'development');
  const { page, problems } = await openPage(context, url.replace('ws', 'http'));
  page.on('console', (message) => message.type() === 'error' && problems.push(message.text()));
  const show = (...list) => page.evaluate((rooms) => window.show(rooms), list);
  const shown = () => eventually(() => page.locator('p').allTextContents());
  let peer = await peers.next();
  const joined = () => eventually(() => ['a', 'b'].filter((id) => rooms.has(id, peer)));

  async function publishDuringOutage(id, texts) {
    const back = deferred();
    admission = back.promise;
    peer.socket.terminate();
    peer = await peers.next();
    await publish(id, texts);
    back.resolve(true);
  }

  const short = { name: 'short', id: 'a', last: 1 };
  const long = { name: 'long', id: 'a', last: 3 };
  await show(short, long);
  await shown().toEqual(['a3', 'a1 a2 a3']);
  const effects = await page.evaluate(() => window.effects);
  for (const name of ['short', 'long']) {
    const own = effects.filter((effect) => effect.endsWith(name));
    expect(own).toEqual([`mount ${name}`, `unmount ${name}`, `mount ${name}`]);
  }

  await publishDuringOutage('a', 'a4');
  await shown().toEqual(['a3 a4', 'a1 a2 a3 a4']);

  await show(short);
  await shown().toEqual(['a3 a4']);
  await publish('a', 'a5');
  await shown().toEqual(['a3 a4 a5']);

  // A component that comes later has its own `last`, and the other is not sent those again.
  await show(short, long);
  await shown().toEqual(['a3 a4 a5', 'a3 a4 a5']);

  await show({ ...short, id: 'b' });
  await joined().toEqual(['b']);
  await publish('a', 'a6');
  await shown().toEqual(['b2']);

  // More than the history keeps.
  await publishDuringOutage('b', 'b3 b4 b5 b6 b7 b8');
  await shown().toEqual(['']);
  await publish('b', 'b9');
  await shown().toEqual(['b9']);

  await show();
  await joined().toEqual([]);
  expect(peer.socket.readyState).toBe(peer.socket.OPEN);
  expect(problems).toEqual([]);
}, 60_000);

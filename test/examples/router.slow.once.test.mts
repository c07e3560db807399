import { once } from 'node:events';
import { connect } from 'node:net';
import { diagnose } from 'fleetws';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { startRouter, workerOf } from '../../examples/game/router.mjs';
import { collectMessages, nextEvent, turns } from '../support/events.mts';
import { WINDOWS } from '../support/platform.mts';
import { dial, HOST } from '../support/servers.mts';

const [A, B] = [0, 1].map((index) =>
  [...'abcdefgh'].map((name) => `/?match=${name}`).find((url) => workerOf(url, 2) === index),
);

let router = null;
let stop = null;

beforeAll(async () => {
  const worker = new URL('routed-worker.mjs', import.meta.url);
  ({ router, stop } = await startRouter(worker, { count: 2, timeout: 1000 }));
  await once(router.listen(0, HOST), 'listening');
});
afterAll(() => stop());

const get = (url, headers = '') => `GET ${url} HTTP/1.1\r\nHost: game\r\n${headers}\r\n`;
const upgrade = (url) =>
  get(
    url,
    'Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n' +
      'Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n',
  );
const frame = (text) => `\x81${String.fromCharCode(0x80 + text.length)}\0\0\0\0${text}`;

async function join(url, options = {}) {
  const client = dial(`ws://${HOST}:${router.address().port}${url}`, options);
  const messages = collectMessages(client);
  await once(client, 'open');
  return { client, messages, ...JSON.parse(await messages.next()) };
}

/** A TCP connection. `write` resolves when the router has had time to read. */
async function open() {
  const socket = connect({ host: HOST, port: router.address().port, noDelay: true });
  onTestFinished(() => void socket.destroy());
  let received = '';
  socket.on('error', () => {}).setEncoding('latin1');
  socket.on('data', (text) => {
    received += text;
  });
  const ended = nextEvent(socket, 'close').then(() => received);
  await Promise.all([once(socket, 'connect'), once(router, 'connection')]);
  return {
    socket,
    ended,
    async write(text) {
      socket.write(text, 'latin1');
      await turns(3);
    },
    async until(text) {
      while (!received.includes(text)) await once(socket, 'data');
      return received;
    },
  };
}

/** Stops the process of a match, so that connections have to wait for it. */
async function freeze(url) {
  const { pid } = await join(url);
  process.kill(pid, 'SIGSTOP');
  return pid;
}

test('a match has one process, where the addon carries its connections', async () => {
  const [first, second, other] = [await join(A), await join(`${A}&more`), await join(B)];
  expect(second.pid).toBe(first.pid);
  expect(other.pid).not.toBe(first.pid);
  expect(second.nativeConnections).toBe(diagnose().transport === 'stream' ? 0 : 2);
});

test('the worker checks origins and logins, and knows the address', async () => {
  await expect(join(A, { origin: 'https://other.example' })).rejects.toThrow('403');
  await expect(join(A, { headers: { cookie: 'banned' } })).rejects.toThrow('401');
  const options = { origin: 'https://game.example' };
  expect(await join(A, options)).toMatchObject({ user: 'Ada', address: HOST });
  const headers = { 'X-Forwarded-For': '192.0.2.7' };
  expect((await join(A, { headers })).address).toBe('192.0.2.7');
});

test('a head may come byte by byte, and have messages behind it', async () => {
  const peer = await open();
  for (const byte of upgrade(A).slice(0, -1)) await peer.write(byte);
  await peer.write(`\n${frame('one')}${frame('two')}`);
  expect(await peer.until('got two')).toContain('got one');
});

// Windows cannot stop a process with a signal.
test.skipIf(WINDOWS)('nothing is lost that comes while a worker is busy', async () => {
  const pid = await freeze(A);
  const peers = [await open(), await open(), await open()];
  for (const text of [upgrade(A), frame('one'), frame('two')]) {
    for (const peer of peers) await peer.write(text);
  }
  peers.pop().socket.resetAndDestroy();
  process.kill(pid, 'SIGCONT');
  for (const peer of peers) {
    await peer.write(frame('three'));
    expect(await peer.until('got three')).toMatch(/got one.*got two/s);
  }
});

test('a head that is too large, or no HTTP, is refused', async () => {
  const [large, junk] = [await open(), await open()];
  await large.write('x'.repeat(16 * 1024));
  await junk.write('junk\r\n\r\n');
  expect(await large.ended).toContain(' 431 ');
  expect(await junk.ended).toContain(' 400 ');
});

test('a reset harms nobody, and only WebSockets outlast the timeout', async () => {
  const { client, messages } = await join(A);
  for (const text of ['GET /', upgrade(A)]) {
    const peer = await open();
    await peer.write(text);
    peer.socket.resetAndDestroy();
  }
  const [silent, unfinished, blank] = [await open(), await open(), await open()];
  await unfinished.write('GET /');
  // The router takes this for a head, and the worker still waits for one.
  await blank.write('\r\n\r\n');
  await Promise.all([silent.ended, unfinished.ended, blank.ended]);
  client.send('this');
  expect(await messages.next()).toBe('got this');
});

test("a plain request does not lead to an upgrade on another match's worker", async () => {
  const [plain, pipelined] = [await open(), await open()];
  await plain.write(get(A, 'Connection: keep-alive\r\n'));
  expect(await plain.ended).toMatch(/200 OK.*Connection: close/s);
  await pipelined.write(get(A) + upgrade(B));
  expect(await pipelined.ended).not.toContain(' 101 ');

  const { pid } = await join(A);
  const same = await open();
  await same.write(get(A) + upgrade(A));
  await same.ended;
  expect((await join(A)).pid).toBe(pid);

  // Node answers this itself, and keeps the connection.
  const kept = await open();
  await kept.write(get(A, 'Expect: nothing\r\n'));
  await kept.until(' 417 ');
  await kept.write(upgrade(B));
  expect(await kept.ended).toContain(' 421 ');
});

test.skipIf(WINDOWS)('a worker that dies is replaced, and leaves nobody waiting', async () => {
  const other = await join(B);
  const pid = await freeze(A);
  const peers = [await open(), await open()];
  for (const peer of peers) await peer.write(upgrade(A));
  process.kill(pid, 'SIGKILL');
  await peers[0].ended;
  await expect(join(A)).rejects.toThrow(/503|hang up|ECONNRESET/);
  await peers[1].ended;
  expect((await vi.waitFor(() => join(A), 10_000)).pid).not.toBe(pid);
  other.client.send('this');
  expect(await other.messages.next()).toBe('got this');
});

import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeEach, describe, expect, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { runScript } from '../support/child.mts';
import { runCrowd } from './crowd.mts';
import { probe, requireTool, unavailable, working } from './probe.mts';

const SEND = 26;
const RECV = 27;

describe.runIf(process.platform === 'linux')('when the kernel fails', () => {
  let directory = '';
  let hasRing = false;

  beforeEach((context) => {
    requireTool(context, 'c++');
    if (directory) return;
    directory = mkdtempSync(join(tmpdir(), 'fleetws-'));
    const source = join(import.meta.dirname, 'kernel-faults.cc');
    execFileSync('c++', ['-shared', '-fPIC', '-o', join(directory, 'faults.so'), source]);
    hasRing = probe().transport === 'uring';
  });
  afterAll(() => directory && rmSync(directory, { recursive: true }));

  const envFor = (KERNEL_FAULT, FLEETWS_IO) => ({
    LD_PRELOAD: join(directory, 'faults.so'),
    KERNEL_FAULT,
    FLEETWS_IO,
  });

  function probeFailing(call, code, nth, path) {
    const env = envFor(`${call} ${constants.errno[code]} ${nth}`, path);
    return probe({ env, stderr: `${call} failed\n` });
  }

  test.each([
    ['send', 'ENOBUFS'],
    ['send', 'ENOMEM'],
    ['sendmsg', 'ENOBUFS'],
    ['recv', 'ENOMEM'],
  ])('one %s with %s, nothing is lost', (call, code) => {
    expect(probeFailing(call, code, 1, 'epoll')).toEqual(working('native', 'epoll'));
  });

  // Until the addon has borrowed the session, the writes are Node's, which do not fail.
  test.each([10, 200_000])(
    'one send of %i bytes over TLS with ENOBUFS, nothing is lost',
    async (size) => {
      const script = `
      import { randomBytes } from 'node:crypto';
      import { once } from 'node:events';
      import { Server, WebSocket } from 'fleetws';
      const tls = ${JSON.stringify(certificate())};
      const server = new Server(0, { host: '127.0.0.1', tls });
      await once(server, 'listening');
      const client = new WebSocket('wss://127.0.0.1:' + server.address().port, { ca: tls.cert });
      const [[socket]] = await Promise.all([once(server, 'connection'), once(client, 'open')]);
      while (server.stats().nativeConnections === 0) await new Promise(setImmediate);
      for (const message of [randomBytes(${size}), randomBytes(${size})]) {
        socket.send(message);
        console.log(message.equals((await once(client, 'message'))[0]), server.stats().nativeConnections);
      }
      await server.shutdown();`;
      const env = envFor(`send ${constants.errno.ENOBUFS} 1`, 'epoll');
      expect(await runScript(script, { env: { ...env, FLEETWS_ENGINE: undefined } })).toMatchObject(
        {
          code: 0,
          stdout: 'true 1\ntrue 1\n',
          stderr: 'send failed\n',
        },
      );
    },
  );

  // The first two calls are the check at start-up.
  test.for([
    ['EAGAIN', 1, 'uring'],
    ['EAGAIN', 3, 'uring'],
    ['EBUSY', 3, 'uring'],
    ['EPERM', 3, 'epoll'],
  ])('io_uring_enter with %s at call %i, the transport is %s', ([code, nth, path], context) => {
    context.skip(!hasRing, 'this kernel refuses io_uring');
    expect(probeFailing('io_uring_enter', code, nth)).toEqual(working('native', path));
  });

  test.for([SEND, RECV])('every operation but %i, the ring is not used', (opcode, context) => {
    context.skip(!hasRing, 'this kernel refuses io_uring');
    expect(probe({ env: envFor(`only ${opcode} 0`) })).toEqual(working('native', 'epoll'));
    expect(probe({ env: envFor(`only ${opcode} 0`, 'uring') })).toEqual(
      unavailable('FLEETWS_IO=uring cannot be used: io_uring failed with EACCES'),
    );
  });

  test.each([1, 2])('to start I/O thread %i, the work is still done', async (nth) => {
    const found = await runCrowd(
      `const { server, sockets, clients } = await start({ ioThreads: 2 });
      for (const socket of sockets) socket.on('message', (data) => socket.send(data));
      for (let round = 0; round < 3; round++) {
        for (const client of clients) client.send('echo');
        await all(clients, 'message');
      }
      finish([server.stats().ioThreads, diagnose().unavailable.find(({ name }) => /threads/.test(name))]);`,
      envFor(`pthread_create ${constants.errno.EAGAIN} ${nth}`),
      'pthread_create failed\n',
    );
    const reason = 'starting one failed with EAGAIN';
    expect(found).toEqual([nth - 1, { name: 'more I/O threads', reason }]);
  });

  /** Runs `body` with a thread that stops for so long, before its `nth` send or recv. */
  const withSlow = (call, milliseconds, nth, body) =>
    runCrowd(body, envFor(`slow-${call} ${milliseconds} ${nth}`, 'epoll'), `slow-${call}\n`);

  test.each(['send', 'recv'])(
    'to run a thread in a %s, no peer is taken for dead',
    async (call) => {
      const body = `
      const { server, sockets, clients } = await start({ ioThreads: 1, heartbeat: false });
      // This one shares the thread, and has no socket that the event loop would have to wait for.
      const watched = await start({ ioThreads: 1, heartbeat: { interval: 200, timeout: 200 } }, 1);
      watched.sockets[0].on('close', () => finish('closed'));
      if (${call === 'send'}) server.broadcast('large batch');
      else for (const client of clients) client.send('large round');
      await all(${call === 'send' ? 'clients' : 'sockets'}, 'message');
      finish(watched.server.stats().heartbeatTimeouts);`;
      expect(await withSlow(call, 1000, 1, body)).toBe(0);
    },
  );

  test('to run a thread, what piles up meanwhile is within the rate limit', async () => {
    const body = `
      const { sockets, clients } = await start({ ioThreads: 1, rateLimit: { messages: 100, burst: 10 } });
      for (const client of clients) client.send('large round');
      let heard = 0;
      sockets.at(-1).on('message', () => ++heard === 50 && finish('open'));
      clients.at(-1).on('close', finish);
      setInterval(() => clients.at(-1).send('steady'), 20);`;
    expect(await withSlow('recv', 600, 1, body)).toBe('open');
  });

  test('to run a thread, the callback of a send still comes before its answer', async () => {
    const body = `
      const { sockets, clients } = await start({ ioThreads: 1 });
      const order = [];
      clients[0].on('message', () => heldUp().then(() => clients[0].send('answer')));
      sockets[0].on('message', () => finish([...order, 'answer']));
      sockets[0].send('question', () => queueMicrotask(() => order.push('callback')));
      for (const socket of sockets.slice(1)) socket.send('others');`;
    expect(await withSlow('send', 500, 150, body)).toEqual(['callback', 'answer']);
  });

  test('to run a thread, a socket that is needed at once does not wait for the batch', async () => {
    const body = `
      const { server, sockets, clients } = await start({ ioThreads: 1 });
      server.broadcast('last words');
      await heldUp();
      let others = 0;
      clients[100].on('message', () => others++);
      sockets.at(-1).terminate();
      const [data] = await once(clients.at(-1), 'message');
      finish([String(data), others]);`;
    expect(await withSlow('send', 1000, 70, body)).toEqual(['last words', 0]);
  });

  test('to run a thread, broadcasts that gather meanwhile are not held against a peer', async () => {
    const body = `
      const { server, clients } = await start({ ioThreads: 1, maxBufferedAmount: 16_000 }, 30);
      const chunk = Buffer.alloc(3000);
      let sent = 0;
      let most = 0;
      let heard = 0;
      clients.at(-1).on('message', () => (most = Math.max(most, sent - heard++)));
      for (; sent < 50; sent++) {
        server.broadcast(chunk);
        await turn();
      }
      while (heard < sent) await turn();
      finish(most * chunk.length);`;
    expect(await withSlow('send', 300, 1, body)).toBeLessThan(16_000);
  });

  test("to run a thread, a peer's last message is not lost to a write that finds it gone", async () => {
    const body = `
      const { server, sockets, clients } = await start({ ioThreads: 1 });
      const events = [];
      sockets.at(-1).on('message', (data) => events.push(String(data)));
      sockets.at(-1).on('close', (code) => finish([...events, code]));
      for (const client of clients.slice(0, -1)) client.send('large round');
      await once(sockets[0], 'message');
      clients.at(-1).send('last');
      clients.at(-1).terminate();
      for (let count = 0; count < 3; count++) sockets.at(-1).send(Buffer.alloc(100_000));`;
    expect(await withSlow('recv', 1, 1, body)).toEqual(['last', 1006]);
  });

  test('to run a thread, a batch that is out at exit is still written', async () => {
    const body = `
      const { server, clients } = await start({ ioThreads: 1 });
      server.broadcast('first');
      await heldUp();
      server.broadcast('second');
      process.on('exit', () => {
        const { fd } = clients[100]._socket._handle;
        const bytes = Buffer.alloc(100);
        fs.writeSync(1, JSON.stringify(bytes.toString('latin1', 0, fs.readSync(fd, bytes)).match(/[a-z]+/g)));
      });
      process.exit();`;
    expect(await withSlow('send', 300, 70, body)).toEqual(['first', 'second']);
  });
});

import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import {
  ABORTED,
  codeOf,
  fillKernel,
  INVALID_OPTION,
  startStalled,
} from '../support/backpressure.mts';
import { KiB, MiB, range } from '../support/data.mts';
import { closed, collectMessages, nextEvent, turns } from '../support/events.mts';
import { connectPair, startPair, startServer } from '../support/servers.mts';

/** Sends with a callback, and resolves with `'sent'` or the error's code. */
const outcomeOf = (socket, data, latest) =>
  new Promise((resolve) =>
    socket.send(data, { latest }, (error) =>
      resolve(error ? (error.code ?? error.message) : 'sent'),
    ),
  );

/**
 * Puts `socket` behind, although its kernel takes everything, as it would before a proxy: `peer`
 * answers one ping and then keeps its pongs. `catchUp` has it answer again.
 */
async function holdPongs(socket, peer) {
  let kept = Buffer.alloc(0);
  let answers = true;
  peer.on('ping', (data) => {
    kept = data;
    if (answers) peer.pong(data);
    answers = false;
  });
  const messages = collectMessages(peer);
  let isBehind = false;
  while (!isBehind) {
    outcomeOf(socket, 'filler', 'filler').then((outcome) => {
      isBehind ||= outcome === 'FLEETWS_ERR_REPLACED';
    });
    await sleep(10);
  }
  return {
    catchUp() {
      peer.removeAllListeners('ping').on('ping', (data) => peer.pong(data));
      peer.pong(kept);
    },
    async take(count) {
      const taken = [];
      while (taken.length < count) {
        const message = await messages.next();
        if (message !== 'filler') taken.push(message);
      }
      return taken;
    },
  };
}

async function startBehind(serverOptions = {}, clientOptions = {}) {
  const pair = await startPair(serverOptions, { autoPong: false, ...clientOptions });
  pair.server.join(pair.socket, 'room');
  return { ...pair, ...(await holdPongs(pair.socket, pair.client)) };
}

const WAYS = {
  send: ({ socket }, data, options) => socket.send(data, options),
  publish: ({ server }, data, options) => server.publish('room', data, options),
  broadcast: ({ server }, data, options) => server.broadcast(data, options),
};

describe.each(Object.keys(WAYS))('%s with latest', (way) => {
  test('reaches a peer that keeps up in full, and in order with other messages', async () => {
    const pair = await startPair();
    pair.server.join(pair.socket, 'room');
    const messages = collectMessages(pair.client);
    const pongs = vi.fn();
    pair.socket.on('pong', pongs);
    for (const turn of range(20)) {
      const texts = range(6).map((at) => `${turn} ${at}`);
      for (const [at, text] of texts.entries())
        WAYS[way](pair, text, at % 3 ? { latest: 'key' } : {});
      expect(await messages.take(6)).toEqual(texts);
    }
    expect(pair.server.stats()).toMatchObject({ messagesSent: 120, messagesReplaced: 0 });
    expect([pongs.mock.calls, pair.socket.roundTripTime]).toEqual([[], undefined]);
  });

  test('waits for late pongs, is overtaken, and leaves the newest of each key in turn', async () => {
    const pair = await startBehind();
    const { messagesReplaced } = pair.server.stats();
    const reused = Buffer.from('b1');
    WAYS[way](pair, 'a1', { latest: 'a' });
    WAYS[way](pair, reused, { latest: '', binary: false });
    reused.fill('x');
    WAYS[way](pair, 'a2', { latest: 'a' });
    WAYS[way](pair, 'you died', {});
    expect(await pair.take(1)).toEqual(['you died']);
    expect(pair.socket.bufferedAmount).toBe(0);
    pair.catchUp();
    expect(await pair.take(2)).toEqual(['a2', 'b1']);
    expect(pair.server.stats().messagesReplaced).toBe(messagesReplaced + 1);
  });

  test('is compressed when it leaves, and keeps the shared history right', async () => {
    const perMessageDeflate = { threshold: 0 };
    const pair = await startBehind({ perMessageDeflate }, { perMessageDeflate });
    const text = (word) => `${word} and much that repeats `.repeat(50);
    const { bytesSent } = pair.server.stats();
    WAYS[way](pair, text('old'), { latest: 'key' });
    pair.socket.send(text('before'));
    WAYS[way](pair, text('new'), { latest: 'key' });
    pair.catchUp();
    expect(await pair.take(2)).toEqual([text('before'), text('new')]);
    pair.socket.send(text('before'));
    expect(await pair.take(1)).toEqual([text('before')]);
    expect(pair.server.stats().bytesSent - bytesSent).toBeLessThan(text('new').length);
  });

  test.each([1, null, 'k'.repeat(257)])('refuses the key %.9s', async (latest) => {
    const pair = await startPair();
    expect(codeOf(() => WAYS[way](pair, 'data', { latest }))).toBe(INVALID_OPTION);
    expect(pair.server.stats().messagesSent).toBe(0);
  });
});

test('each callback runs once, in its own context, and says whether its message was replaced', async () => {
  const { socket, catchUp } = await startBehind();
  const storage = new AsyncLocalStorage();
  const outcomes = ['first', 'second'].map(
    (name) =>
      new Promise((resolve) =>
        storage.run(name, () =>
          socket.send(name, { latest: 'key' }, (error) =>
            resolve([storage.getStore(), error?.code]),
          ),
        ),
      ),
  );
  catchUp();
  expect(await Promise.all(outcomes)).toEqual([
    ['first', 'FLEETWS_ERR_REPLACED'],
    ['second', undefined],
  ]);
  storage.disable();
});

test('a client can use it too', async () => {
  const { socket, client } = await startPair({ autoPong: false });
  const { take, catchUp } = await holdPongs(client, socket);
  for (const text of ['old', 'new']) client.send(text, { latest: 'input' });
  catchUp();
  expect(await take(1)).toEqual(['new']);
});

test.each(['close', 'shutdown'])('what waits goes out before a %s', async (how) => {
  const { server, socket, client, take } = await startBehind({ maxBufferedAmount: 10 });
  for (const text of ['a1', 'b1', 'a2']) socket.send(text, { latest: text[0] });
  const ended = closed(client);
  if (how === 'close') socket.close(1001);
  else server.shutdown();
  expect(await take(2)).toEqual(['a2', 'b1']);
  expect((await ended).code).toBe(1001);
});

test('what waits is given up when the connection breaks', async () => {
  const { socket } = await startBehind();
  const outcome = outcomeOf(socket, 'never', 'key');
  socket.terminate();
  expect(await outcome).toBe(ABORTED);
  expect(await outcomeOf(socket, 'too late', 'key')).toMatch(/not open/);
});

test('a peer that answers no pings gets everything, and waits only for its kernel', async () => {
  const { server, socket, client } = await startPair({}, { autoPong: false });
  const messages = collectMessages(client);
  for (const at of range(30)) {
    socket.send(`${at}`, { latest: 'key' });
    expect(await messages.next()).toBe(`${at}`);
    await sleep(10);
  }
  client.pause();
  const fillers = fillKernel(socket);
  await turns(2);
  for (const text of ['old', 'new']) socket.send(text, { latest: 'key' });
  client.resume();
  expect((await messages.take(fillers + 1)).at(-1)).toBe('new');
  expect(server.stats().messagesReplaced).toBe(1);
});

test('a peer that stops answering pings still gets the newest', async () => {
  const { socket, take } = await startBehind();
  socket.send('newest', { latest: 'key' });
  expect(await take(1)).toEqual(['newest']);
});

test.each(['close', 'drop'])(
  'is no reason for slowConsumer %s, nor subject to it',
  async (slowConsumer) => {
    const { server, socket, wire } = await startStalled({ maxBufferedAmount: 100, slowConsumer });
    for (const at of range(50))
      expect(socket.send(Buffer.alloc(KiB), { latest: `${at}` })).toBe(true);
    socket.send('an event');
    socket.send(Buffer.alloc(100));
    socket.send('newest', { latest: '0' });
    expect([socket.readyState, server.stats().messagesDropped]).toEqual([1, 0]);
    const outcome = outcomeOf(socket, 'last', 'last');
    wire.unstall();
    expect(await outcome).toBe('sent');
  },
);

test('a busy key starves no other', async () => {
  const { socket, client, take, catchUp } = await startBehind();
  const quiet = range(200).map((at) => `quiet ${at} `.padEnd(500, '.'));
  socket.send('busy', { latest: 'busy' });
  for (const text of quiet) socket.send(text, { latest: text.slice(0, 10) });
  client.on('message', () => socket.send('busy', { latest: 'busy' }));
  catchUp();
  const taken = await take(201);
  expect(taken).toEqual(['busy', ...quiet]);
  client.removeAllListeners('message');
});

test('a message that is unfinished keeps it waiting, and it is never part of one', async () => {
  const { socket, client } = await startPair();
  const messages = collectMessages(client);
  expect(codeOf(() => socket.send('part', { latest: 'key', fin: false }))).toBe(INVALID_OPTION);
  socket.send('in ', { fin: false });
  for (const text of ['old', 'new']) socket.send(text, { latest: 'key' });
  socket.send('parts');
  expect(await messages.take(2)).toEqual(['in parts', 'new']);
});

test('sees late pongs where each event has a turn of its own', async () => {
  const { server } = await startBehind({ allowSynchronousEvents: false });
  expect(server.stats().messagesReplaced).toBeGreaterThan(0);
});

test('a moment in which the server does not read lets nothing out', async () => {
  const { server, socket } = await startBehind();
  const { messagesSent } = server.stats();
  socket.pause();
  socket.send('new', { latest: 'key' });
  socket.resume();
  expect(server.stats().messagesSent).toBe(messagesSent);
});

test('callbacks that send again leave the event loop running', async () => {
  const { socket } = await startBehind();
  let calls = 0;
  const again = () => calls++ < 10_000 && socket.send('state', { latest: 'key' }, again);
  again();
  again();
  await turns(3);
  expect(calls).toBeLessThan(10);
  calls = Infinity;
});

test('a download that keeps the kernel full lets it through', async () => {
  const { socket, client } = await startPair({}, { autoPong: false });
  const chunk = Buffer.alloc(8 * MiB);
  let chunks = 0;
  const download = (error) => !error && chunks++ < 20 && socket.send(chunk, download);
  download();
  await turns(2);
  const arrived = new Promise((resolve) => {
    client.on('message', (_data, isBinary) => isBinary || resolve(chunks));
  });
  socket.send('state', { latest: 'key' });
  expect(await arrived).toBeLessThan(10);
});

describe("the server's own delay", () => {
  /** Sends pairs of messages, with `meanwhile` before each, and expects all. */
  async function expectAll(options, meanwhile) {
    const { socket, client } = await startPair(options);
    const messages = collectMessages(client);
    socket.send('first', { latest: 'key' });
    await Promise.all([messages.next(), sleep(2 * (options.batchWindow ?? 5))]);
    for (const at of range(6)) {
      await meanwhile(socket, at);
      for (const part of 'ab') socket.send(`${at}${part}`, { latest: 'key' });
    }
    expect(await messages.take(12)).toEqual(range(6).flatMap((at) => [`${at}a`, `${at}b`]));
  }

  test('in a blocked event loop is not held against a peer', () =>
    expectAll({}, () => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 70)));

  test('in reading a Blob is not', () => {
    class SlowBlob extends Blob {
      arrayBuffer = () => sleep(300).then(() => new ArrayBuffer(0));
    }
    return expectAll({}, (socket, at) => (at === 0 ? socket.ping(new SlowBlob([])) : sleep(60)));
  });

  test('in a batchWindow is not', () => expectAll({ batchWindow: 150 }, () => sleep(70)));

  test('in a pause is not', () =>
    expectAll({}, (socket, at) => (at === 0 ? socket.pause() : sleep(60))));

  test.each(['close', 'throttle'])(
    'asks for pongs that rateLimit does not %s for',
    async (action) => {
      const { socket, client } = await startPair({ rateLimit: { messages: 1, burst: 1, action } });
      for (const _ping of range(4)) {
        socket.send(Buffer.alloc(70 * KiB), { latest: 'key' });
        await once(client, 'ping');
      }
      client.send('allowed');
      await Promise.race([
        once(socket, 'message'),
        sleep(900).then(() => Promise.reject('throttled')),
      ]);
    },
  );
});

describe('limits', () => {
  test.each([
    ['keys', 65_536, 0],
    ['bytes', 4, 16 * MiB],
  ])('too many %s close the socket, whatever slowConsumer says', async (_, count, size) => {
    const { socket } = await startStalled({ slowConsumer: 'drop', maxBufferedAmount: KiB });
    const data = Buffer.alloc(size);
    for (const at of [...range(count), 0]) socket.send(data, { latest: `${at}` });
    expect(socket.readyState).toBe(1);
    const event = nextEvent(socket, 'slowConsumer');
    expect(await outcomeOf(socket, 'x', 'one more')).toBe('FLEETWS_ERR_SLOW_CONSUMER');
    expect([await event, socket.readyState]).toEqual([['close'], 2]);
  });

  test('what waits counts toward maxSendMemory, and a broadcast once', async () => {
    const started = await startServer({ maxSendMemory: 10 * MiB });
    const sockets = [];
    for (const _index of range(3)) {
      const { socket, client } = await connectPair(started, { autoPong: false });
      sockets.push(socket);
      await holdPongs(socket, client);
    }
    for (const _time of range(10))
      started.server.broadcast(Buffer.alloc(2 * MiB), { latest: 'all' });
    expect(sockets.map(({ readyState }) => readyState)).toEqual([1, 1, 1]);
    const error = nextEvent(sockets[1], 'error');
    const outcome = outcomeOf(sockets[1], Buffer.alloc(7 * MiB), 'own');
    expect([(await error)[0].code, await outcome]).toEqual(['FLEETWS_ERR_SEND_BUDGET', ABORTED]);
    expect([sockets[0].readyState, sockets[2].readyState]).toEqual([1, 1]);
  });
});

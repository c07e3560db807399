// Servers in processes of their own, with a real limit on the heap.
import { once } from 'node:events';
import { request as httpRequest } from 'node:http';
import { encode } from '@msgpack/msgpack';
import { describe, expect, onTestFinished, test } from 'vitest';
import { rawClient } from '../gateway/harness.mts';
import { startScript } from '../support/child.mts';
import { KiB, MiB, range } from '../support/data.mts';
import { connect, HOST } from '../support/servers.mts';
import { deferred, dialRpc } from './harness.mts';

const TIMEOUT = { timeout: 180_000 };

const program = ({ options, framing, msgpack }) => `
  import { createInterface } from 'node:readline';
  import { decode, encode } from '@msgpack/msgpack';
  import { Server } from 'fleetws';
  import { Gateway } from 'fleetws/gateway';
  import { RpcServer } from 'fleetws/rpc';

  const onRequest = (request, response) => rpc.handleRequest(request, response);
  // The buffers of I/O threads would be taken for those of calls.
  const server = new Server({ noServer: true, ioThreads: 0, maxPayload: 4 * 1024 * 1024 });
  const gateway = new Gateway({ server, framing: '${framing}', onRequest, halfCloseTimeout: 0 });
  const codec = ${msgpack} ? { encode: (message) => encode(message), decode } : undefined;
  const rpc = new RpcServer(gateway.server, { ...${JSON.stringify(options)}, codec });
  rpc.on('handlerError', () => {});

  // It ignores its signal, and keeps what it was given.
  let stuck = [];
  const stick = (...given) => new Promise((resolve) => stuck.push({ given, resolve }));
  const hold = (params, { signal }) => stick(params, signal.addEventListener('abort', () => {}));
  const large = 'x'.repeat(300_000);
  for (const name of ['hold', 'HOLD']) rpc.register(name, hold);
  rpc.register('echo', (params) => params);
  rpc.register('large', () => large + Math.random());
  rpc.register('forget', (params) => new Promise(() => {}));
  if (${options.dialect !== 'typed'}) {
    rpc.registerStream('hold', stick);
    rpc.registerStream('sip', (stream) => stick(stream, stream.read()));
  }
  if (${options.dialect === undefined}) {
    rpc.topic('slow', { authorize: stick });
    const rooms = rpc.topic('room', { authorize: () => true, history: { size: 1000, bytes: 2 ** 25 } });
    rpc.register('fill', async () => {
      for (let count = 0; count < 100; count++) await rooms.publish('full', large);
    });
  }

  gateway.serve(rpc).listen(0, '${HOST}', () => console.log(gateway.address().port));
  for await (const line of createInterface(process.stdin)) {
    if (line === 'release') for (const { resolve } of stuck.splice(0)) resolve();
    for (let pass = 0; pass < 3; pass++) await new Promise((done) => setImmediate(done, gc()));
    const { heapUsed, external } = process.memoryUsage();
    console.log(JSON.stringify({ heap: heapUsed, external, stuck: stuck.length }));
  }
`;

async function startCapped({ options = {}, framing = 'length-prefixed', msgpack = false } = {}) {
  const env = { NODE_OPTIONS: '--max-old-space-size=512' };
  const { child, lines, exited } = startScript(program({ options, framing, msgpack }), { env });
  const died = exited.then(({ stderr }) => Promise.reject(new Error(`It died:\n${stderr}`)));
  died.catch(() => {});
  const alive = (promise) => Promise.race([promise, died]);
  const port = Number(await alive(lines.next()));
  const url = `ws://${HOST}:${port}`;
  async function ask(command) {
    child.stdin.write(`${command}\n`);
    return JSON.parse(await alive(lines.next()));
  }
  let start = await ask('measure');

  /** In MiB, since the start or the latest `release`. */
  async function growth() {
    const { heap, external, stuck } = await ask('measure');
    const grown = { heap: (heap - start.heap) / MiB, external: (external - start.external) / MiB };
    return { ...grown, total: grown.heap + grown.external, stuck };
  }

  async function release() {
    start = await ask('release');
  }

  /** Resolves when the server has read the messages, or has closed the connection. */
  async function sendAll(socket, messages) {
    for (const message of messages) socket.send(message);
    if (socket.readyState !== socket.OPEN) return;
    socket.ping();
    const done = deferred();
    socket.once('pong', done.resolve).once('close', done.resolve);
    await alive(done.promise);
    socket.off('close', done.resolve);
  }

  async function overWebSocket(messages) {
    const socket = await alive(connect(url));
    await sendAll(
      socket.on('error', () => {}),
      messages,
    );
    return socket;
  }

  /** The last message is a heartbeat, which is answered whatever the server holds. */
  async function overTcp(messages) {
    const socket = rawClient(port);
    for (const message of [...messages, call('rpc.cancel', '[]', '"last"')]) {
      socket.write(framed(message));
    }
    await alive(
      new Promise((resolve) => {
        socket.on('data', (data) => data.includes('last') && resolve()).on('close', resolve);
      }),
    );
    return socket;
  }

  /** Resolves when the body has been sent. The response is not read. */
  async function overHttp(body) {
    const post = httpRequest({ host: HOST, port, method: 'POST', agent: false });
    onTestFinished(() => void post.destroy());
    post.on('response', () => {}).on('error', () => {});
    await alive(new Promise((resolve) => post.end(body, resolve).on('close', resolve)));
    return post;
  }

  /** One client that was there before, and one that comes now. */
  const early = options.dialect || msgpack ? undefined : dialRpc(url, { timeout: 0 });
  async function expectServed() {
    for (const client of [early, dialRpc(url, { timeout: 0 })]) {
      const params = ['x'.repeat(10 * KiB)];
      expect(await alive(client.call('echo', params))).toEqual(params);
    }
  }

  const ways = { overWebSocket, overTcp, overHttp, sendAll };
  return { ...ways, port, url, early, alive, growth, release, expectServed };
}

const call = (method, params, id = 1) =>
  `{"jsonrpc":"2.0","method":"${method}","params":${params},"id":${id}}`;

function framed(message) {
  const frame = Buffer.concat([Buffer.alloc(4), Buffer.from(message)]);
  frame.writeUInt32BE(frame.length - 4);
  return frame;
}

/** A JSON array of about `size` characters. */
function listOf(size, item) {
  const items = [];
  for (let length = 0; length < size; length += items.at(-1).length + 1) {
    items.push(item(items.length));
  }
  return `[${items}]`;
}

const empties = (size) => listOf(size, () => '{}');
const times = (count, message) => range(count).map(() => message);

/** Sizes that go down, so that each peer takes whatever room is left. */
const ladder = (wrap) =>
  [4e6, 1e6, 250_000, 60_000, 15_000, 4000, 1000].map((size) => Buffer.from(wrap(empties(size))));

const join = (kind, id, junk) =>
  call('rpc.join', `{"kind":"${kind}","id":"${id}","ref":1,"last":100,"unused":${junk}}`);

const opening = (name, stream, args = '0') =>
  call(
    'rpc.stream',
    `[{"version":1,"stream":${stream},"window":0,"name":"${name}","args":${args}}]`,
  );

function streamFrame(action, stream, body) {
  const frame = Buffer.concat([
    Buffer.of(0, 102, 119, 115, 1, action, 0, 0, 0, 0),
    Buffer.from(body),
  ]);
  frame.writeUInt32BE(stream, 6);
  return frame;
}

/** A quarter of the 560 MiB that V8 makes of this option, with its young generation. */
const QUARTER = 140;

describe('with default options and a heap of 512 MB', TIMEOUT, () => {
  test('a peer that does not read sends nine joins of 4 MB', async () => {
    const { url, early, alive, growth, expectServed } = await startCapped();
    await alive(early.call('fill'));
    const socket = await connect(url);
    socket.on('error', () => {}).pause();
    const junk = empties(4e6);
    // The first fills the connection, behind which the others wait.
    for (const id of ['full', ...range(8)]) {
      await new Promise((resolve) => socket.send(join('room', id, junk), resolve));
    }
    await expectServed();
    expect((await growth()).heap).toBeLessThan(QUARTER + 32);
  });

  test('50 peers join topics whose authorize is slow', async () => {
    const { overWebSocket, early, alive, growth, expectServed } = await startCapped();
    let id = 0;
    const messages = ladder((junk) => join('slow', id++, junk));
    await Promise.all(range(50).map(() => overWebSocket(messages)));
    const { heap, stuck } = await growth();
    expect(stuck).toBeGreaterThan(0);
    expect(heap).toBeLessThan(QUARTER);
    await expectServed();
    await alive(early.join('room', 'lobby').ready);
  });

  test('50 peers call a slow method over WebSocket, TCP and HTTP, and leave', async () => {
    const { overWebSocket, overTcp, overHttp, growth, expectServed } = await startCapped();
    const messages = ladder((junk) => call('hold', junk));
    for (const index of range(50)) {
      if (index % 3 === 0) (await overWebSocket(messages)).terminate();
      else if (index % 3 === 1) (await overTcp(messages)).destroy();
      else for (const message of messages) await overHttp(message);
    }
    const { heap } = await growth();
    expect(heap).toBeGreaterThan(QUARTER / 2);
    expect(heap).toBeLessThan(QUARTER);
    await expectServed();
  });

  test('50 peers leave thousands of small calls waiting', async () => {
    const { overWebSocket, growth, expectServed } = await startCapped();
    const batches = times(20, `[${times(100, call('hold', empties(300)))}]`);
    for (const _ of range(50)) await overWebSocket(batches);
    expect((await growth()).heap).toBeLessThan(QUARTER);
    await expectServed();
  });

  test('50 peers keep large replies waiting for the rest of their batch', async () => {
    const { overWebSocket, growth, expectServed } = await startCapped();
    const batch = `[${[call('hold', '[]'), ...times(15, call('large', '[]'))]}]`;
    for (const _ of range(50)) await overWebSocket([batch]);
    const { heap } = await growth();
    expect(heap).toBeGreaterThan(QUARTER / 2);
    expect(heap).toBeLessThan(QUARTER);
    await expectServed();
  });

  test('50 peers do not read their responses over HTTP', async () => {
    const { overHttp, alive, growth, expectServed } = await startCapped();
    const batch = `[${times(20, call('large', '[]'))}]`;
    for (const _ of range(50)) await alive(once(await overHttp(batch), 'response'));
    expect((await growth()).heap).toBeLessThan(16);
    await expectServed();
  });

  test('an ordinary document of 4 MB gets through', async () => {
    const { overWebSocket, growth, release } = await startCapped();
    for (const item of [record, (n) => `{"x":${n % 99},"y":7}`, (n) => `[${n % 99},7]`]) {
      await overWebSocket([call('hold', listOf(4e6, item))]);
      expect((await growth()).stuck).toBe(1);
      await release();
    }
  });
});

function record(id) {
  const address = { city: 'Paris', zip: '75001' };
  return JSON.stringify({ id, name: `User ${id}`, score: id / 7, tags: ['a', 'b'], address });
}

let serial = 0;
const unique = () => `k${(serial++).toString(36)}`;

/** Values that take much for their length, each in its own way. */
const SHAPES = {
  'empty objects': () => '{}',
  'nested arrays': () => '['.repeat(40) + ']'.repeat(40),
  'small integers': () => '0',
  'doubles among other values': (index) => (index ? '-0' : '""'),
  'short strings': () => `"${unique()}"`,
  'two-byte strings': () => `"\\u0416${'x'.repeat(2000)}"`,
  'distinct keys': () => `{"${unique()}":0}`,
  'a new hidden class for each key': () => `{"${unique()}":0,"a":0,"b":0,"c":0,"d":0,"e":0}`,
  'one shape, after too many others': (index) => `{"${index < 1600 ? unique() : 'same'}":0}`,
  'indexes as keys': () => `${'{"34":'.repeat(20)}0${'}'.repeat(20)}`,
  'repeated keys': () => `{${times(100, '"a":0')}}`,
};

/** Enough to exceed the budget. Only keys and short strings have to differ from call to call. */
function messagesOf(shape, make) {
  if (/key|short|shape/.test(shape)) return range(/short/.test(shape) ? 120 : 30).map(make);
  return times(/two-byte|integers|doubles/.test(shape) ? 250 : 60, make());
}

describe('what calls really take stays within maxCallMemory', TIMEOUT, () => {
  const BUDGET = 16;
  const start = (options = {}, more = {}) =>
    startCapped({ options: { maxCallMemory: BUDGET * MiB, ...options }, ...more });

  /** The budget must have been put to use, and is not to be used up by guesses. */
  async function expectFull({ growth, release }, what = '', least = BUDGET / 10) {
    const { total } = await growth();
    expect(total, what).toBeLessThan(BUDGET);
    expect(total, what).toBeGreaterThan(least);
    await release();
  }

  test('for each kind of value in JSON', async () => {
    const server = await start();
    const socket = await server.overWebSocket([]);
    for (const [name, item] of Object.entries(SHAPES)) {
      await server.sendAll(
        socket,
        messagesOf(name, () => call('hold', listOf(40_000, item))),
      );
      await expectFull(server, name, name === 'repeated keys' ? 0.3 : undefined);
    }
  });

  test('for each kind of value in MessagePack', async () => {
    const server = await start({}, { msgpack: true });
    const socket = await server.overWebSocket([]);
    const values = Object.entries(SHAPES)
      .filter(([name]) => name !== 'repeated keys')
      .map(([name, item]) => [name, () => JSON.parse(listOf(40_000, item))]);
    values.push(
      ['dates', () => range(4000).map((time) => new Date(time))],
      ['views of bytes', () => range(4000).map(() => new Uint8Array(1))],
      ['sparse objects', () => range(50).map(() => ({ 1000: 0 }))],
    );
    for (const [name, params] of values) {
      const message = () => encode({ jsonrpc: '2.0', method: 'hold', params: params(), id: 1 });
      await server.sendAll(socket, messagesOf(name, message));
      await expectFull(server, name);
    }
    const unused = new Uint8Array(MiB);
    const pinning = { jsonrpc: '2.0', method: 'hold', params: [new Uint8Array(1)], id: 1, unused };
    await server.sendAll(socket, times(30, encode(pinning)));
    await expectFull(server, 'a view of a large message');
  });

  test.each([
    ['ws-wrapper', (junk) => `{"a":["hold",${junk}],"i":1}`],
    ['typed', (junk) => `{"type":"hold","data":${junk}}`],
    ['text-net', (junk) => `HOLD 1 0 ${junk.replaceAll(',', ' ')}\r\n`],
  ])('in the %s dialect', async (dialect, wrap) => {
    const server = await start({ dialect }, dialect === 'text-net' ? { framing: dialect } : {});
    await server.overWebSocket(times(150, wrap(empties(40_000))));
    await expectFull(server);
  });

  test('for ids that are cut out of a long text', async () => {
    const server = await start();
    const message = `${call('hold', '[]', '1.0000000000000000')}${' '.repeat(MiB)}`;
    await server.overWebSocket(times(30, message));
    expect(await server.growth()).toMatchObject({
      stuck: 30,
      total: expect.toSatisfy((it) => it < 4),
    });
  });

  test('for running calls that have been cancelled', async () => {
    const server = await start({ maxCalls: 100_000 });
    const pairs = range(20_000).flatMap((id) => [
      call('hold', '[]', id),
      `{"jsonrpc":"2.0","method":"rpc.cancel","params":[${id}]}`,
    ]);
    await server.overWebSocket(pairs);
    await expectFull(server);
  });

  test('for connections that have closed', async () => {
    const server = await start();
    for (const _ of range(40)) {
      const peers = range(50).map(() => server.overWebSocket([call('hold', '[]')]));
      for (const socket of await Promise.all(peers)) socket.terminate();
    }
    await expectFull(server);
  });

  test('for the arguments of streams, and the reasons for their resets', async () => {
    const server = await start();
    await server.overWebSocket(range(64).map((n) => opening('hold', 2 * n, empties(40_000))));
    await expectFull(server, 'arguments');
    const reason = `{"code":1,"message":"","data":${empties(16_000)}}`;
    const resets = range(64).flatMap((n) => [
      opening('hold', 2 * n),
      streamFrame(2, 2 * n, reason),
    ]);
    await server.overWebSocket(resets);
    await expectFull(server, 'reasons');
    for (const _ of range(60))
      await server.overWebSocket(range(64).map((n) => opening('hold', 2 * n)));
    await expectFull(server, 'streams');
  });

  test.each([
    ['hold', 1, 1000],
    ['sip', 1, 1000],
    ['sip', 100 * KiB, 2],
  ])('for windows of %s, in pieces of %i', async (name, size, count) => {
    const server = await start();
    const piece = Buffer.alloc(size);
    const messages = range(64).flatMap((n) => [
      opening(name, 2 * n),
      ...times(count, streamFrame(0, 2 * n, piece)),
    ]);
    for (const _ of range(2)) await server.overWebSocket(messages);
    await expectFull(server);
  });

  test('a handler that never settles gives its share back once it has been collected', async () => {
    const server = await start();
    const junk = empties(400_000);
    (await server.overWebSocket([call('forget', junk)])).terminate();
    async function isAdmitted() {
      await server.overWebSocket([call('hold', junk)]);
      return (await server.growth()).stuck;
    }
    await expect.poll(isAdmitted, { timeout: 60_000 }).toBe(1);
  });
});

describe('what waits in Node for a client', TIMEOUT, () => {
  test('small replies that a TCP peer does not read take little more than their bytes', async () => {
    const { port, alive, growth, early } = await startCapped();
    const socket = rawClient(port).pause();
    // The kernel takes the first megabytes.
    socket.write(Buffer.concat(times(40, framed(call('large', '[]')))));
    socket.write(Buffer.concat([...times(100_000, framed('0')), framed(call('hold', '[]'))]));
    await expect
      .poll(async () => (await growth()).stuck, { timeout: 120_000, interval: 500 })
      .toBe(1);
    expect((await growth()).heap).toBeLessThan(5);
    await alive(early.call('echo', []));
  });
});

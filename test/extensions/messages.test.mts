import { once } from 'node:events';
import { brotliCompressSync, constants } from 'node:zlib';
import fc from 'fast-check';
import { Sender } from 'fleetws';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { brotli } from '../../examples/brotli-extension.mjs';
import { ABORTED, readAll, writeUntilHeldBack } from '../support/backpressure.mts';
import { digest, KiB, letters, noise, range } from '../support/data.mts';
import { closed, collectEvents, collectMessages, turns } from '../support/events.mts';
import { expectFailure } from '../support/expectations.mts';
import {
  binary,
  close,
  continuation,
  fragments,
  ping,
  RSV1,
  RSV2,
  RSV3,
  TEXT,
  text,
} from '../support/frames.mts';
import { addRawClient, faceRawPeer, ROLES } from '../support/raw-peer.mts';
import { connectPair, echo, startEchoServer, startServer } from '../support/servers.mts';
import { gate, inverter, plugin, suffix } from './plugins.mts';

const FAILED = 'FLEETWS_ERR_EXTENSION';
const TOO_BIG = 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH';

const FAILURES = [
  ['reports an error', (_message, callback) => callback(new Error('broken'))],
  ['reports one later', (_message, callback) => setImmediate(callback, new Error('broken'))],
  ['throws', () => JSON.parse('{')],
  ['rejects', () => Promise.reject(new Error('broken'))],
  ['gives nothing', (_message, callback) => callback(null)],
  ['gives a string', (message, callback) => callback(null, { ...message, data: 'text' })],
  ['gives a control frame', (message, callback) => callback(null, { ...message, opcode: 9 })],
];

describe.each(ROLES)('as a %s', (role) => {
  function face(extensions, options = {}, more = []) {
    const names = [...extensions.map(({ name }) => name), ...more].join(', ');
    return faceRawPeer(role, { extensions, ...options }, names);
  }
  const marks = () => [suffix('a', 'rsv2', 'A'), suffix('b', 'rsv3', 'B')];

  test('plug-ins apply in order going out, and in reverse coming in', async () => {
    const { socket, peer, events } = await face(marks());
    socket.send('out');
    const { rsv, opcode, payload } = await peer.frames.next();
    expect([rsv, opcode, `${payload}`]).toEqual([RSV2 | RSV3, TEXT, 'outAB']);
    const [start, end] = fragments(TEXT, ['in', 'AB'], { rsv: RSV2 | RSV3 });
    peer.send(start, ping('between'), end, text('oneB', { rsv: RSV3 }), binary('none'));
    expect(await events.take(4)).toEqual([
      ['ping', 'between'],
      ['message', 'in'],
      ['message', 'one'],
      ['message', Buffer.from('none')],
    ]);
  });

  test.for([
    ['RSV1', [text('x', { rsv: RSV1 })], 'WS_ERR_UNEXPECTED_RSV_1'],
    ['RSV3', [text('x', { rsv: RSV3 })], 'WS_ERR_UNEXPECTED_RSV_2_3'],
    ['RSV2 on a ping', [ping('x', { rsv: RSV2 })], 'WS_ERR_UNEXPECTED_RSV_2_3'],
    [
      'RSV2 on a continuation',
      [text('x', { rsv: RSV2, fin: false }), continuation('A', { rsv: RSV2 })],
      'WS_ERR_UNEXPECTED_RSV_2_3',
    ],
  ])('a plug-in that claims RSV2 does not allow %s', async ([, frames, code]) => {
    const end = await face([suffix('a', 'rsv2', 'A')]);
    end.peer.send(...frames);
    await expectFailure(end, 1002, code);
  });

  test('a bit that no plug-in has claimed is never sent', async () => {
    const { socket, peer } = await face([{ ...suffix('a', 'rsv2', 'A'), rsv2: false }]);
    socket.send('x');
    expect((await peer.frames.next()).rsv).toBe(0);
  });

  test('text is checked after the plug-ins, not before', async () => {
    const end = await face([inverter()]);
    end.peer.send(text(Buffer.from('ok').map((byte) => ~byte)), text('plain'));
    expect(await end.events.next()).toEqual(['message', 'ok']);
    await expectFailure(end, 1007, 'WS_ERR_INVALID_UTF8');
  });

  test('maxPayload applies to what comes out, and to what goes in', async () => {
    const processIncomingMessage = (message, callback) =>
      callback(null, { ...message, data: Buffer.concat([message.data, message.data]) });
    const doubler = plugin('x-double', {}, { processIncomingMessage });
    const grown = await face([doubler], { maxPayload: 10 });
    grown.peer.send(text('12345'), text('123456'));
    expect(await grown.events.next()).toEqual(['message', '1234512345']);
    await expectFailure(grown, 1009, TOO_BIG);

    const announced = await face([doubler], { maxPayload: 10 });
    announced.peer.send(text('', { length: 11 }));
    await expectFailure(announced, 1009, TOO_BIG);
  });

  test('the Brotli example stops a bomb at the limit', async () => {
    const params = { [constants.BROTLI_PARAM_QUALITY]: 1 };
    const pack = (size) =>
      binary(brotliCompressSync(Buffer.alloc(size), { params }), { rsv: RSV1 });
    const end = await face([brotli], { maxPayload: 64 * KiB });
    // A stream that never ends is only found out by a decoder that reads all of it.
    const bomb = pack(8192 * KiB);
    end.peer.send(pack(64 * KiB), { ...bomb, payload: bomb.payload.subarray(0, -1) });
    expect((await end.events.next())[1].length).toBe(64 * KiB);
    await expectFailure(end, 1009, TOO_BIG);
  });

  test('a large message goes to the stream listener, and fragments come as one', async () => {
    const { socket, peer, events } = await face(marks(), { streamThreshold: 4 });
    const streamed = once(socket, 'stream').then(([stream]) => readAll(stream));
    socket.binaryType = 'fragments';
    peer.send(text('größerA', { rsv: RSV2 }), ...fragments(2, ['ab', 'cA'], { rsv: RSV2 }));
    expect(await streamed).toBe('größer');
    expect(await events.next()).toEqual(['message', [Buffer.from('abc')]]);
  });

  test('the built-in compression comes last, and obeys compress: false', async () => {
    const options = { perMessageDeflate: { threshold: 0 } };
    const { socket, peer } = await face(marks(), options, ['permessage-deflate']);
    socket.send('packed');
    socket.send('plain', { compress: false });
    const [packed, plain] = await peer.frames.take(2);
    expect([packed.rsv, `${peer.inflater.inflate(packed.payload)}`]).toEqual([7, 'packedAB']);
    expect([plain.rsv, `${plain.payload}`]).toEqual([RSV2 | RSV3, 'plainAB']);
  });

  test('a slow plug-in holds the peer back, and loses nothing before the close', async () => {
    const slow = gate();
    const { peer, events } = await face([slow]);
    const write = () => peer.send(binary(Buffer.alloc(256 * KiB)));
    const sent = await writeUntilHeldBack(write, () => peer.tcp.writableLength > 0, 400);
    expect([sent < 400, slow.waiting.items.length]).toEqual([true, 1]);
    peer.send(close(1000));
    for (const _ of range(sent)) (await slow.waiting.next())();
    const names = (await events.take(sent + 1)).map(([name]) => name);
    expect(names).toEqual([...range(sent).map(() => 'message'), 'close']);
  });

  test('what waits for a plug-in counts as buffered, and drains', async () => {
    const slow = gate();
    const { socket, peer } = await face([slow]);
    const payload = Buffer.alloc(40 * KiB, 1);
    expect([socket.send(payload), socket.send(payload)]).toEqual([true, false]);
    expect(socket.bufferedAmount).toBe(80 * KiB);
    payload.fill(2);
    const drained = once(socket, 'drain');
    for (const _ of range(2)) (await slow.waiting.next())();
    await drained;
    expect((await peer.messages(2)).map((data) => data.at(-1))).toEqual([1, 1]);
  });

  test('maxBufferedAmount bounds the parts of a message that is being gathered', async () => {
    const { socket, peer, events } = await face(marks(), { maxBufferedAmount: 1000 });
    const stream = socket.createMessageStream();
    const failed = once(stream, 'error');
    for (const _ of range(3)) stream.write(Buffer.alloc(400));
    expect((await peer.closeFrame()).code).toBe(1011);
    expect([(await failed)[0].code, await events.next()]).toEqual([FAILED, ['error', FAILED]]);
  });

  test.for(FAILURES)('a plug-in that %s on input fails with 1007', async ([, fault]) => {
    const broken = plugin('a', {}, { processIncomingMessage: fault });
    const end = await face([broken]);
    end.peer.send(text('first'), text('second'));
    await expectFailure(end, 1007, FAILED);
    expect(broken.closes.items).toEqual(['a']);
  });

  test.for(FAILURES)('a plug-in that %s on output fails with 1011', async ([, fault]) => {
    const broken = plugin('a', {}, { processOutgoingMessage: fault });
    const end = await face([broken]);
    const sends = range(2).map(() => new Promise((done) => end.socket.send('x', done)));
    expect((await Promise.all(sends)).map(({ code }) => code)).toEqual([FAILED, FAILED]);
    await expectFailure(end, 1011, FAILED);
    expect(broken.closes.items).toEqual(['a']);
  });

  test('a plug-in that has not called back after 30 s has failed', async () => {
    const stuck = gate();
    const end = await face([stuck]);
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => vi.useRealTimers());
    end.peer.send(text('in'));
    await stuck.waiting.next();
    vi.advanceTimersByTime(30_000);
    await expectFailure(end, 1007, FAILED);
    expect(stuck.closes.items).toEqual(['x-gate']);
  });

  test('a plug-in that calls back twice sends once', async () => {
    const processOutgoingMessage = (message, callback) => {
      callback(null, message);
      callback(null, message);
    };
    const { socket, peer } = await face([plugin('a', {}, { processOutgoingMessage })]);
    for (const word of ['one', 'two']) socket.send(word);
    expect(await peer.messages(2)).toEqual(['one', 'two']);
  });

  test.for(['terminate', 'close', 'peer'])(
    'a plug-in that hangs does not keep the socket from ending by %s',
    async (ending) => {
      const stuck = gate();
      const { socket, peer } = await face([stuck], { closeTimeout: 20 });
      const sent = new Promise((done) => socket.send('out', done));
      peer.send(text('in'));
      const callbacks = await stuck.waiting.take(2);
      if (ending === 'peer') peer.tcp.resetAndDestroy();
      else socket[ending]();
      expect((await closed(socket)).code).toBe(1006);
      expect([(await sent).code, stuck.closes.items]).toEqual([ABORTED, []]);
      for (const callback of callbacks) callback();
      expect(stuck.closes.items).toEqual(['x-gate']);
    },
  );
});

test('a failing plug-in ends only its own connection, with no error listener', async () => {
  const picky = (method) =>
    plugin(
      method,
      {},
      {
        [method]: (message, done) =>
          done(`${message.data}` === method ? new Error() : null, message),
      },
    );
  const methods = ['processIncomingMessage', 'processOutgoingMessage'];
  const started = await startEchoServer({ extensions: methods.map(picky) });
  const join = async () => (await addRawClient(started, methods.join(', '))).peer;
  const bystander = await join();
  for (const [index, method] of methods.entries()) {
    const peer = await join();
    peer.send(text('fine'), text(method));
    expect(await peer.message()).toBe('fine');
    expect((await peer.closeFrame()).code).toBe([1007, 1011][index]);
    await peer.closed;
  }
  bystander.send(text('still here'));
  expect(await bystander.message()).toBe('still here');
});

test('the parts of messages count towards maxSendMemory until they are sent', async () => {
  const started = await startServer({ extensions: [plugin('a')], maxSendMemory: 300 * KiB });
  const [small, large] = [await addRawClient(started, 'a'), await addRawClient(started, 'a')];
  const begin = ({ socket }, size) => socket.send(Buffer.alloc(size * KiB), { fin: false });
  for (const _ of range(3)) {
    begin(small, 100);
    begin(large, 100);
    for (const { socket } of [small, large]) socket.send('');
    await Promise.all([small.peer.message(), large.peer.message()]);
  }
  const events = collectEvents(large.socket);
  begin(small, 100);
  begin(large, 250);
  expect(await events.next()).toEqual(['error', 'FLEETWS_ERR_SEND_BUDGET']);
  expect(small.socket.readyState).toBe(small.socket.OPEN);
});

test('a broadcast reaches sockets with and without plug-ins, as it was when passed', async () => {
  const started = await startServer({ extensions: [inverter()] });
  const inboxes = [];
  for (const extensions of [[inverter()], [], [inverter()]]) {
    inboxes.push(collectMessages((await connectPair(started, { extensions })).client));
  }
  const payload = Buffer.from(noise(200 * KiB));
  const expected = digest(payload);
  for (const _ of range(2)) started.server.broadcast(payload);
  payload.fill(0);
  for (const inbox of inboxes)
    expect((await inbox.take(2)).map(digest)).toEqual([expected, expected]);
});

test('every way to send keeps its order, however long each transform takes', async () => {
  const ways = {
    send: ({ socket }, data) => socket.send(data),
    blob: ({ socket }, data) => socket.send(new Blob([data]), { binary: false }),
    broadcast: ({ server }, data) => server.broadcast(data),
    stream: ({ socket }, data) => socket.createMessageStream({ binary: false }).end(data),
    parts({ socket }, data) {
      socket.send(data.slice(0, 1), { fin: false });
      socket.ping();
      socket.send(data.slice(1));
    },
    framed: ({ socket }, data) =>
      socket._sender.sendFrame(Sender.frame(Buffer.from(data), { fin: true, opcode: 1 })),
  };
  const step = fc.tuple(fc.constantFrom(...Object.keys(ways)), fc.constantFrom(0, 1, 900, 70_000));
  const property = fc.asyncProperty(
    fc.array(step, { minLength: 1, maxLength: 12 }),
    fc.infiniteStream(fc.nat(3)),
    fc.record({ perMessageDeflate: fc.boolean(), fragmentSize: fc.constantFrom(undefined, 500) }),
    async (steps, delays, settings) => {
      const later = (run) => turns(delays.next().value).then(run);
      const options = { ...settings, extensions: [suffix('a', 'rsv3', 'A', later), inverter()] };
      const started = await startServer(options);
      const pair = { ...started, ...(await connectPair(started, options)) };
      echo(pair.client);
      const events = collectEvents(pair.socket);
      pair.socket.removeAllListeners('pong');
      const sent = steps.map(([way, size], index) => {
        const data = letters(size, `${index}`);
        ways[way](pair, data);
        return digest(data);
      });
      expect((await events.take(sent.length)).map(([, data]) => digest(data))).toEqual(sent);
      await started.server.shutdown();
    },
  );
  await fc.assert(property, { seed: 7692, numRuns: 30 });
});

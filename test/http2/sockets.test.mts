import { once } from 'node:events';
import { constants } from 'node:http2';
import { buffer } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { digest, KiB, MiB, noise, range } from '../support/data.mts';
import { closed, collectEvents, collectMessages } from '../support/events.mts';
import { encodeFrames, MASK, text } from '../support/frames.mts';
import { connectPair, echo, HOST } from '../support/servers.mts';
import { addPair, ask, pageServer, startHttp2 } from './harness.mts';

/** A peer that speaks no WebSocket, and reads nothing until it is resumed. */
const addRaw = (started) => addPair(started, {}, ask);

test('messages of all sizes keep their order, on several streams at once', async () => {
  const started = await startHttp2();
  started.server.on('connection', echo);
  const pairs = [await addPair(started), await addPair(started)];
  const sizes = [0, 1, 9 * KiB, 5, 3 * MiB, 70 * KiB, 2];
  await Promise.all(
    pairs.map(async ({ client, events }, seed) => {
      const messages = sizes.map((size) => noise(size, seed));
      for (const message of messages) client.send(message);
      const echoes = await events.take(sizes.length);
      expect(echoes.map(([, data]) => digest(data))).toEqual(messages.map(digest));
    }),
  );
});

test('a Buffer may be reused after send', async () => {
  const { socket, events } = await addPair(await startHttp2());
  const bytes = Buffer.alloc(100 * KiB);
  for (const byte of range(3)) socket.send(bytes.fill(byte));
  bytes.fill(9);
  const received = await events.take(3);
  expect(received.map(([, data]) => [...new Set(data)])).toEqual([[0], [1], [2]]);
});

test('a room has members on both versions of HTTP', async () => {
  const http = pageServer({ allowHTTP1: true, settings: { enableConnectProtocol: true } });
  const started = await startHttp2({}, http);
  const { server, port } = started;
  const pairs = [
    await addPair(started),
    await connectPair({ server, url: `wss://${HOST}:${port}` }),
  ];
  const inboxes = pairs.map(({ client }) => collectMessages(client));
  for (const { socket } of pairs) server.join(socket, 'room');
  server.publish('room', 'plain');
  server.publish('room', 'newest', { latest: 'key' });
  for (const inbox of inboxes) expect(await inbox.take(2)).toEqual(['plain', 'newest']);
});

describe('the end', () => {
  test('of a closing handshake frees the stream', async () => {
    const { socket, client, request } = await addPair(await startHttp2());
    socket.close(4000, 'bye');
    const ends = await Promise.all([closed(socket), closed(client)]);
    expect(ends).toEqual(range(2).map(() => ({ code: 4000, reason: 'bye' })));
    expect(request.stream.destroyed).toBe(true);
  });

  test('by terminate comes behind what was sent, and spares other streams', async () => {
    const started = await startHttp2();
    const [{ socket, events }, other] = [await addPair(started), await addPair(started)];
    socket.send('last');
    socket.terminate();
    expect(await events.take(2)).toEqual([
      ['message', 'last'],
      ['close', 1006, ''],
    ]);
    other.socket.send('still here');
    expect(await other.events.next()).toEqual(['message', 'still here']);
  });

  describe.each([false, true])('with the socket paused: %s,', (isPaused) => {
    test.each([
      ['a reset', ({ stream }) => stream.close(constants.NGHTTP2_CANCEL)],
      ['an error', ({ stream }) => stream.close(constants.NGHTTP2_INTERNAL_ERROR)],
      ['a lost connection', (_, session) => session.destroy()],
    ])('by %s is 1006', async (_, end) => {
      const started = await startHttp2();
      const pair = await addRaw(started);
      if (isPaused) pair.socket.pause();
      end(pair, started.session);
      expect((await closed(pair.socket)).code).toBe(1006);
      expect(started.server.clients.size).toBe(0);
    });
  });

  test('by a reset does not wait for a write that is under way', async () => {
    const { socket, stream } = await addRaw(await startHttp2({ closeTimeout: 600_000 }));
    socket.send(noise(200 * KiB));
    await once(stream, 'readable');
    stream.destroy();
    expect((await closed(socket)).code).toBe(1006);
  });

  test("by the peer's half-close comes behind all that was sent", async () => {
    const { socket, stream } = await addRaw(await startHttp2());
    socket.send(noise(3 * MiB));
    const [bytes, { code }] = await Promise.all([buffer(stream.end()), closed(socket)]);
    expect([digest(bytes.subarray(10)), code]).toEqual([digest(noise(3 * MiB)), 1006]);
  });

  test('by a shutdown is 1001, and leaves the connection open', async () => {
    const started = await startHttp2();
    const { events } = await addPair(started);
    await started.server.shutdown();
    expect(await events.next()).toEqual(['close', 1001, '']);
    const [headers] = await once(started.session.request({ ':path': '/' }), 'response');
    expect(headers[':status']).toBe(200);
  });

  test('by a shutdown comes also for a peer that reads nothing', async () => {
    const started = await startHttp2();
    const { socket } = await addRaw(started);
    socket.send(noise(2 * MiB));
    await started.server.shutdown({ timeout: 50 });
    expect(socket.readyState).toBe(socket.CLOSED);
  });
});

describe('limits', () => {
  test.each([
    [{ maxPayload: 4 }, MASK, 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH'],
    [{}, null, 'WS_ERR_EXPECTED_MASK'],
  ])('%j holds', async (options, mask, code) => {
    const { socket, stream } = await addRaw(await startHttp2(options));
    const events = collectEvents(socket);
    stream.resume().write(encodeFrames([text('too long')], mask));
    expect(await events.next()).toEqual(['error', code]);
  });

  test('a peer that keeps up is not slow, although HTTP/2 writes nothing at once', async () => {
    const started = await startHttp2({ maxBufferedAmount: 8 * KiB });
    started.server.on('connection', (socket) => {
      for (const index of range(20)) socket.send(noise(10 * KiB, index));
    });
    const { events } = await addPair(started);
    expect((await events.take(20)).map(([name]) => name)).toEqual(range(20).map(() => 'message'));
  });

  test('a peer that does not read is closed, and holds up no other stream', async () => {
    const started = await startHttp2({ maxBufferedAmount: 2 * MiB });
    const [{ socket }, other] = [await addRaw(started), await addPair(started)];
    let sent = 0;
    for (; socket.readyState === socket.OPEN && sent < 100; sent++) socket.send(noise(100 * KiB));
    expect(sent).toBe(22);
    expect(await once(socket, 'slowConsumer')).toEqual(['close']);
    other.socket.send('hello');
    expect(await other.events.next()).toEqual(['message', 'hello']);
  });

  test("many peers that do not read stay within the connection's memory", async () => {
    const started = await startHttp2();
    for (const _ of range(80)) (await addRaw(started)).socket.send(noise(400 * KiB));
    expect((await ask(started.session)).status).toBe(200);
  });

  test('so does a long backlog for a peer that has half-closed', async () => {
    const started = await startHttp2();
    const { socket, stream } = await addRaw(started);
    socket.send(noise(12 * MiB));
    let received = 0;
    for await (const chunk of stream.end().iterator({ destroyOnReturn: false })) {
      received += chunk.length;
      if (received > 600 * KiB) break;
    }
    expect((await ask(started.session)).status).toBe(200);
  });

  test('send asks to wait, and drain follows when the peer reads', async () => {
    const { socket, stream } = await addRaw(await startHttp2());
    expect(socket.send(noise(2 * MiB))).toBe(false);
    stream.resume();
    await once(socket, 'drain');
    expect(socket.bufferedAmount).toBe(0);
  });

  test('the heartbeat drops a silent peer, and keeps one that is taking a large message', async () => {
    const started = await startHttp2({ heartbeat: { interval: 150, timeout: 150 } });
    const [reader, silent] = [await addRaw(started), await addRaw(started)];
    const dropped = closed(silent.socket);
    // At 16 KiB in 2 ms or more, this outlasts the heartbeat several times.
    reader.stream.on('data', () =>
      setTimeout(() => reader.stream.resume(), 2, reader.stream.pause()),
    );
    await new Promise((resolve, reject) => {
      reader.socket.send(noise(8 * MiB), (error) => (error ? reject(error) : resolve()));
    });
    expect((await dropped).code).toBe(1006);
  });
});

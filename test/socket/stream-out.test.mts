import { once } from 'node:events';
import { Readable } from 'node:stream';
import { finished, pipeline } from 'node:stream/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import WsClient from 'ws';
import { ABORTED, writeUntilHeldBack } from '../support/backpressure.mts';
import { runScript } from '../support/child.mts';
import { cutAt, digest, KiB, letters, MiB, noise, range } from '../support/data.mts';
import { Inflater } from '../support/deflate.mts';
import { closed, collectMessages, turns } from '../support/events.mts';
import { close, PING, PONG, ping } from '../support/frames.mts';
import { addRawClient, faceDeflatePeer, faceRawPeer, ROLES } from '../support/raw-peer.mts';
import { connect, startServer } from '../support/servers.mts';

const NO_CONTEXT = 'server_no_context_takeover; client_no_context_takeover';

describe.each(ROLES)('createMessageStream, as a %s', (role) => {
  test.each(['plain', 'compressed', NO_CONTEXT])('sends one message: %s', async (form) => {
    const { socket, peer } = await (form === 'plain'
      ? faceRawPeer(role)
      : faceDeflatePeer(role, {}, form === NO_CONTEXT ? form : ''));
    peer.inflater = new Inflater({ takeover: form !== NO_CONTEXT });
    const small = Buffer.from(letters(500));
    for (const parts of [[small, small, noise(300 * KiB), small], [], [small]]) {
      await pipeline(Readable.from(parts), socket.createMessageStream());
      expect(digest(await peer.message())).toBe(digest(Buffer.concat(parts)));
      socket.send(small);
      expect(await peer.message()).toEqual(small);
    }
  });

  test('compresses unless told not to', async () => {
    const { socket, peer } = await faceDeflatePeer(role);
    for (const compress of [undefined, false]) socket.createMessageStream({ compress }).end('a');
    expect((await peer.frames.take(4)).map(({ rsv }) => rsv)).toEqual([4, 0, 0, 0]);
  });

  test('never cuts text inside a character', async () => {
    const { socket, peer } = await faceRawPeer(role);
    const writer = socket.createMessageStream({ binary: false });
    const bytes = Buffer.from('é😀');
    const chunks = [
      ...cutAt(bytes, [1, 3, 4]),
      '\ud83d',
      '\ude00a\ud83d',
      Buffer.from('b'),
      '\ud83d',
    ];
    for (const chunk of chunks) await new Promise((resolve) => writer.write(chunk, resolve));
    writer.end();
    const frames = await peer.frames.take(5);
    expect(frames.map(({ payload }) => `${payload}`)).toEqual([
      'é',
      '😀',
      '😀a',
      '\ufffdb',
      '\ufffd',
    ]);
    expect([frames[0].opcode, frames[4].fin]).toEqual([1, true]);
  });

  test('other messages and the close wait their turn, and control frames do not', async () => {
    const { socket, peer } = await faceRawPeer(role);
    const first = socket.createMessageStream({ binary: false });
    const reused = Buffer.from('second');
    socket.send(reused, { binary: false });
    reused.fill(0);
    socket.createMessageStream({ binary: false }).end('third');
    socket.send('four', { fin: false });
    socket.send('th');
    socket.ping();
    peer.send(ping());
    expect((await peer.frames.take(2)).map(({ opcode }) => opcode)).toEqual([PING, PONG]);
    socket.close(1000);
    first.end('first');
    expect(await peer.messages(4)).toEqual(['first', 'second', 'third', 'fourth']);
    expect((await peer.closeFrame()).code).toBe(1000);
  });

  test('many streams can wait, without a warning', async () => {
    const { socket, peer } = await faceRawPeer(role);
    const warnings = [];
    const record = (warning) => warnings.push(warning.message);
    process.on('warning', record);
    onTestFinished(() => process.off('warning', record));
    for (const index of range(30)) socket.createMessageStream({ binary: false }).end(`${index}`);
    expect(await peer.messages(30)).toEqual(range(30).map(String));
    expect(warnings).toEqual([]);
  });

  test('holds its source back, and is no slow consumer', async () => {
    const { socket, peer } = await faceRawPeer(role, { maxBufferedAmount: KiB });
    peer.tcp.pause();
    const writer = socket.createMessageStream();
    const sent = await writeUntilHeldBack(
      () => writer.write(Buffer.alloc(256 * KiB)),
      () => writer.writableNeedDrain,
      400,
    );
    expect(sent).toBeLessThan(400);
    peer.tcp.resume();
    await finished(writer.end());
    expect((await peer.message()).length).toBe(sent * 256 * KiB);
  });

  test('destroying a stream before its first byte costs nothing', async () => {
    const { socket, peer } = await faceRawPeer(role);
    const [current, waiting] = [socket.createMessageStream(), socket.createMessageStream()];
    socket.send('next');
    waiting.destroy();
    current.destroy();
    expect(await peer.message()).toBe('next');
  });

  test('destroying it midway closes with 1011, and fails what waited', async () => {
    const { socket, peer } = await faceRawPeer(role);
    const writer = socket.createMessageStream();
    const waited = new Promise((resolve) => socket.send('never', resolve));
    writer.write('half');
    await peer.frames.next();
    writer.destroy();
    expect([(await peer.closeFrame()).code, (await waited).code]).toEqual([1011, ABORTED]);
  });

  test.each([
    ['a reset', ({ peer }) => peer.tcp.resetAndDestroy()],
    ['a close frame', ({ peer }) => peer.send(close(1000))],
    ['terminate', ({ socket }) => socket.terminate()],
    ['closeTimeout', ({ socket }) => socket.close()],
  ])('current, waiting and later streams get an error after %s', async (_, end) => {
    const opened = await faceRawPeer(role, { closeTimeout: 50 });
    const { socket } = opened;
    const writers = [socket.createMessageStream(), socket.createMessageStream()];
    const errors = Promise.all(writers.map((writer) => once(writer, 'error')));
    writers[0].write('half');
    await opened.peer.frames.next();
    end(opened);
    await closed(socket);
    expect((await errors).map(([{ code }]) => code)).toEqual([ABORTED, ABORTED]);
    await expect(finished(socket.createMessageStream())).rejects.toThrow('not open');
  });

  test('a stream gets an error if the socket ends just as its turn comes', async () => {
    const { socket } = await faceRawPeer(role);
    const writer = socket.createMessageStream();
    socket.terminate();
    await expect(finished(writer)).rejects.toMatchObject({ code: ABORTED });
  });
});

test('broadcasts wait behind a compressed stream, for that socket alone', async () => {
  const started = await startServer({ perMessageDeflate: { threshold: 0 } });
  const busy = await addRawClient(started, 'permessage-deflate');
  const idle = await addRawClient(started, 'permessage-deflate');
  const [part, ...news] = [letters(900), letters(900, 1), letters(100 * KiB, 2)];
  const writer = busy.socket.createMessageStream({ binary: false });
  writer.write(part);
  await turns();
  for (const message of news) started.server.broadcast(message);
  busy.socket.send(part);
  expect(await idle.peer.messages(2)).toEqual(news);
  writer.end(part);
  expect(await busy.peer.messages(4)).toEqual([part + part, ...news, part]);
});

test('a peer that leaves midway does not crash a server that pipes to it', async () => {
  const result = await runScript(`
    import { PassThrough } from 'node:stream';
    import { Server, WebSocket } from 'fleetws';
    const server = new Server({ host: '127.0.0.1', port: 0 }, () => {
      const client = new WebSocket('ws://127.0.0.1:' + server.address().port);
      client.on('stream', () => client.terminate());
    });
    server.on('connection', (socket) => {
      const source = new PassThrough();
      source.pipe(socket.createMessageStream()).on('close', () => server.close());
      source.write(Buffer.alloc(100_000));
    });
  `);
  expect(result).toMatchObject({ code: 0, stderr: '' });
});

describe('fragmentSize', () => {
  const shapes = (frames) =>
    frames.map(({ opcode, fin, payload }) => [opcode, fin, payload.length]);

  test.each(ROLES)('splits messages and no control frames, as a %s', async (role) => {
    const { socket, peer } = await faceRawPeer(role, { fragmentSize: 4 });
    socket.send('four');
    socket.send(Buffer.alloc(9));
    socket.ping('a long ping');
    socket.send('');
    socket.send('eight...', { fin: false });
    expect(shapes(await peer.frames.take(8))).toEqual([
      [1, true, 4],
      [2, false, 4],
      [0, false, 4],
      [0, true, 1],
      [PING, true, 11],
      [1, true, 0],
      [1, false, 4],
      [0, false, 4],
    ]);
  });

  test('splits broadcasts and streams', async () => {
    const started = await startServer({ fragmentSize: 100 * KiB });
    const { socket, peer } = await addRawClient(started);
    started.server.broadcast(noise(250 * KiB));
    socket.createMessageStream().end(noise(150 * KiB));
    const sizes = (await peer.frames.take(6)).map(({ payload }) => payload.length / KiB);
    expect(sizes).toEqual([100, 100, 50, 100, 50, 0]);
  });

  test.each([false, true])('ws reassembles them (compressed: %s)', async (perMessageDeflate) => {
    const { server, url } = await startServer({ fragmentSize: 1001, perMessageDeflate });
    const [[socket], client] = await Promise.all([
      once(server, 'connection'),
      connect(url, {}, WsClient),
    ]);
    const messages = collectMessages(client);
    const sent = [letters(5000), `${letters(MiB)}${'€'.repeat(5000)}`];
    for (const message of sent) {
      socket.send(message);
      server.broadcast(message);
      socket.createMessageStream({ binary: false }).end(message);
    }
    const expected = sent.flatMap((message) => Array(3).fill(digest(message)));
    expect((await messages.take(6)).map(digest)).toEqual(expected);
  });
});

import { describe, expect, test } from 'vitest';
import { ABORTED, readAll, writeUntilHeldBack } from '../support/backpressure.mts';
import { runScript } from '../support/child.mts';
import { cutAt, digest, hex, KiB, MiB, noise, range } from '../support/data.mts';
import { deflate } from '../support/deflate.mts';
import { closed, Inbox, nextEvent, turns } from '../support/events.mts';
import { expectFailure } from '../support/expectations.mts';
import {
  BINARY,
  binary,
  close,
  continuation,
  fragments,
  ping,
  pong,
  RSV1,
  TEXT,
  text,
} from '../support/frames.mts';
import { faceDeflatePeer, faceRawPeer, ROLES } from '../support/raw-peer.mts';

async function faceStreams(role, options = {}) {
  const opened = await faceDeflatePeer(role, options);
  const streams = new Inbox();
  opened.socket.on('stream', (stream, isBinary) =>
    streams.push(Object.assign(stream, { isBinary })),
  );
  return { ...opened, streams };
}

describe.each(ROLES)('the stream event, as a %s', (role) => {
  describe.each(['plain', 'compressed'])('%s', (form) => {
    const wire = (data) => (form === 'plain' ? Buffer.from(data) : deflate(data));
    const fields = { rsv: form === 'plain' ? 0 : RSV1 };
    const whole = (data) => binary(wire(data), fields);
    /** The frames of a message that is cut in half. */
    const halves = (data, bytes = wire(data)) =>
      fragments(BINARY, cutAt(bytes, [bytes.length >> 1]), fields);

    test('takes the messages above streamThreshold, past maxPayload', async () => {
      const { peer, events, streams } = await faceStreams(role, {
        streamThreshold: 100,
        maxPayload: KiB,
      });
      peer.send(...[100, 101, MiB, 5].map((size) => whole(noise(size))));
      for (const size of [101, MiB]) {
        const stream = await streams.next();
        expect([stream.isBinary, digest(await readAll(stream))]).toEqual([
          true,
          digest(noise(size)),
        ]);
      }
      expect(await events.take(2)).toEqual([100, 5].map((size) => ['message', noise(size)]));
    });

    test('begins before the message has ended, and lets pings through', async () => {
      const { peer, events, streams } = await faceStreams(role);
      const [first, last] = halves(noise(200 * KiB));
      peer.send(first, ping('between'));
      const content = readAll(await streams.next());
      expect(await events.next()).toEqual(['ping', 'between']);
      peer.send(last);
      expect(digest(await content)).toBe(digest(noise(200 * KiB)));
    });

    test('never cuts text inside a character', async () => {
      const { peer, streams } = await faceStreams(role, { streamThreshold: 5 });
      const message = '\ufeffé😀€'.repeat(20);
      const bytes = wire(message);
      peer.send(...fragments(TEXT, cutAt(bytes, range(bytes.length)), fields));
      const chunks = await (await streams.next()).toArray();
      expect(chunks.join('')).toBe(message);
      expect(chunks.every((chunk) => chunk.isWellFormed())).toBe(true);
    });

    test.each([
      ['invalid text', 1007, 'WS_ERR_INVALID_UTF8', TEXT, hex('ff')],
      ['text that ends in a character', 1007, 'WS_ERR_INVALID_UTF8', TEXT, hex('e282')],
      [
        'more than maxStreamPayload',
        1009,
        'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH',
        BINARY,
        Buffer.alloc(MiB),
      ],
    ])('fails on %s', async (_, closeCode, code, opcode, tail) => {
      const opened = await faceStreams(role, { maxStreamPayload: MiB });
      const head = Buffer.alloc(100 * KiB, 'a');
      const first = form === 'plain' ? head : Buffer.concat([deflate(head), hex('0000ffff')]);
      const frames = fragments(opcode, [first, wire(tail)], fields);
      opened.peer.send(frames[0]);
      const content = readAll(await opened.streams.next());
      opened.peer.send(frames[1]);
      await expect(content).rejects.toMatchObject({ code: ABORTED, cause: { code } });
      await expectFailure(opened, closeCode, code);
    });

    test.each([
      ['a reset', ({ peer }) => peer.tcp.resetAndDestroy()],
      ['the end of TCP', ({ peer }) => peer.tcp.end()],
      ['a close frame', ({ peer }) => peer.send(close(1000))],
      ['terminate', ({ socket }) => socket.terminate()],
    ])('gives an error after %s', async (_, end) => {
      const opened = await faceStreams(role);
      opened.peer.send(halves(noise(200 * KiB))[0]);
      const content = readAll(await opened.streams.next());
      end(opened);
      await expect(content).rejects.toMatchObject({ code: ABORTED });
    });

    test('holds the peer back until the reader goes on', async () => {
      const { peer, streams } = await faceStreams(role);
      const block = noise(256 * KiB);
      const part = form === 'plain' ? block : Buffer.concat([deflate(block), hex('0000ffff')]);
      peer.send(binary('', { ...fields, fin: false }));
      const sent = await writeUntilHeldBack(
        () => peer.send(continuation(part, { fin: false })),
        () => peer.tcp.writableLength > 0,
        400,
      );
      const stream = await streams.next();
      expect(stream.readableLength).toBeLessThan(MiB);
      peer.send(continuation(wire('')));
      expect(await stream.reduce((size, chunk) => size + chunk.length, 0)).toBe(
        sent * block.length,
      );
    });

    test('a reader that gives up skips the rest of its message', async () => {
      const { peer, events, streams } = await faceStreams(role);
      peer.send(whole(noise(2 * MiB)), text('next'));
      for await (const _ of await streams.next()) break;
      expect(await events.next()).toEqual(['message', 'next']);
    });

    test.each(['terminate', 'close'])(
      '%s in the listener ends a socket whose stream nobody reads',
      async (method) => {
        const { socket, peer } = await faceStreams(role, { closeTimeout: 50 });
        socket.on('stream', () => socket[method]());
        peer.send(whole(noise(2 * MiB)));
        expect((await closed(socket)).code).toBe(1006);
      },
    );

    test('a message whose listener has gone meanwhile arrives whole', async () => {
      const { socket, peer, events } = await faceStreams(role);
      const [first, last] = fragments(BINARY, cutAt(wire(noise(MiB)), [100]), fields);
      peer.send(first, pong());
      await events.next();
      socket.removeAllListeners('stream');
      peer.send(last);
      expect(digest((await events.next())[1])).toBe(digest(noise(MiB)));
    });
  });

  test('a message that has arrived can be read after the close', async () => {
    const { socket, peer, streams } = await faceStreams(role);
    peer.send(binary(noise(100 * KiB)));
    peer.tcp.end();
    await closed(socket);
    expect(digest(await readAll(await streams.next()))).toBe(digest(noise(100 * KiB)));
  });

  describe('unread messages that have arrived hold back the next', () => {
    async function fallBehind() {
      const opened = await faceStreams(role);
      const sent = range(6).map((value) => Buffer.alloc(200 * KiB, value));
      const started = [];
      opened.socket.on('stream', (stream) => started.push(stream));
      opened.peer.send(...sent.map((payload) => binary(deflate(payload), { rsv: RSV1 })));
      const first = await opened.streams.take(2);
      await turns(20);
      expect(started).toHaveLength(2);
      return { ...opened, sent, first };
    }

    test('until they are read', async () => {
      const { streams, sent, first } = await fallBehind();
      for (const payload of sent) {
        const stream = first.shift() ?? (await streams.next());
        expect(digest(await readAll(stream))).toBe(digest(payload));
      }
    });

    test('but not the close after terminate', async () => {
      const { socket, sent, first } = await fallBehind();
      socket.terminate();
      await closed(socket);
      expect(digest(await readAll(first[1]))).toBe(digest(sent[1]));
    });
  });

  test('a small frame that inflates hugely waits for its reader', async () => {
    const { peer, streams } = await faceStreams(role);
    peer.send(binary(deflate(Buffer.alloc(48 * MiB)), { rsv: RSV1 }));
    const stream = await streams.next();
    let [size, most] = [0, 0];
    while (!stream.readableEnded) {
      for (let last = -1; last !== stream.readableLength; await turns(200))
        last = stream.readableLength;
      most = Math.max(most, stream.readableLength);
      size += stream.read()?.length ?? 0;
    }
    expect(size).toBe(48 * MiB);
    expect(most).toBeLessThan(17 * MiB);
  });

  test('a read of more than the stream buffers is satisfied', async () => {
    const { peer, streams } = await faceStreams(role);
    peer.send(binary(noise(2 * MiB)));
    const stream = await streams.next();
    const chunk = await new Promise((resolve) => {
      stream.on('readable', () => {
        const bytes = stream.read(MiB);
        if (bytes) resolve(bytes);
      });
    });
    expect(digest(chunk)).toBe(digest(noise(MiB)));
  });

  test('an announced length above maxStreamPayload makes no stream', async () => {
    const opened = await faceRawPeer(role);
    const streamed = nextEvent(opened.socket, 'stream');
    opened.peer.send(binary('', { length: 2 ** 32 + 1 }));
    await expectFailure(opened, 1009, 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH');
    expect(await Promise.race([streamed, 'none'])).toBe('none');
  });
});

test("an exception in a reader's listener is uncaught, and costs the socket nothing", async () => {
  const result = await runScript(`
    import { Server, WebSocket } from 'fleetws';
    const errors = new Set();
    process.on('uncaughtException', ({ message }) => errors.add(message));
    let client;
    const server = new Server({ host: '127.0.0.1', port: 0 }, () => {
      client = new WebSocket('ws://127.0.0.1:' + server.address().port);
      client.on('open', () => client.send(Buffer.alloc(100_000), { fin: false }));
      client.on('close', (code) => console.log(code, ...errors, server.close() ?? ''));
    });
    server.on('connection', (socket) => {
      socket.on('message', () => socket.close(1000));
      socket.on('stream', (stream) => {
        let size = 0;
        stream.on('readable', () => {
          size += stream.read()?.length ?? 0;
          if (size === 100_000) client.send('', () => client.send('next'));
          throw new Error('mine');
        });
      });
    });
  `);
  expect(result.stdout.trim()).toBe('1000 mine');
});

import { once } from 'node:events';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { KiB, range } from '../support/data.mts';
import { deflate } from '../support/deflate.mts';
import { collectEvents } from '../support/events.mts';
import { expectFailure } from '../support/expectations.mts';
import { binary, close, continuation, ping, pong, RSV1, text } from '../support/frames.mts';
import { addRawClient, faceRawPeer } from '../support/raw-peer.mts';
import { startServer } from '../support/servers.mts';

async function addPeer(started, extensions = undefined) {
  const opened = await addRawClient(started, extensions);
  return { ...opened, events: collectEvents(opened.socket) };
}

describe('rateLimit', () => {
  const TOO_FAST = 'FLEETWS_ERR_RATE_LIMIT';
  const burst = (count, frame = text('x')) => Array(count).fill(frame);

  /** Stops the clock that the limiter reads. The result moves it on. */
  function stopClock() {
    let now = performance.now();
    const spy = vi.spyOn(performance, 'now').mockImplementation(() => now);
    onTestFinished(() => spy.mockRestore());
    return (milliseconds) => {
      now += milliseconds;
    };
  }

  test.each([text('x'), ping(), pong()])('counts frames like %j', async (frame) => {
    stopClock();
    const opened = await faceRawPeer('server', { rateLimit: { messages: 5 }, autoPong: false });
    opened.peer.send(...burst(9, frame));
    await opened.events.take(5);
    await expectFailure(opened, 1008, TOO_FAST);
  });

  test.each([
    ['messages', burst(3, binary(Buffer.alloc(400))), 2],
    [
      'empty fragments',
      [text('', { fin: false }), ...burst(200, continuation('', { fin: false }))],
      0,
    ],
  ])('counts the bytes of %s', async (_, frames, delivered) => {
    stopClock();
    const opened = await faceRawPeer('server', { rateLimit: { bytes: 1000 } });
    opened.peer.send(...frames);
    await opened.events.take(delivered);
    await expectFailure(opened, 1008, TOO_FAST);
  });

  test("refills with time, up to one second's worth, for each socket", async () => {
    const advance = stopClock();
    const started = await startServer({ rateLimit: { messages: 4 } });
    const [first, second] = [await addPeer(started), await addPeer(started)];
    for (const [wait, count] of [
      [0, 4],
      [600, 2],
      [60_000, 4],
    ]) {
      advance(wait);
      first.peer.send(...burst(count));
      expect(await first.events.take(count)).toEqual(burst(count, ['message', 'x']));
    }
    first.peer.send(text('x'));
    await expectFailure(first, 1008, TOO_FAST);
    second.peer.send(...burst(4), close(1000));
    expect((await second.events.take(5)).at(-1)).toEqual(['close', 1000, '']);
  });

  test('does not blame the peer for what piled up while the socket was paused', async () => {
    const advance = stopClock();
    const opened = await faceRawPeer('server', { rateLimit: { messages: 4 } });
    opened.socket.pause();
    advance(3100);
    opened.socket.resume();
    opened.peer.send(...burst(17));
    expect(await opened.events.take(16)).toEqual(burst(16, ['message', 'x']));
    await expectFailure(opened, 1008, TOO_FAST);
  });
});

describe('setMaxPayload', () => {
  const TOO_BIG = 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH';
  const large = 'x'.repeat(5000);

  test.each([
    ['plain', text(large)],
    ['compressed', text(deflate(large), { rsv: RSV1 })],
  ])('raises the limit for one socket, from its next %s message on', async (_, frame) => {
    const started = await startServer({ maxPayload: 100, perMessageDeflate: true });
    const user = await addPeer(started, 'permessage-deflate');
    const guest = await addPeer(started, 'permessage-deflate');
    user.socket.once('message', () => user.socket.setMaxPayload(5000));
    user.peer.send(text('login'), frame, text(`${large}x`));
    guest.peer.send(frame);
    expect((await user.events.take(2))[1]).toEqual(['message', large]);
    for (const opened of [user, guest]) await expectFailure(opened, 1009, TOO_BIG);
  });

  test('lowers it too, and rejects nonsense', async () => {
    const opened = await faceRawPeer('server');
    expect(() => opened.socket.setMaxPayload(-1)).toThrow('"maxPayload" must be');
    opened.socket.setMaxPayload(3);
    opened.peer.send(text('four'));
    await expectFailure(opened, 1009, TOO_BIG);
  });
});

describe('maxReceiveMemory', () => {
  const NO_ROOM = 'FLEETWS_ERR_RECEIVE_BUDGET';
  const options = { maxReceiveMemory: 1000 * KiB, perMessageDeflate: true };

  /** Connects a peer that has `size` bytes of an unfinished message on the server. */
  async function begin(started, size, compressed = false) {
    const opened = await addPeer(started, 'permessage-deflate');
    const data = Buffer.alloc(size);
    const flushed = Buffer.concat([deflate(data), Buffer.from([0, 0, 255, 255])]);
    const frame = compressed ? binary(flushed, { rsv: RSV1 }) : binary(data);
    opened.peer.send({ ...frame, fin: false }, pong('read'));
    await opened.events.next();
    async function finish() {
      opened.peer.send(continuation(compressed ? Buffer.alloc(1) : ''));
      return (await opened.events.next())[1].length;
    }
    return { ...opened, finish };
  }

  test.each([false, true])('ends the largest unfinished message (compressed: %s)', async (zip) => {
    const started = await startServer(options);
    const largest = await begin(started, 600 * KiB, zip);
    const others = [await begin(started, 300 * KiB, zip), await begin(started, 200 * KiB, zip)];
    await expectFailure(largest, 1013, NO_ROOM);
    expect([await others[0].finish(), await others[1].finish()]).toEqual([300 * KiB, 200 * KiB]);
  });

  test('ends the newcomer if it is the largest', async () => {
    const started = await startServer(options);
    const [modest, greedy] = [await begin(started, 300 * KiB), await addPeer(started)];
    greedy.peer.send(binary(Buffer.alloc(900 * KiB)));
    await expectFailure(greedy, 1013, NO_ROOM);
    expect(await modest.finish()).toBe(300 * KiB);
  });

  test('lets a lone message pass the budget, and small ones beside it', async () => {
    const started = await startServer(options);
    const [lone, small] = [await begin(started, 2000 * KiB), await begin(started, 64 * KiB)];
    expect([await small.finish(), await lone.finish()]).toEqual([64 * KiB, 2000 * KiB]);
  });

  test('gets back what finished, broken and streamed messages held', async () => {
    const started = await startServer({ ...options, streamThreshold: 500 * KiB });
    const witness = await begin(started, 450 * KiB);
    for (const round of range(4)) {
      await (await begin(started, 400 * KiB, round % 2)).finish();
      const broken = await begin(started, 400 * KiB, round % 2);
      broken.peer.tcp.destroy();
      await broken.events.next();
      const { socket, peer } = await addPeer(started);
      peer.send(binary(Buffer.alloc(400 * KiB), { fin: false }));
      peer.send(continuation(Buffer.alloc(400 * KiB), { fin: false }));
      await once(socket, 'stream');
    }
    expect(await witness.finish()).toBe(450 * KiB);
  });
});

import { describe, expect, test } from 'vitest';
import { KiB, MiB, noise, range } from '../support/data.mts';
import { deflate } from '../support/deflate.mts';
import { binary, continuation, ping, RSV1 } from '../support/frames.mts';
import {
  bombs,
  crowd,
  DEFLATE,
  endlessFragments,
  flushed,
  pingFlood,
  pour,
  slowHandshakes,
  unreadMessages,
  wire,
} from './abuse.mts';
import { startCappedServer } from './capped-server.mts';

const NO_ROOM = 'FLEETWS_ERR_RECEIVE_BUDGET';
const TOO_BIG = 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH';

/** The default budget, beside what connections take anyway, and garbage at the peak. */
const BOUNDS = { held: 560 * MiB, peak: 900 * MiB };

const compressed = (payload, fields) => binary(payload, { rsv: RSV1, fin: false, ...fields });
const more = (payload) => continuation(payload, { fin: false });

/**
 * Ways to leave a message unfinished. Each takes more than the budget if nothing stops it, most of
 * them with a payload that is within it. A ping at the end shows when it has been taken in.
 */
const UNFINISHED = {
  'most of a large frame': {
    count: 30,
    frames: () => [binary(Buffer.alloc(24 * MiB), { length: 25 * MiB })],
  },
  'the start of a frame, for which room is reserved': {
    count: 600,
    frames: () => [binary(Buffer.alloc(400 * KiB), { length: 6 * MiB })],
  },
  'fragments that have just outgrown their buffer': {
    count: 100,
    frames: () => [binary(Buffer.alloc(4 * MiB), { fin: false }), more('a'), ping()],
  },
  'compressed input that has not been inflated': {
    count: 2200,
    extensions: DEFLATE,
    frames: () => [compressed(deflate(noise(250 * KiB)), { length: MiB })],
  },
  'an inflater that has had one byte': {
    count: 4600,
    extensions: DEFLATE,
    frames: () => [compressed(flushed('a')), ping()],
  },
  'inflated fragments of awkward sizes': {
    count: 100,
    extensions: DEFLATE,
    frames() {
      const parts = [64, 33, 31].map((size) => more(flushed(Buffer.alloc(size * KiB))));
      return [compressed(''), ...range(38).flatMap(() => parts), ping()];
    },
  },
};

describe.each(['native', 'fallback'])('on the %s engine', { timeout: 120_000 }, (engine) => {
  const start = () => startCappedServer({ FLEETWS_ENGINE: engine, FLEETWS_IO: undefined });

  test.each(Object.keys(UNFINISHED))('maxReceiveMemory bounds %s', async (name) => {
    const { count, extensions, frames: build } = UNFINISHED[name];
    const frames = build();
    const bytes = wire(...frames);
    const server = await start();
    async function act(peer) {
      await pour(peer, bytes);
      if (frames.at(-1).opcode === ping().opcode) await peer.frames.next();
    }
    await crowd(server.port, count, act, extensions);
    await server.until(({ bytesReceived }) => bytesReceived >= count * bytes.length);
    const endings = await server.expectUnharmed(BOUNDS);
    expect(Object.keys(endings)).toEqual([NO_ROOM]);
    expect(endings[NO_ROOM]).toBeLessThan(count);
  });

  test('bombs, fragments, floods and slow handshakes at once harm no healthy client', async () => {
    const server = await start();
    const [bombCodes, fragmentCodes, pingersDropped] = await Promise.all([
      bombs(server.port, 100),
      endlessFragments(server.port, 4, Buffer.alloc(32 * KiB)),
      pingFlood(server.port, 20, Buffer.alloc(125), false),
      unreadMessages(server.port, 1),
      slowHandshakes(server.port, 500),
    ]);
    expect(new Set([...bombCodes, ...fragmentCodes])).toEqual(new Set([1009, 1013]));
    expect(pingersDropped).not.toContain(false);
    const endings = await server.expectUnharmed({ peak: BOUNDS.peak + 100 * MiB, held: 80 * MiB });
    expect(Object.keys(endings).sort()).toEqual([NO_ROOM, TOO_BIG, 'slowConsumer']);
  });
});

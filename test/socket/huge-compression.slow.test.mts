import { Server } from 'fleetws';
import { describe, expect, test } from 'vitest';
import { digest, letters, MiB, range } from '../support/data.mts';
import { Deflater, deflate } from '../support/deflate.mts';
import { collectMessages, Inbox, turns } from '../support/events.mts';
import { binary, close, encodeFrames, MASK, ping, RSV1, text } from '../support/frames.mts';
import { faceDeflatePeer, ROLES } from '../support/raw-peer.mts';
import { closeAfterTest } from '../support/servers.mts';
import { upgradeWire } from '../support/wire.mts';

const HUGE = letters(1000).repeat(2000);

// A wire takes and gives its bytes at once, so any turn counted here is one that zlib allowed.
describe('the event loop turns', () => {
  async function openWire() {
    const server = closeAfterTest(new Server({ noServer: true, perMessageDeflate: true }));
    return { server, ...(await upgradeWire(server, 'permessage-deflate')) };
  }

  async function turnsUntil(isDone) {
    let count = 0;
    for (; !isDone(); count++) await turns();
    return count;
  }

  test.each([
    ['send', ({ socket }, data) => socket.send(data)],
    ['broadcast', ({ server }, data) => server.broadcast(data)],
  ])('while %s compresses a huge message', async (_name, send) => {
    const opened = await openWire();
    send(opened, letters(6 * MiB));
    expect(await turnsUntil(() => opened.wire.frames.at(-1)?.fin)).toBeGreaterThan(5);
    expect(opened.wire.frames[0].rsv).toBe(RSV1);
  });

  test('while a small frame inflates to a huge message', async () => {
    const { socket, wire } = await openWire();
    const received = collectMessages(socket);
    const payload = deflate(Buffer.alloc(48 * MiB));
    wire.push(encodeFrames([binary(payload, { rsv: RSV1 })], MASK));
    expect(await turnsUntil(() => received.items.length > 0)).toBeGreaterThan(3);
    expect((await received.next()).length).toBe(48 * MiB);
  });
});

describe.each(ROLES)('as a %s', (role) => {
  test.each(['', 'x'])('huge text keeps its surrogate pairs, after %j', async (prefix) => {
    const { socket, peer } = await faceDeflatePeer(role);
    const sent = prefix + '😀'.repeat(MiB + 7);
    socket.send(sent);
    expect(digest(await peer.message())).toBe(digest(sent));
  });

  test('sends keep their order around huge messages', async () => {
    const { socket, peer } = await faceDeflatePeer(role);
    const sent = ['first', HUGE, letters(1000), 'plain', HUGE.slice(7), letters(1000)];
    for (const message of sent) socket.send(message, { compress: message !== 'plain' });
    expect((await peer.messages(sent.length)).map(digest)).toEqual(sent.map(digest));
  });

  test.each([
    ['a close frame', [close(1000)], [['close', 1000, '']]],
    ['a fault', [{ opcode: 3 }], [['error', 'WS_ERR_INVALID_OPCODE']]],
    ['the end of the stream', [], [['close', 1006, '']]],
  ])('events keep their order around huge messages, up to %s', async (_name, last, ending) => {
    const { peer, events } = await faceDeflatePeer(role);
    const deflater = new Deflater();
    const compressed = (message) => text(deflater.deflate(message), { rsv: RSV1 });
    const small = letters(1000);
    peer.send(
      compressed(HUGE),
      text('plain'),
      ping('p'),
      compressed(small),
      compressed(HUGE),
      ...last,
    );
    peer.tcp.end();
    expect((await events.take(5)).map(([name, data]) => [name, digest(data)])).toEqual([
      ['message', digest(HUGE)],
      ['message', digest('plain')],
      ['ping', digest('p')],
      ['message', digest(small)],
      ['message', digest(HUGE)],
    ]);
    expect(await events.take(1)).toEqual(ending);
  });

  test('disconnects in mid-compression answer every callback and free every slot', async () => {
    const outcomes = new Inbox();
    const incoming = text(deflate(HUGE), { rsv: RSV1 });
    // More than the 10 jobs that concurrencyLimit allows at once.
    for (const index of range(12)) {
      const { socket, peer } = await faceDeflatePeer(role);
      peer.send(incoming);
      await turns(2);
      for (const _message of range(2)) socket.send(HUGE, () => outcomes.push(index));
      if (index % 2 === 0) socket.terminate();
      else peer.tcp.resetAndDestroy();
    }
    const answered = (await outcomes.take(24)).sort((a, b) => a - b);
    expect(answered).toEqual(range(12).flatMap((index) => [index, index]));

    const { socket, peer, events } = await faceDeflatePeer(role);
    peer.send(incoming);
    socket.send((await events.next())[1]);
    expect(digest(await peer.message())).toBe(digest(HUGE));
    expect(outcomes.items).toEqual([]);
  });
});

import { describe, expect, test } from 'vitest';
import { digest, hex, KiB, letters, MiB, noise, range } from '../support/data.mts';
import { collectMessages, turns } from '../support/events.mts';
import { BINARY, binary, TEXT, text } from '../support/frames.mts';
import { faceDeflatePeer, faceRawPeer, ROLES } from '../support/raw-peer.mts';

const BYTES = noise(64);

function copyInto(buffer) {
  new Uint8Array(buffer).set(BYTES);
  return buffer;
}

const plain = () => copyInto(new ArrayBuffer(64));
const shared = () => copyInto(new SharedArrayBuffer(64));

/** Each covers bytes 8 to 40 of a larger buffer. */
const VIEWS = [
  ['a Buffer subarray', () => Buffer.from(plain()).subarray(8, 40)],
  ['a Uint8Array', () => new Uint8Array(plain(), 8, 32)],
  ['a Uint16Array', () => new Uint16Array(plain(), 8, 16)],
  ['a Float64Array', () => new Float64Array(plain(), 8, 4)],
  ['a BigInt64Array', () => new BigInt64Array(plain(), 8, 4)],
  ['a DataView', () => new DataView(plain(), 8, 32)],
  ['a view of shared memory', () => new Int32Array(shared(), 8, 8)],
  ['an ArrayBuffer', () => plain().slice(8, 40)],
  ['a SharedArrayBuffer', () => shared().slice(8, 40)],
];

describe.each(ROLES)('as a %s', (role) => {
  test.each(VIEWS)('sends the bytes of %s, and no others', async (_name, make) => {
    const { socket, peer } = await faceDeflatePeer(role);
    socket.ping(make());
    socket.pong(make());
    socket.send(make(), { compress: false });
    socket.send(make(), { compress: true });
    const payloads = (await peer.frames.take(3)).map(({ payload }) => payload);
    expect([...payloads, await peer.message()]).toEqual(Array(4).fill(BYTES.subarray(8, 40)));
  });

  test('sizes control payloads in bytes', async () => {
    const { socket } = await faceRawPeer(role);
    for (const tooLong of [
      new Uint16Array(63),
      new DataView(new ArrayBuffer(126)),
      'é'.repeat(63),
    ]) {
      expect(() => socket.ping(tooLong)).toThrow(RangeError);
      expect(() => socket.pong(tooLong)).toThrow(RangeError);
    }
  });

  test('sends only the viewed bytes of a close reason', async () => {
    const { socket, peer } = await faceRawPeer(role);
    socket.close(1000, new TextEncoder().encode('secret-reason-secret').subarray(7, 13));
    expect(await peer.closeFrame()).toEqual({ code: 1000, reason: 'reason' });
  });

  test('refuses a close reason whose elements are not bytes', async () => {
    const { socket } = await faceRawPeer(role);
    expect(() => socket.close(1000, new Float32Array(20))).toThrow(TypeError);
  });

  test('sends lone surrogates as U+FFFD', async () => {
    const { socket, peer } = await faceDeflatePeer(role);
    const broken = '\udc00a\ud83d\ude00\ud800';
    const repaired = hex('efbfbd 61 f09f9880 efbfbd');
    socket.ping(broken);
    socket.send(broken, { compress: false });
    socket.send(broken, { binary: true });
    socket.close(1000, broken);
    expect((await peer.frames.take(2)).map(({ payload }) => payload)).toEqual([repaired, repaired]);
    expect(await peer.message()).toEqual(repaired);
    expect((await peer.frames.next()).payload.subarray(2)).toEqual(repaired);
  });

  test('sizes strings in bytes around each change of length encoding', async () => {
    const { socket, peer } = await faceRawPeer(role);
    const sent = ['é', '€', '😀'].flatMap((character) =>
      [125, 126, 65_535, 65_536].map((size) => {
        const width = Buffer.byteLength(character);
        return character.repeat(size / width) + 'a'.repeat(size % width);
      }),
    );
    for (const message of sent) socket.send(message);
    const frames = await peer.frames.take(sent.length);
    expect(frames.map(({ payload }) => digest(`${payload}`))).toEqual(sent.map(digest));
    expect(frames.map(({ lengthBytes }) => lengthBytes)).toEqual(
      range(3).flatMap(() => [0, 2, 2, 8]),
    );
  });

  test('picks the opcode from the type of the data, unless told', async () => {
    const { socket, peer } = await faceRawPeer(role);
    socket.send('a');
    socket.send(7);
    socket.send(Buffer.from('b'));
    socket.send('c', { binary: true });
    socket.send(Buffer.from('d'), { binary: false });
    expect(
      (await peer.frames.take(5)).map(({ opcode, payload }) => [opcode, `${payload}`]),
    ).toEqual([
      [TEXT, 'a'],
      [TEXT, '7'],
      [BINARY, 'b'],
      [BINARY, 'c'],
      [TEXT, 'd'],
    ]);
  });

  test.each([16, 20 * KiB])('lets a Buffer of %i bytes be reused after send', async (size) => {
    const { socket, peer } = await faceRawPeer(role);
    const reused = Buffer.alloc(size);
    for (const value of [1, 2]) socket.send(reused.fill(value));
    reused.fill(0);
    const expected = [1, 2].map((value) => digest(Buffer.alloc(size, value)));
    expect((await peer.messages(2)).map(digest)).toEqual(expected);
  });

  test.each([100, MiB])('leaves a sent Buffer of %i bytes unchanged', async (size) => {
    const { socket, peer } = await faceRawPeer(role);
    const data = noise(size);
    socket.send(data);
    await peer.message();
    expect(digest(data)).toBe(digest(noise(size)));
  });

  test('leaves received Buffers unchanged while more arrive', async () => {
    const { socket, peer } = await faceRawPeer(role);
    const kept = collectMessages(socket);
    const sent = range(60).map((index) => noise([10, 3000, 70_000][index % 3], index));
    for (const payload of sent) {
      peer.send(binary(payload));
      await turns();
    }
    expect((await kept.take(sent.length)).map(digest)).toEqual(sent.map(digest));
  });

  test('gets a message out that terminate() follows at once', async () => {
    const { socket, peer } = await faceRawPeer(role);
    socket.send('last words');
    socket.terminate();
    expect(await peer.message()).toBe('last words');
  });

  test('calls each send callback once, in order', async () => {
    const { socket, peer, events } = await faceDeflatePeer(role);
    const calls = [];
    const sent = [letters(10), letters(300_000), letters(10), letters(MiB), ''];
    for (const [index, message] of sent.entries()) {
      socket.send(message, { compress: index < 3 }, (error) => calls.push(error ?? index));
    }
    await peer.messages(sent.length);
    peer.send(text('all here'));
    await events.next();
    expect(calls).toEqual(range(sent.length));
    expect(socket.bufferedAmount).toBe(0);
  });
});

test.each(['before', 'after'])(
  'emits one error when a Blob fails %s a protocol error',
  async (when) => {
    const { socket, peer, events } = await faceRawPeer('server');
    let fail = null;
    const reading = new Promise((_, reject) => {
      fail = () => reject(new Error('unreadable'));
    });
    socket.send({ [Symbol.toStringTag]: 'Blob', size: 1, arrayBuffer: () => reading });
    if (when === 'before') fail();
    else socket.once('error', fail);
    peer.send(Buffer.of(0x83, 0x80, 0, 0, 0, 0));
    expect((await events.take(2)).map(([name]) => name)).toEqual(['error', 'close']);
  },
);

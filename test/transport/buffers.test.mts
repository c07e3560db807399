import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { runScript } from '../support/child.mts';
import { digest, KiB, noise, range } from '../support/data.mts';
import { collectMessages, nextEvent, turns } from '../support/events.mts';
import { BINARY, binary, close, fragments, ping } from '../support/frames.mts';
import { faceRawPeer, ROLES, startRawServer, upgradeResponse } from '../support/raw-peer.mts';
import { switchedOptions } from '../support/tls.mts';
import { addRawClients, FILLER, stall, startOn } from './setups.mts';

/** Sizes on both sides of where a transport might begin to copy, pool or share differently. */
const SIZES = [1, 125, 2 * KiB, 4 * KiB, 4 * KiB + 1, 8 * KiB, 64 * KiB, 64 * KiB + 1, 300 * KiB];

describe('a received Buffer', () => {
  test('stays unchanged while other sockets receive in the same turns', async () => {
    const ends = await addRawClients(await startOn('its own port'), 8);
    const inboxes = ends.map(({ socket }) => collectMessages(socket));
    const sent = ends.map((_end, index) => [...SIZES, ...SIZES].map((size) => noise(size, index)));
    for (const round of range(2 * SIZES.length)) {
      for (const [index, { peer }] of ends.entries()) peer.send(binary(sent[index][round]));
      await turns();
    }
    const kept = await Promise.all(inboxes.map((inbox) => inbox.take(2 * SIZES.length)));
    expect(kept.flat().map(digest)).toEqual(sent.flat().map(digest));
  });

  test('stays unchanged if it is a ping, a fragment or a close reason', async () => {
    const [first, second] = await addRawClients(await startOn('its own port'), 2);
    first.socket.binaryType = 'fragments';
    const events = ['ping', 'message', 'close'].map((name) => nextEvent(first.socket, name));
    first.peer.send(ping('ping'), ...fragments(BINARY, ['one', 'two']), close(1000, 'reason'));
    const [[pinged], [parts], [, reason]] = await Promise.all(events);

    const overwriting = collectMessages(second.socket);
    second.peer.send(...range(300).map((seed) => binary(noise(KiB, seed))));
    await overwriting.take(300);
    expect([pinged, ...parts, reason].map(String)).toEqual(['ping', 'one', 'two', 'reason']);
  });

  describe.each(ROLES)('of a %s', (role) => {
    test('can be overwritten without harm to the messages around it', async () => {
      const { socket, peer } = await faceRawPeer(role);
      const sent = range(200).map((seed) => noise(SIZES[seed % 5], seed));
      const seen = [];
      socket.on('message', (data) => {
        seen.push(digest(data));
        data.fill(0);
      });
      peer.send(...sent.map((payload) => binary(payload)), close(1000));
      await once(socket, 'close');
      expect(seen).toEqual(sent.map(digest));
    });

    test('pins a few KiB at most if it is small, whatever came with it', async () => {
      const { socket, peer } = await faceRawPeer(role);
      const messages = collectMessages(socket);
      const sizes = range(2000).map((index) => (index % 100 === 0 ? 50 * KiB : 1 + (index % 200)));
      peer.send(...sizes.map((size) => binary(Buffer.alloc(size))));
      const small = (await messages.take(sizes.length)).filter(({ length }) => length < KiB);
      expect(Math.max(...small.map(({ buffer }) => buffer.byteLength))).toBeLessThanOrEqual(
        8 * KiB,
      );
    });

    test.each([100, 20 * KiB])('of %i bytes can be transferred, harming no other', async (size) => {
      const { socket, peer } = await faceRawPeer(role);
      const sent = range(20).map((seed) => noise(size, seed));
      const seen = [];
      socket.on('message', (data) => {
        seen.push(digest(data));
        try {
          structuredClone(data, { transfer: [data.buffer] });
        } catch (error) {
          // Where memory is shared, Node copies it or, from version 21 on, refuses.
          expect(error.name).toBe('DataCloneError');
        }
      });
      peer.send(...sent.map((payload) => binary(payload)));
      peer.tcp.end();
      await once(socket, 'close');
      expect(seen).toEqual(sent.map(digest));
    });
  });
});

test('a Buffer that is transferred while it is queued ends the connection before its frame', async () => {
  const [end] = await addRawClients(await startOn('its own port'), 1);
  const { socket, peer } = end;
  const fillers = await stall(end);
  const lost = Buffer.alloc(100 * KiB, 1);
  socket.send(lost);
  const outcome = new Promise((resolve) => socket.send(Buffer.alloc(200 * KiB, 2), resolve));
  structuredClone(lost.buffer, { transfer: [lost.buffer] });

  let received = 0;
  const ended = once(peer.tcp, 'close');
  peer.tcp.on('data', (chunk) => (received += chunk.length)).resume();
  expect(await outcome).toMatchObject({ code: 'EFAULT' });
  await ended;
  const longestHeader = 10;
  expect(received).toBeLessThanOrEqual(fillers * FILLER.length + (fillers + 1) * longestHeader);
});

describe('a Buffer that is reused at once arrives as it was', () => {
  test.each(SIZES)('through send, broadcast and publish, at %i bytes', async (size) => {
    const started = await startOn('its own port');
    const ends = await addRawClients(started, 5);
    const buffer = Buffer.alloc(size);
    for (const { socket } of ends) started.server.join(socket, 'room');
    for (const [index, { socket }] of ends.entries()) socket.send(buffer.fill(10 + index));
    started.server.broadcast(buffer.fill(1));
    started.server.publish('room', buffer.fill(2));
    buffer.fill(3);
    for (const [index, { peer }] of ends.entries()) {
      const expected = [10 + index, 1, 2].map((value) => digest(Buffer.alloc(size, value)));
      expect((await peer.messages(3)).map(digest)).toEqual(expected);
    }
  });

  test.each(ROLES)('from the game loop of a %s', async (role) => {
    const { socket, peer } = await faceRawPeer(role);
    const state = new Uint32Array(16);
    for (const tick of range(1000)) {
      socket.send(state.fill(tick));
      if (tick % 7 === 0) await turns();
    }
    const states = (await peer.messages(1000)).map((data) => data.readUInt32LE(60));
    expect(states).toEqual(range(1000));
  });
});

describe.each([10, 100 * KiB])('last messages of %i bytes get out', (size) => {
  const sent = range(3).map((value) => Buffer.alloc(size, value));

  test.each([
    ['terminate()', (socket) => socket.terminate()],
    ['destroy() on the TCP socket', (socket) => socket._socket.destroy()],
  ])('before %s', async (_name, drop) => {
    const started = await startOn('its own port');
    const ends = await addRawClients(started, 5);
    for (const { socket } of ends) socket.send(sent[0]);
    started.server.broadcast(sent[1]);
    for (const { socket } of ends) {
      socket.send(sent[2]);
      drop(socket);
    }
    for (const { peer } of ends) {
      expect((await peer.messages(3)).map(digest)).toEqual(sent.map(digest));
    }
  });

  test.each([
    ['before process.exit()', 'sendAll(); process.exit(0);'],
    ['before an uncaught exception', 'sendAll(); throw new Error("fatal");'],
    ['from an exit listener', 'process.on("exit", sendAll); process.exit(0);'],
  ])('%s', async (_name, ending) => {
    const { url, accept } = await startRawServer();
    const exited = runScript(`
      import { WebSocket } from 'fleetws';
      const socket = new WebSocket('${url}', ${switchedOptions()});
      const sendAll = () => [0, 1, 2].forEach((value) => socket.send(Buffer.alloc(${size}, value)));
      socket.on('open', () => socket.send('ready'));
      socket.on('message', () => { ${ending} });
    `);
    const { peer, request } = await accept();
    peer.send(upgradeResponse(request));
    await peer.message();
    peer.send(binary());
    expect((await peer.messages(3)).map(digest)).toEqual(sent.map(digest));
    expect((await exited).signal).toBe(null);
  });
});

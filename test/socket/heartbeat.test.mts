import { setTimeout as sleep } from 'node:timers/promises';
import { WebSocket } from 'fleetws';
import { describe, expect, onTestFinished, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { KiB, MiB, range } from '../support/data.mts';
import { closed } from '../support/events.mts';
import { binary, PING, pong, text } from '../support/frames.mts';
import { WINDOWS } from '../support/platform.mts';
import { faceRawPeer, ROLES } from '../support/raw-peer.mts';
import { startPair } from '../support/servers.mts';

const heartbeat = { interval: 50, timeout: 100 };
const DEADLINE = heartbeat.interval + heartbeat.timeout;

/** Long enough for the heartbeat to have ended a peer that it took for dead. */
const outliveDeadline = () => sleep(2.5 * DEADLINE);

function repeat(milliseconds, action) {
  const timer = setInterval(action, milliseconds);
  onTestFinished(() => clearInterval(timer));
  return () => clearInterval(timer);
}

function stallEventLoop(milliseconds) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
}

async function answerPing(peer) {
  const { opcode, payload } = await peer.frames.next();
  expect(opcode).toBe(PING);
  peer.send(pong(payload));
}

/** Opens a socket in `role`. Its peer reads only as far as the test calls `tcp.read`. */
async function faceSlowReader(role, options, secure) {
  const tls = secure ? certificate() : undefined;
  const [serverOptions, clientOptions] =
    role === 'server' ? [options, {}] : [{ heartbeat: false }, options];
  const { socket, client } = await startPair({ ...serverOptions, tls }, clientOptions);
  const [sender, reader] = role === 'server' ? [socket, client] : [client, socket];
  return { socket: sender, tcp: reader._socket.pause().removeAllListeners('data') };
}

describe.each(ROLES)('as a %s', (role) => {
  describe('ends, with 1006 and no error,', () => {
    test('a silent peer, after a ping and no sooner than interval + timeout', async () => {
      const { peer, events } = await faceRawPeer(role, { heartbeat });
      const lastHeard = performance.now();
      peer.send(text('last'));
      expect(await events.take(2)).toEqual([
        ['message', 'last'],
        ['close', 1006, ''],
      ]);
      // Node's timers count whole milliseconds.
      expect(performance.now() - lastHeard).toBeGreaterThan(DEADLINE - 2);
      expect((await peer.frames.next()).opcode).toBe(PING);
    });

    test('a silent peer that the application keeps sending to', async () => {
      const { socket, events } = await faceRawPeer(role, { heartbeat });
      repeat(5, () => socket.send('into the void'));
      expect(await events.next()).toEqual(['close', 1006, '']);
    });

    test('a TLS peer that has stopped reading, which the application keeps sending to', async () => {
      const options = { heartbeat, perMessageDeflate: false };
      const { socket } = await faceSlowReader(role, options, true);
      socket.send(Buffer.alloc(MiB));
      repeat(1, () => socket.send('into the void'));
      expect((await closed(socket)).code).toBe(1006);
    });

    test('a silent peer on which a large message is stuck', async () => {
      const { socket, peer, events } = await faceRawPeer(role, { heartbeat });
      peer.tcp.pause();
      socket.send(Buffer.alloc(16 * MiB));
      expect(await events.next()).toEqual(['close', 1006, '']);
    });
  });

  describe('spares a peer', () => {
    test('that answers, and keeps those pongs to itself', async () => {
      const { socket, peer, events } = await faceRawPeer(role, { heartbeat });
      for (const _ping of range(5)) await answerPing(peer);
      peer.send(pong('my own'));
      expect(await events.next()).toEqual(['pong', 'my own']);
      expect(socket.roundTripTime).toBeGreaterThanOrEqual(0);
    });

    test('whose pong waited while the event loop stalled', async () => {
      const { socket, peer } = await faceRawPeer(role, { heartbeat });
      await answerPing(peer);
      stallEventLoop(2 * DEADLINE);
      await answerPing(peer);
      expect(socket.readyState).toBe(WebSocket.OPEN);
    });

    test('that could not be pinged while the event loop stalled', async () => {
      const { socket, peer } = await faceRawPeer(role, { heartbeat });
      stallEventLoop(2 * DEADLINE);
      await answerPing(peer);
      await answerPing(peer);
      expect(socket.readyState).toBe(WebSocket.OPEN);
    });

    test('whose message is still trickling in', async () => {
      const { socket, peer } = await faceRawPeer(role, { heartbeat });
      peer.send(binary('', { length: MiB }));
      repeat(10, () => peer.send(Buffer.of(0)));
      await outliveDeadline();
      expect(socket.readyState).toBe(WebSocket.OPEN);
    });

    test('that is still reading a large message', async () => {
      // A sender sees progress only in steps of a megabyte or two, as the kernel makes room.
      const slow = { interval: 50, timeout: 250 };
      const { socket, peer } = await faceRawPeer(role, { heartbeat: slow });
      let allowance = 0;
      peer.tcp.removeAllListeners('data').on('data', (chunk) => {
        allowance -= chunk.length;
        if (allowance <= 0) peer.tcp.pause();
      });
      socket.send(Buffer.alloc(60 * MiB));
      repeat(20, () => {
        allowance = MiB;
        peer.tcp.resume();
      });
      await sleep(2.5 * (slow.interval + slow.timeout));
      expect(socket.readyState).toBe(WebSocket.OPEN);
      expect(socket.bufferedAmount).toBeGreaterThan(0);
    });

    // Windows does not tell what its kernel holds.
    test.skipIf(WINDOWS).each([false, true])(
      'that reads what the kernel holds for it (TLS: %s)',
      async (secure) => {
        const options = { heartbeat: { interval: 50, timeout: 250 }, perMessageDeflate: false };
        const { socket, tcp } = await faceSlowReader(role, options, secure);
        socket.send(Buffer.alloc(3 * MiB));
        const stopReading = repeat(10, () => tcp.read(32 * KiB));
        await sleep(700);
        expect(socket.readyState).toBe(WebSocket.OPEN);
        stopReading();
        expect((await closed(socket)).code).toBe(1006);
      },
    );

    test('while the application has paused the socket, and no longer', async () => {
      const { socket, events } = await faceRawPeer(role, { heartbeat });
      socket.pause();
      await outliveDeadline();
      expect(socket.readyState).toBe(WebSocket.OPEN);
      socket.resume();
      expect(await events.next()).toEqual(['close', 1006, '']);
    });
  });

  test('pings a peer that talks less often than one that is silent', async () => {
    const options = { heartbeat: { interval: 100, timeout: 5000 } };
    const [talking, silent] = [await faceRawPeer(role, options), await faceRawPeer(role, options)];
    repeat(2, () => talking.peer.send(text('chatter')));
    for (const _ping of range(5)) await answerPing(silent.peer);
    // None is due, but a stall of the machine can make the talker look silent.
    expect(talking.peer.frames.items.length).toBeLessThanOrEqual(2);
  });

  test('has a round-trip time once a ping() is answered', async () => {
    const { socket, peer, events } = await faceRawPeer(role, { heartbeat: false });
    peer.send(pong('unasked'));
    await events.next();
    expect(socket.roundTripTime).toBeUndefined();

    const start = performance.now();
    socket.ping('timed');
    await sleep(30);
    await answerPing(peer);
    expect(await events.next()).toEqual(['pong', 'timed']);
    expect(socket.roundTripTime).toBeGreaterThan(25);
    expect(socket.roundTripTime).toBeLessThan(performance.now() - start + 2);
  });
});

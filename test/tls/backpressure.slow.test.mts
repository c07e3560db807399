import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { digest, KiB, noise } from '../support/data.mts';
import { turns } from '../support/events.mts';
import { encodeFrame, MASK, text } from '../support/frames.mts';
import { isNative } from '../support/tls.mts';
import { ABNORMAL_CLOSE, ENDS, expectTraffic, faceTlsPeer, NATIVE_IO } from './setups.mts';

const FILLER = noise(300 * KiB);

/**
 * Stops the peer reading, and sends until the kernel is full. Returns a function that lets the peer
 * read, and checks what it gets. Small messages stall in a batch, and then all that waits is
 * ciphertext. Large ones stall in a write of their own, with plaintext behind it.
 */
async function stall({ socket, peer }, size, onWritten) {
  const sent = [];
  peer.tcp.pause();
  while (socket.bufferedAmount === 0) {
    sent.push(FILLER.subarray(sent.length, sent.length + size));
    socket.send(sent.at(-1), onWritten);
    await turns(NATIVE_IO ? 1 : 2);
  }
  expect(isNative(socket)).toBe(NATIVE_IO);
  return async () => {
    peer.tcp.resume();
    const received = await peer.messages(sent.length);
    expect(received.findIndex((message, index) => !message.equals(sent[index]))).toBe(-1);
  };
}

describe.each(ENDS)('a %s on %s', (role, version) => {
  const mask = role === 'client' ? MASK : null;

  describe.each([50 * KiB, 290 * KiB])('that is stalled by messages of %i bytes', (size) => {
    async function open() {
      const end = await faceTlsPeer(role, version);
      return { ...end, unstall: await stall(end, size) };
    }

    test('still reads, and drains on the same path', async () => {
      const { socket, peer, events, unstall } = await open();
      peer.send(text('in'));
      expect(await events.next()).toEqual(['message', 'in']);
      const last = noise(70 * KiB, 'last');
      expect(socket.send(last)).toBe(false);
      await Promise.all([once(socket, 'drain'), unstall()]);
      expect(digest(await peer.message())).toBe(digest(last));
      expect([socket.bufferedAmount, isNative(socket)]).toEqual([0, NATIVE_IO]);
    });

    test('puts what the application writes behind the unsent ciphertext', async () => {
      const end = await open();
      end.tls.write(encodeFrame(text('written', { mask })));
      end.socket.send('sent');
      expect(isNative(end.socket)).toBe(false);
      await end.unstall();
      expect(await end.peer.messages(2)).toEqual(['written', 'sent']);
      await expectTraffic(end);
      expect(end.tls.bytesWritten).toBe(end.peer.tcp.bytesRead);
    });

    test('sends it all when Node takes over with nothing to write', async () => {
      const { socket, tls, unstall } = await open();
      const written = new Promise((resolve) => socket.ping('', undefined, resolve));
      tls.setTimeout(60_000);
      await unstall();
      expect(await written).toBeFalsy();
      expect(socket.bufferedAmount).toBe(0);
    });

    test('sends it all before the end of its TLSSocket', async () => {
      const { tls, events, errors, unstall } = await open();
      tls.end();
      await unstall();
      expect([await events.next(), errors]).toEqual([ABNORMAL_CLOSE, []]);
    });

    test('does not count it as written because Node has taken over', async () => {
      const end = await faceTlsPeer(role, version);
      const results = [];
      await stall(end, size, (error) => results.push(error));
      end.tls.setTimeout(60_000);
      expect(end.socket.bufferedAmount).toBeGreaterThan(0);
      end.socket.terminate();
      expect(await end.events.next()).toEqual(ABNORMAL_CLOSE);
      expect(results.at(-1)).toBeInstanceOf(Error);
    });

    test('fails the waiting callback on terminate()', async () => {
      const { socket, events } = await open();
      const written = new Promise((resolve) => socket.send('never', resolve));
      socket.terminate();
      expect(await written).toBeInstanceOf(Error);
      expect(await events.next()).toEqual(ABNORMAL_CLOSE);
    });
  });
});

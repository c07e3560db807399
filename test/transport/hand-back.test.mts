// When the application uses the net.Socket itself, Node takes the connection over from the addon.
import { describe, expect, test } from 'vitest';
import { digest, KiB, noise, range } from '../support/data.mts';
import { collectMessages, turns } from '../support/events.mts';
import { binary, encodeFrame, encodeFrames, MASK, text } from '../support/frames.mts';
import { addRawClient, faceRawPeer, ROLES } from '../support/raw-peer.mts';
import { addRawClients, FILLER, NATIVE_IO, PLACES, stall, startOn, unstall } from './setups.mts';

const USES = [
  ['write()', (tcp) => tcp.write('')],
  ['a data listener', (tcp) => tcp.on('data', () => {})],
  ['pause() and resume()', (tcp) => tcp.pause().resume()],
  ['setTimeout()', (tcp) => tcp.setTimeout(60_000)],
];

describe.each(USES)('after %s', (_name, use) => {
  test.each(PLACES)('on %s, only that socket changes path, and order holds', async (place) => {
    const started = await startOn(place);
    const { server } = started;
    const ends = await addRawClients(started, 5);
    const talk = (phase) => {
      server.broadcast(`all ${phase}`);
      for (const { socket } of ends) socket.send(`own ${phase}`);
    };
    talk('before');
    use(ends[2].socket._socket);
    talk('after');
    for (const { peer } of ends) {
      expect(await peer.messages(4)).toEqual([
        'all before',
        'own before',
        'all after',
        'own after',
      ]);
    }
    expect(server.stats().nativeConnections).toBe(NATIVE_IO ? 4 : 0);
  });

  describe.each(ROLES)('a %s', (role) => {
    test('finishes a half-written frame, then its queue, and drains once', async () => {
      const end = await faceRawPeer(role);
      const { socket, peer } = end;
      const count = await stall(end);
      const calls = [];
      socket.on('drain', () => calls.push('drain'));
      socket.send('before', (error) => calls.push(error ?? 'before'));
      const queued = socket.bufferedAmount;
      use(socket._socket);
      expect(socket.bufferedAmount).toBeGreaterThan(queued / 4);
      socket.send('after', (error) => calls.push(error ?? 'after'));

      await unstall(end, count);
      expect(await peer.messages(2)).toEqual(['before', 'after']);
      await turns(2);
      expect(calls.filter((call) => call !== 'drain')).toEqual(['before', 'after']);
      expect([calls.length, socket.bufferedAmount]).toEqual([3, 0]);
    });

    test('finishes a half-read frame', async () => {
      const { socket, peer, events } = await faceRawPeer(role);
      const bytes = encodeFrames([text('whole'), text('cut in 𝄞 two')], peer.mask);
      peer.send(bytes.subarray(0, -6));
      expect(await events.next()).toEqual(['message', 'whole']);
      use(socket._socket);
      peer.send(bytes.subarray(-6));
      expect(await events.next()).toEqual(['message', 'cut in 𝄞 two']);
    });

    test('that did it in a listener gets the rest of a burst in order', async () => {
      const { socket, peer } = await faceRawPeer(role);
      const messages = collectMessages(socket);
      socket.once('message', () => use(socket._socket));
      const sent = range(500).map((seed) => noise(2 * KiB, seed));
      peer.send(...sent.map((payload) => binary(payload)));
      expect((await messages.take(sent.length)).map(digest)).toEqual(sent.map(digest));
    });

    test('that was paused gets its messages by the time it resumes', async () => {
      const { socket, peer, events } = await faceRawPeer(role);
      socket.pause();
      peer.send(text('one'));
      use(socket._socket);
      await turns(5);
      peer.send(text('two'));
      socket.resume();
      expect((await events.take(2)).map(([, message]) => message)).toEqual(['one', 'two']);
    });
  });
});

test.each(USES.filter(([name]) => !name.includes('resume')))(
  'a paused socket still pushes back on its peer after %s',
  async (_name, use) => {
    const { socket, peer } = await addRawClient(await startOn('a host server'));
    const messages = collectMessages(socket);
    socket.pause();
    use(socket._socket);
    for (const _message of range(12)) peer.send(binary(FILLER));
    await turns(200);
    expect(messages.items.length).toBe(0);
    expect(socket._socket.bytesRead).toBeLessThan(FILLER.length);
    socket.resume();
    expect((await messages.take(12)).every((message) => FILLER.equals(message))).toBe(true);
  },
);

test.each(ROLES)('what a stalled %s writes itself takes its place in the queue', async (role) => {
  const end = await faceRawPeer(role);
  const count = await stall(end);
  const mask = role === 'client' ? MASK : null;
  for (const round of range(3)) {
    end.socket.send(`sent ${round}`);
    end.socket._socket.write(encodeFrame(text(`written ${round}`, { mask })));
    await turns();
  }
  await unstall(end, count);
  const expected = range(3).flatMap((round) => [`sent ${round}`, `written ${round}`]);
  expect(await end.peer.messages(6)).toEqual(expected);
});

test('sends wait behind a large write of the application', async () => {
  const { socket, peer } = await addRawClient(await startOn('a host server'));
  const large = noise(8192 * KiB);
  socket._socket.write(encodeFrame(binary(large)));
  socket.send('behind');
  expect((await peer.messages(2)).map(digest)).toEqual([large, 'behind'].map(digest));
});

test('a paused socket pushes back although the application resumed its net.Socket', async () => {
  const { socket, peer } = await addRawClient(await startOn('a host server'));
  socket.pause();
  socket._socket.resume().write('');
  for (const _message of range(12)) peer.send(binary(FILLER));
  await turns(200);
  expect(socket._socket.bytesRead).toBeLessThan(FILLER.length);
});

test("bytesRead counts a read that another socket's listener interrupted", async () => {
  const ends = await addRawClients(await startOn('a host server'), 2);
  const inboxes = ends.map(({ socket }) => collectMessages(socket));
  for (const { socket, peer } of ends) {
    socket.on('message', () => ends.map((end) => end.socket._socket.write('')));
    peer.send(text('hello'));
  }
  await Promise.all(inboxes.map((inbox) => inbox.next()));
  for (const { socket, peer } of ends) expect(socket._socket.bytesRead).toBe(peer.tcp.bytesWritten);
});

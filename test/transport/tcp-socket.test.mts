// What applications read from and do with the net.Socket under a server's WebSocket.

import { once } from 'node:events';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { collectEvents, Inbox, nextEvent, turns } from '../support/events.mts';
import { encodeFrame, text } from '../support/frames.mts';
import { addRawClient, rawConnect, upgradeRequest } from '../support/raw-peer.mts';
import { HOST } from '../support/servers.mts';
import { OVER_TLS, resetTcp } from '../support/tls.mts';
import { LIBRARIES, PLACES, startOn } from './setups.mts';

const ROUTES = {
  'request.socket': (_socket, request) => request.socket,
  _socket: (socket) => socket._socket,
};

const MOMENTS = ['in the connection listener', 'many turns later'];

const CASES = MOMENTS.flatMap((moment) => [
  ['ws', 'its own port', 'request.socket', moment],
  ...PLACES.flatMap((place) => Object.keys(ROUTES).map((via) => ['fleetws', place, via, moment])),
]);

const ABNORMAL_CLOSE = ['close', 1006, ''];

describe.each(CASES)('%s on %s: %s, %s,', (library, place, via, moment) => {
  /** Accepts a raw peer and, at the moment under test, calls `act`, whose `result` is kept. */
  async function open(act = () => {}) {
    const { server, port } = await startOn(place, {}, library);
    const peer = await rawConnect(port);
    peer.send(upgradeRequest());
    return new Promise((resolve) => {
      server.on('connection', async (socket, request) => {
        if (moment === 'many turns later') {
          peer.send(text('in'));
          await once(socket, 'message');
          socket.send('out');
          await Promise.all([peer.message(), turns(50), sleep(5)]);
        }
        const tcp = ROUTES[via](socket, request);
        const end = { port, peer, socket, request, tcp, events: collectEvents(socket) };
        resolve((async () => ({ ...end, result: await act(end) }))());
      });
    });
  }

  async function expectTraffic({ socket, peer, events }) {
    peer.send(text('to server'));
    socket.send('to peer');
    expect(await events.next()).toEqual(['message', 'to server']);
    expect(await peer.message()).toBe('to peer');
  }

  test('is one open net.Socket, whichever way it is reached', async () => {
    await open(({ tcp, socket, request }) => {
      expect(tcp).toBeInstanceOf(net.Socket);
      expect([socket._socket, request.socket, request.connection].map((it) => it === tcp)).toEqual([
        true,
        true,
        true,
      ]);
      const { readyState, destroyed, readable, writable, pending, encrypted } = tcp;
      expect({ readyState, destroyed, readable, writable, pending, encrypted }).toEqual({
        readyState: 'open',
        destroyed: false,
        readable: true,
        writable: true,
        pending: false,
        encrypted: OVER_TLS || undefined,
      });
    });
  });

  test('has its addresses, and remembers the remote one after the close', async () => {
    const { tcp, peer, events } = await open(({ tcp, peer, port }) => {
      const { remoteAddress, remotePort, remoteFamily, localAddress, localPort } = tcp;
      expect([remoteAddress, remotePort, remoteFamily]).toEqual([HOST, peer.tcp.localPort, 'IPv4']);
      expect([localAddress, localPort]).toEqual([HOST, port]);
      expect(tcp.address()).toEqual({ address: HOST, family: 'IPv4', port });
    });
    peer.tcp.destroy();
    await events.next();
    expect(tcp.remoteAddress).toBe(HOST);
  });

  test('keeps what is set on it, and can be tuned', async () => {
    const end = await open(({ tcp }) => {
      tcp.user = 'ada';
      expect(tcp.setNoDelay(true).setKeepAlive(true, 1000).unref().ref() === tcp).toBe(true);
    });
    await expectTraffic(end);
    await turns(50);
    expect(ROUTES[via](end.socket, end.request).user).toBe('ada');
  });

  test('counts the bytes that its peer counts, also after the close', async () => {
    const end = await open();
    const { tcp, socket, peer } = end;
    const before = tcp.bytesWritten;
    socket.send('12345');
    expect(tcp.bytesWritten - before).toBe(7);
    await peer.message();
    await expectTraffic(end);
    const counts = [peer.tcp.bytesWritten, peer.tcp.bytesRead];
    expect([tcp.bytesRead, tcp.bytesWritten]).toEqual(counts);
    socket.terminate();
    await end.events.next();
    expect([tcp.bytesRead, tcp.bytesWritten]).toEqual(counts);
  });

  test.each([
    ['destroy()', (tcp) => tcp.destroy()],
    ['destroy(error)', (tcp) => tcp.destroy(new Error('unwanted'))],
    ['destroySoon()', (tcp) => tcp.destroySoon()],
    ['end()', (tcp) => tcp.end()],
  ])('%s ends the connection behind what was sent', async (name, drop) => {
    // Node's TLS is still writing the response then, and drops what waits behind it.
    const loses = OVER_TLS && moment === MOMENTS[0] && name.startsWith('destroy(');
    const { tcp, peer, events } = await open(({ socket, tcp }) => {
      socket.send('last');
      drop(tcp);
    });
    if (!loses) expect(await peer.message()).toBe('last');
    await peer.closed;
    expect(await events.next()).toEqual(ABNORMAL_CLOSE);
    expect(tcp.destroyed).toBe(true);
  });

  test('resetAndDestroy() resets the connection', async () => {
    const { result, events } = await open(async ({ tcp, peer }) => {
      if (moment === 'in the connection listener') await peer.head();
      resetTcp(tcp);
      return nextEvent(peer.tcp, 'error');
    });
    expect(result[0].code).toBe('ECONNRESET');
    expect(await events.next()).toEqual(ABNORMAL_CLOSE);
  });

  test('end(data) sends the data last, and leaves the other direction open', async () => {
    const { peer, events } = await open(({ socket, tcp, peer }) => {
      peer.tcp.allowHalfOpen = true;
      socket.send('sent');
      tcp.end(encodeFrame(text('written')));
    });
    expect(await peer.messages(2)).toEqual(['sent', 'written']);
    peer.send(text('reply'));
    peer.tcp.end();
    expect(await events.take(2)).toEqual([['message', 'reply'], ABNORMAL_CLOSE]);
  });

  test('write() goes out in order with sends, corked or not', async () => {
    const end = await open(({ socket, tcp }) => {
      socket.send('1');
      tcp.write(encodeFrame(text('2')));
      socket.send('3');
      tcp.cork();
      socket.send('4');
      const written = new Promise((resolve) => tcp.write(encodeFrame(text('5')), resolve));
      socket.send('6');
      tcp.uncork();
      return written;
    });
    expect(end.result).toBeFalsy();
    expect(await end.peer.messages(6)).toEqual([...'123456']);
    await expectTraffic(end);
  });

  test('pause() holds messages back until resume()', async () => {
    const { tcp, peer, events } = await open(({ tcp }) => void tcp.pause());
    peer.send(text('held'));
    await turns(20);
    expect([tcp.isPaused(), events.items]).toEqual([true, []]);
    tcp.resume();
    expect(await events.next()).toEqual(['message', 'held']);
  });

  test.each(['on', 'addListener', 'once', 'prependListener'])(
    "%s('data') sees the bytes, and the messages still arrive",
    async (method) => {
      const sizes = new Inbox();
      const end = await open(({ tcp }) => void tcp[method]('data', (it) => sizes.push(it.length)));
      await expectTraffic(end);
      expect(sizes.items).toEqual([6 + 'to server'.length]);
    },
  );

  test('setTimeout() reports silence', async () => {
    const end = await open(({ tcp }) => new Promise((resolve) => tcp.setTimeout(5, resolve)));
    await expectTraffic(end);
  });

  test.each([
    ['a half-close', (tcp) => tcp.end(), ['end', 'close false']],
    ['a reset', (tcp) => tcp.resetAndDestroy(), ['error ECONNRESET', 'close true']],
  ])('emits its events for %s, before the WebSocket closes', async (_name, drop, expected) => {
    const seen = [];
    const end = await open(({ tcp }) => {
      tcp.on('end', () => seen.push('end'));
      tcp.on('error', (error) => seen.push(`error ${error.code}`));
      tcp.on('close', (hadError) => seen.push(`close ${hadError}`));
    });
    await expectTraffic(end);
    await turns(50);
    expect(seen).toEqual([]);
    drop(end.peer.tcp);
    expect(await end.events.next()).toEqual(ABNORMAL_CLOSE);
    expect(seen).toEqual(expected);
  });
});

describe.each(['ws', 'fleetws'])('%s', (library) => {
  async function accept(place) {
    const { server, port } = await startOn(place, {}, library);
    const peer = await rawConnect(port);
    peer.send(upgradeRequest());
    const [socket, request] = await once(server, 'connection');
    return { socket, peer, tcp: request.socket };
  }

  // Node's TLS drops a second write before `destroy`.
  test.skipIf(OVER_TLS).each(PLACES)(
    'on %s, a TCP socket that was kept from the start works later',
    async (place) => {
      const { socket, peer, tcp } = await accept(place);
      await Promise.all([turns(50), sleep(5)]);
      globalThis.gc();
      expect([tcp.destroyed, tcp.remotePort]).toEqual([false, peer.tcp.localPort]);
      socket.send('sent');
      tcp.write(encodeFrame(text('written')));
      tcp.destroy();
      expect(await peer.messages(2)).toEqual(['sent', 'written']);
      await peer.closed;
    },
  );

  test.each([
    ['incoming', ({ peer }) => peer.send(text())],
    ['outgoing', ({ socket }) => socket.send('')],
  ])('%s messages put off the time-out of the TCP socket', async (_name, talk) => {
    const end = await accept('its own port');
    const start = performance.now();
    const timedOut = new Promise((resolve) => {
      end.tcp.setTimeout(150, () => resolve(performance.now()));
    });
    await sleep(30);
    const talkedAt = performance.now();
    talk(end);
    // A machine that stalls may let the first deadline pass before the message is seen.
    await turns(3);
    const inTime = performance.now() - start < 140;
    expect(await timedOut).toBeGreaterThan((inTime ? talkedAt : start) + 140);
  });
});

describe.each(Object.keys(LIBRARIES))('under %s', (library) => {
  test.each(PLACES)('pause() shows on the net.Socket, on %s', async (place) => {
    const { socket, peer } = await addRawClient(await startOn(place, {}, library));
    socket.pause();
    expect(socket._socket.isPaused()).toBe(true);
    peer.send(text('held'));
    socket.resume();
    expect(socket._socket.isPaused()).toBe(false);
    expect(`${(await once(socket, 'message'))[0]}`).toBe('held');
  });
});

import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { startScript } from '../support/child.mts';
import { range } from '../support/data.mts';
import { closed, collectMessages, Inbox } from '../support/events.mts';
import { text } from '../support/frames.mts';
import { WINDOWS } from '../support/platform.mts';
import { addRawClient, rawUpgrade } from '../support/raw-peer.mts';
import { echo } from '../support/servers.mts';
import { switchedOptions } from '../support/tls.mts';
import { addRawClients, expectForcedPath, PLACES, startOn } from './setups.mts';

const WORDS = ['one', 'two', 'three'];

/** All peers write in one turn, so the server finds their messages in one batch. */
function sendTogether(peers) {
  for (const [index, peer] of peers.entries()) {
    peer.send(...WORDS.map((word) => text(`${word} ${index}`)));
  }
}

async function expectEchoes(peers, skipped = []) {
  for (const [index, peer] of peers.entries()) {
    if (skipped.includes(index)) continue;
    expect(await peer.messages(3)).toEqual(WORDS.map((word) => `${word} ${index}`));
  }
}

describe.each(PLACES)('on %s, other sockets lose nothing when a listener in mid-batch', (place) => {
  async function startCrowd() {
    const started = await startOn(place);
    started.server.on('connection', echo);
    const ends = await addRawClients(started, 8);
    const [sockets, peers] = ['socket', 'peer'].map((name) => ends.map((end) => end[name]));
    return { server: started.server, sockets, peers };
  }

  describe.each([
    ['its own socket', [3]],
    ['the sockets before and after it', [2, 4]],
  ])('acts on %s', (_name, targets) => {
    test.each([
      ['close()', (socket) => socket.close()],
      ['terminate()', (socket) => socket.terminate()],
      ['pause()', (socket) => socket.pause()],
      ['_socket.destroy()', (socket) => socket._socket.destroy()],
      ['_socket.end()', (socket) => socket._socket.end()],
    ])('with %s', async (_action, act) => {
      const { sockets, peers } = await startCrowd();
      sockets[3].once('message', () => targets.map((index) => act(sockets[index])));
      for (const _round of range(2)) {
        sendTogether(peers);
        await expectEchoes(peers, targets);
      }
    });
  });

  test('closes the server', async () => {
    const { server, sockets, peers } = await startCrowd();
    sockets[3].once('message', () => server.close());
    sendTogether(peers);
    await expectEchoes(peers);
    expectForcedPath(server, peers.length);
  });

  test('shuts the server down', async () => {
    const { server, sockets, peers } = await startCrowd();
    const inboxes = sockets.map(collectMessages);
    sockets[3].once('message', () => server.shutdown());
    sendTogether(peers);
    for (const [index, inbox] of inboxes.entries()) {
      expect(await inbox.take(3)).toEqual(WORDS.map((word) => `${word} ${index}`));
    }
    for (const peer of peers) peer.tcp.end();
    await once(server, 'close');
  });

  test('terminates every socket, and new ones take their place', async () => {
    const { server, sockets, peers } = await startCrowd();
    sockets[3].once('message', () => sockets.map((socket) => socket.terminate()));
    sendTogether(peers);
    await Promise.all(sockets.map(closed));
    const successors = await addRawClients({ server, port: server.address().port }, 8);
    sendTogether(successors.map(({ peer }) => peer));
    await expectEchoes(successors.map(({ peer }) => peer));
  });
});

test('a listener that throws in mid-batch costs no socket a message', async () => {
  const { lines } = startScript(`
    import { Server } from 'fleetws';
    process.on('uncaughtException', (error) => console.log(error.message));
    const options = { host: '127.0.0.1', ...${switchedOptions()} };
    const server = new Server(0, options, () => console.log(server.address().port));
    server.on('connection', (socket) => socket.on('message', (data) => {
      socket.send(data.toString());
      if (data.includes('two')) throw new Error(data.toString());
    }));
  `);
  const port = Number(await lines.next());
  const peers = (await Promise.all(range(8).map(() => rawUpgrade(port)))).map(({ peer }) => peer);
  sendTogether(peers);
  await expectEchoes(peers);
  expect((await lines.take(8)).sort()).toEqual(range(8).map((index) => `two ${index}`));
});

test('ticks and promises of a listener run before the event loop moves on', async () => {
  const { socket, peer } = await addRawClient(await startOn('its own port'));
  const order = new Inbox();
  socket.on('message', () => {
    setImmediate(() => order.push('immediate'));
    Promise.resolve().then(() => order.push('promise'));
    process.nextTick(() => order.push('tick'));
  });
  peer.send(text());
  expect(await order.take(3)).toEqual(['tick', 'promise', 'immediate']);
});

test.each([
  ['tiny', 10],
  ['large', 200_000],
])('a flood of %s messages starves no other peer, timer or promise', async (_name, size) => {
  const started = await startOn('its own port');
  const quiet = await addRawClient(started);
  echo(quiet.socket);

  // The flood comes from another process, and goes on until the test is over.
  startScript(`
    import { once } from 'node:events';
    import { Sender, WebSocket } from 'ws';
    const socket = new WebSocket('${started.url}', ${switchedOptions()});
    const [{ socket: tcp }] = await once(socket, 'upgrade');
    const options = { fin: true, opcode: 2, mask: true };
    const frame = Buffer.concat(Sender.frame(Buffer.alloc(${size}), options));
    const burst = Buffer.alloc(Math.ceil(2 ** 20 / frame.length) * frame.length, frame);
    for (;;) await new Promise((resolve) => tcp.write(burst, resolve));
  `);
  const [flooded] = await once(started.server, 'connection');

  let received = 0;
  let atLastTurn = 0;
  let mostInOneTurn = 0;
  flooded.on('message', (data) => {
    received += data.length;
    mostInOneTurn = Math.max(mostInOneTurn, received - atLastTurn);
    // Handling a large message takes longer than sending it, so the socket never runs dry.
    for (let pass = 0; pass < 10; pass++) data.reverse();
  });
  let ticker = setImmediate(function mark() {
    atLastTurn = received;
    ticker = setImmediate(mark);
  });

  try {
    while (received < Math.min(500_000 * size, 2 ** 25)) {
      await new Promise((resolve) => setTimeout(resolve, 1));
      quiet.peer.send(text('quiet'));
      expect(await quiet.peer.message()).toBe('quiet');
    }
  } finally {
    clearImmediate(ticker);
  }
  // Node reads a socket up to 32 times in a turn, 64 KiB at a time. On Windows it goes back to a
  // socket that is still readable, for up to ten such goes.
  expect(mostInOneTurn).toBeLessThanOrEqual((WINDOWS ? 10 : 1) * 2 ** 21 + size);
});

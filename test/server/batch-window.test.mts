import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Server } from 'fleetws';
import { describe, expect, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { runScriptForJson, startScript } from '../support/child.mts';
import { digest, MiB, noise, range } from '../support/data.mts';
import { closed, collectMessages, turns } from '../support/events.mts';
import { PONG, text } from '../support/frames.mts';
import { faceRawPeer, rawUpgrade } from '../support/raw-peer.mts';
import { closeAfterTest, echo, startPair } from '../support/servers.mts';
import { upgradeWire } from '../support/wire.mts';
import { addRawClients, NATIVE_IO, startOn } from '../transport/setups.mts';

// Servers with one window share its timer, so each test takes a value of its own. What must not wait
// for a window is given a number of turns, which pass in a small part of it.
let lastWindow = 1000;
const longWindow = () => ({ batchWindow: lastWindow-- });

/** Opens a window with a pong, unless the handshake has opened one already. */
async function openWindow({ socket }) {
  socket.pong();
  await turns(20);
}

const framesOf = ({ peer }) => peer.frames.items.filter(({ opcode }) => opcode !== PONG);

test('writes the first message at once, and those that follow it together', async () => {
  const server = closeAfterTest(new Server({ noServer: true, batchWindow: 200 }));
  const { socket, wire } = await upgradeWire(server);
  for (const message of 'abcd') {
    socket.send(message);
    await turns(2);
  }
  expect(wire.writes).toHaveLength(1);
  await new Promise((resolve) => socket.send('e', resolve));
  expect(wire.writes.map(({ length }) => length)).toEqual([3, 12]);
});

test('answers the first message at once, with all that its microtasks send', async () => {
  const { socket, peer } = await faceRawPeer('server', { batchWindow: 61 });
  socket.on('message', async () => {
    socket.send('now');
    await null;
    socket.send('in a microtask');
  });
  // The handshake has opened a window. Nothing shows when one has ended empty.
  await sleep(300);
  peer.send(text('first'));
  await peer.frames.next();
  expect(peer.frames.items).toHaveLength(1);
});

test.runIf(NATIVE_IO)(
  'reads the first message at once, and those that follow it later',
  async () => {
    const { peer, events } = await faceRawPeer('server', { batchWindow: 201 });
    const order = [];
    const timer = setTimeout(() => order.push('most of a window'), 190);
    peer.send(text('a'));
    order.push(await events.next());
    clearTimeout(timer);
    expect(order).toEqual([['message', 'a']]);
    for (const message of 'bc') {
      peer.send(text(message));
      await turns(5);
    }
    expect(events.items).toEqual([]);
    expect((await events.take(2)).map(([, message]) => message)).toEqual([...'bc']);
  },
);

test.each([undefined, certificate()])(
  'keeps order across sends and broadcasts (%#)',
  async (tls) => {
    const { server, socket, client } = await startPair({ batchWindow: 2, tls });
    socket.on('message', (data) =>
      data % 2 ? server.broadcast(`${data}`) : socket.send(`${data}`),
    );
    const messages = collectMessages(client);
    for (const number of range(200)) {
      client.send(number);
      if (number % 10 === 0) await sleep(1);
    }
    expect(await messages.take(200)).toEqual(range(200).map(String));
  },
);

test('does not hold a bulk transfer to one read or write a window', async () => {
  const { socket, client } = await startPair(longWindow(), { perMessageDeflate: false });
  echo(socket);
  const payload = noise(24 * MiB);
  client.send(payload);
  // At one read a window, this would take a hundred seconds.
  expect(digest((await once(client, 'message'))[0])).toBe(digest(payload));
});

test('delays no other server', async () => {
  const slow = await faceRawPeer('server', longWindow());
  const prompt = await faceRawPeer('server');
  echo(prompt.socket);
  await openWindow(slow);
  slow.socket.send('held');
  for (const message of 'abc') {
    prompt.peer.send(text(message));
    expect(await prompt.peer.message()).toBe(message);
  }
  expect(framesOf(slow)).toEqual([]);
});

describe('holds nothing back at', () => {
  test.each([
    ['close', (socket) => socket.close(), 2],
    ['terminate', (socket) => socket.terminate(), 1],
  ])('%s', async (_, end, frameCount) => {
    const opened = await faceRawPeer('server', longWindow());
    await openWindow(opened);
    opened.socket.send('last');
    await turns(2);
    end(opened.socket);
    await turns(20);
    expect(framesOf(opened)).toHaveLength(frameCount);
    expect(`${framesOf(opened)[0].payload}`).toBe('last');
  });

  test('exit', async () => {
    const { lines } = startScript(`
      import { Server } from 'fleetws';
      const server = new Server(0, { host: '127.0.0.1', batchWindow: 1000 }, () => console.log(server.address().port));
      server.on('connection', (socket) => {
        socket.send('first');
        setTimeout(() => { socket.send('last'); process.exit(); }, 10);
      });`);
    const { peer } = await rawUpgrade(Number(await lines.next()));
    expect(await peer.messages(2)).toEqual(['first', 'last']);
  });
});

test('keeps the process alive while output waits for a window', async () => {
  const { lines, exited } = startScript(`
    import { Server } from 'fleetws';
    const server = new Server(0, { host: '127.0.0.1', batchWindow: 200 }, () => console.log(server.address().port));
    server.on('connection', (socket, request) => socket.send('first', () => {
      server.close();
      request.socket.unref();
      socket.send('waits', () => console.log('written'));
    }));`);
  await rawUpgrade(Number(await lines.next()));
  expect((await exited).stdout).toContain('written');
});

test('stops its timer when idle', async () => {
  const found = await runScriptForJson(`
    import { createHook } from 'node:async_hooks';
    import { once } from 'node:events';
    import { setTimeout as sleep } from 'node:timers/promises';
    import { Server, WebSocket } from 'fleetws';
    const server = new Server(0, { host: '127.0.0.1', batchWindow: 2, heartbeat: false });
    await once(server, 'listening');
    const client = new WebSocket('ws://127.0.0.1:' + server.address().port);
    const [[socket]] = await Promise.all([once(server, 'connection'), once(client, 'open')]);
    server.close();
    client._socket.unref();
    for (const message of 'abc') {
      client.send(message);
      await once(socket, 'message');
    }
    await sleep(150);
    let callbacks = 0;
    createHook({ before: () => void callbacks++ }).enable();
    await sleep(100);
    console.log(JSON.stringify({ callbacks }));
    socket.terminate();`);
  // A timer that kept running would add fifty.
  expect(found.callbacks).toBeLessThan(10);
});

test("a window's messages do not get the async context of the send that opened it", async () => {
  const storage = new AsyncLocalStorage();
  const started = await startOn('a host server', { batchWindow: 21 });
  const [sender, first, second] = await addRawClients(started, 3);
  storage.run('sender', () => sender.socket.send('opens a window'));
  first.peer.send(text('stops the wake-ups'));
  await once(first.socket, 'message');
  second.peer.send(text('waits'));
  const store = await new Promise((resolve) =>
    second.socket.on('message', () => resolve(storage.getStore())),
  );
  storage.disable();
  expect(store).toBeUndefined();
});

test('sees a peer close during a window', async () => {
  const { socket, client } = await startPair({ batchWindow: 20 });
  client.send('opens it');
  await once(socket, 'message');
  client.close(4000);
  expect((await closed(socket)).code).toBe(4000);
});

test.each([-1, 0.5, 1001, Number.POSITIVE_INFINITY, '1'])('rejects %j', (batchWindow) => {
  expect(() => new Server({ noServer: true, batchWindow })).toThrow('"batchWindow" must be');
});

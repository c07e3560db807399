import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { fillKernel, startStalled } from '../support/backpressure.mts';
import { KiB, MiB, noise, range } from '../support/data.mts';
import { closed, collectMessages, Inbox, nextEvent, turns } from '../support/events.mts';
import { CLOSE, close, encodeFrames, MASK, PONG, ping } from '../support/frames.mts';
import { addRawClient, faceDeflatePeer, faceRawPeer, ROLES } from '../support/raw-peer.mts';
import { connectPair, startServer } from '../support/servers.mts';

const SLOW = 'FLEETWS_ERR_SLOW_CONSUMER';

const payloads = (wire) => wire.frames.map(({ payload }) => payload.toString().trim());

describe.each(ROLES)('as a %s', (role) => {
  test('send says when to wait, and drain when to go on', async () => {
    const { socket, peer } = await faceRawPeer(role);
    expect(socket.send(Buffer.alloc(1))).toBe(true);
    await peer.message();
    for (const size of [KiB, 200 * KiB]) {
      let count = 1;
      while (socket.send(Buffer.alloc(size))) count++;
      expect(socket.bufferedAmount).toBeGreaterThanOrEqual(64 * KiB);
      await once(socket, 'drain');
      expect(socket.bufferedAmount).toBe(0);
      await peer.frames.take(count);
    }
  });

  test('send says to wait before a small maxBufferedAmount is reached', async () => {
    const { socket, peer } = await faceRawPeer(role, { maxBufferedAmount: 256 * KiB });
    peer.tcp.pause();
    while (socket.send(Buffer.alloc(4 * KiB)));
    expect(socket.bufferedAmount).toBeLessThan(140 * KiB);
    socket.ping();
    expect(socket.readyState).toBe(socket.OPEN);
  });

  test('drain follows compression and Blobs too', async () => {
    const { socket } = await faceDeflatePeer(role);
    for (const data of [Buffer.alloc(MiB), new Blob([Buffer.alloc(MiB)])]) {
      expect(socket.send(data)).toBe(false);
      await once(socket, 'drain');
      expect(socket.bufferedAmount).toBe(0);
    }
  });

  test.each(['end', 'destroy'])('drain follows the %s of a message stream', async (method) => {
    const { socket } = await faceRawPeer(role);
    const writer = socket.createMessageStream();
    expect(socket.send(Buffer.alloc(100 * KiB))).toBe(false);
    writer[method]();
    await once(socket, 'drain');
    expect(socket.bufferedAmount).toBe(0);
  });

  test("'close' sends 1008 behind all that was accepted", async () => {
    const { socket, peer } = await faceRawPeer(role, { maxBufferedAmount: MiB });
    const [actions, outcomes] = [[], new Inbox()];
    socket.on('slowConsumer', (action) => actions.push(action));
    let count = 0;
    for (; socket.readyState === socket.OPEN; count++) {
      socket.send(Buffer.alloc(100 * KiB, count), (error) => outcomes.push(error?.code ?? 'sent'));
    }
    expect(socket.bufferedAmount).toBeLessThan(MiB + 101 * KiB);
    const firsts = (await peer.messages(count - 1)).map((data) => data[0]);
    expect(firsts).toEqual(range(count - 1).map((index) => index % 256));
    expect(await peer.closeFrame()).toEqual({ code: 1008, reason: 'Slow consumer' });
    peer.send(close(1008));
    peer.tcp.end();
    await closed(socket);
    expect(outcomes.items.sort()).toEqual([SLOW, ...Array(count - 1).fill('sent')]);
    expect(actions).toEqual(['close']);
  });

  test('every send callback fires once when the peer resets', async () => {
    const { socket, peer } = await faceRawPeer(role);
    peer.tcp.pause();
    fillKernel(socket);
    const outcomes = [];
    const record = (error) => outcomes.push(error instanceof Error);
    socket.send(Buffer.alloc(16 * MiB), record);
    socket.createMessageStream().on('error', record);
    socket.send('parked', record);
    peer.tcp.resetAndDestroy();
    await closed(socket);
    expect(socket.send('too late', record)).toBe(false);
    await turns(2);
    expect(outcomes).toEqual([true, true, true, true]);
  });
});

test.each(['close', 'drop'])("a stalled reader delays nobody ('%s')", async (slowConsumer) => {
  const started = await startServer({ maxBufferedAmount: MiB, slowConsumer, closeTimeout: 50 });
  const { server } = started;
  const stalled = await addRawClient(started);
  stalled.peer.tcp.pause();
  const messages = collectMessages((await connectPair(started)).client);
  const reports = [];
  server.on('slowConsumer', (socket, action) => reports.push([socket === stalled.socket, action]));
  const gone = closed(stalled.socket);

  for (let extra = 8; extra > 0; extra -= Math.sign(reports.length)) {
    server.broadcast(Buffer.alloc(200 * KiB));
    await messages.next();
    expect(stalled.socket.bufferedAmount).toBeLessThan(MiB + 201 * KiB);
  }
  await turns();
  expect(reports).toEqual(Array(server.stats().messagesDropped).fill([true, slowConsumer]));
  if (slowConsumer === 'drop') expect(stalled.socket.readyState).toBe(stalled.socket.OPEN);
  else expect([(await gone).code, reports.length]).toEqual([1006, 1]);
});

describe("'drop'", () => {
  const options = { maxBufferedAmount: 1000, slowConsumer: 'drop' };
  const filler = 'full'.padEnd(1000);

  test('reports each message, and sends again after drain', async () => {
    const { server, socket, wire } = await startStalled(options);
    const reports = new Inbox();
    socket.on('slowConsumer', (action) => reports.push(action));
    expect(socket.send(filler)).toBe(false);
    const error = await new Promise((resolve) => socket.send('dropped', resolve));
    server.broadcast('dropped too');
    expect([error.code, await reports.take(2)]).toEqual([SLOW, ['drop', 'drop']]);
    await Promise.all([once(socket, 'drain'), wire.unstall()]);
    await new Promise((resolve) => socket.send('again', resolve));
    expect(payloads(wire)).toEqual(['.', 'full', 'again']);
    expect(server.stats()).toMatchObject({ messagesSent: 3, messagesDropped: 2 });
  });

  test('drops all fragments of a message, with a drain for whoever waits for one', async () => {
    const { socket, wire } = await startStalled(options);
    socket.send(filler);
    socket.send('first', { fin: false });
    await Promise.all([once(socket, 'drain'), wire.unstall()]);
    expect(socket.send('last', { fin: true })).toBe(false);
    await once(socket, 'drain');
    await new Promise((resolve) => socket.send('next', resolve));
    expect(payloads(wire)).toEqual(['.', 'full', 'next']);
  });

  test('lets a begun message finish up to twice the limit, and then closes', async () => {
    const { socket, wire } = await startStalled(options);
    for (const _ of range(3)) socket.send(filler, { fin: false });
    expect(await nextEvent(socket, 'slowConsumer')).toEqual(['close']);
    wire.unstall();
    await turns(2);
    expect(wire.frames.map(({ opcode }) => opcode)).toEqual([1, 1, 0, CLOSE]);
  });

  test('a listener that sends is not called again for that', async () => {
    const { server, socket } = await startStalled(options);
    let calls = 0;
    socket.on('slowConsumer', () => ++calls < 100 && socket.send('you are slow'));
    server.on('slowConsumer', () => ++calls < 100 && server.broadcast('someone is slow'));
    socket.send(filler);
    socket.send('dropped');
    await turns(3);
    expect([calls, server.stats().messagesDropped]).toEqual([2, 3]);
  });

  test('an async listener that sends cannot starve the event loop', async () => {
    const { socket } = await startStalled(options);
    let calls = 0;
    socket.on('slowConsumer', async () => (await ++calls) < 100 && socket.send('you are slow'));
    socket.send(filler);
    socket.send('dropped');
    await turns(3);
    expect(calls).toBeLessThan(5);
  });
});

test('a ping during a message above the limit is answered, not punished', async () => {
  const { socket, wire } = await startStalled({ maxBufferedAmount: KiB });
  socket.send(noise(10 * KiB));
  const pinged = once(socket, 'ping');
  wire.push(encodeFrames([ping('alive?')], MASK));
  await pinged;
  wire.unstall();
  await turns(2);
  expect(wire.frames.map(({ opcode }) => opcode)).toEqual([1, 2, PONG]);
});

test.each(['', 'x'])(
  'messages of %j behind an open stream count for their memory',
  async (data) => {
    const { server, socket } = await startStalled({ maxBufferedAmount: MiB });
    socket.createMessageStream().on('error', () => {});
    for (const _ of range(5000)) server.broadcast(data);
    expect(socket.readyState).toBe(socket.CLOSING);
  },
);

test('the limit is 64 MiB on servers, and 0 removes it', async () => {
  const chunk = Buffer.alloc(MiB);
  for (const [maxBufferedAmount, sent] of [
    [undefined, 64],
    [0, 80],
  ]) {
    const { server, socket } = await startStalled({ maxBufferedAmount });
    for (const _ of range(80)) socket.send(chunk);
    expect(server.stats().messagesSent - 1).toBe(sent);
  }
});

import { once } from 'node:events';
import http from 'node:http';
import { engine, Server, WebSocket } from 'fleetws';
import { describe, expect, test } from 'vitest';
import { fillKernel, INVALID_OPTION } from '../support/backpressure.mts';
import { certificate } from '../support/certificate.mts';
import { runScript } from '../support/child.mts';
import { MiB, noise } from '../support/data.mts';
import { deflate } from '../support/deflate.mts';
import { closed, collectEvents, Inbox } from '../support/events.mts';
import { binary, close, RSV1, text } from '../support/frames.mts';
import { addRawClient, rawConnect, rawUpgrade, upgradeRequest } from '../support/raw-peer.mts';
import { connectPair, HOST, listen, startPair, startServer } from '../support/servers.mts';

describe('shutdown', () => {
  /** Less than the default time-out of a shutdown, which would end the connections too. */
  const BEFORE_DEFAULT = { timeout: 4900 };
  const PATIENT = { timeout: 600_000 };

  test('stops accepting, and sends 1001 behind queued messages and open streams', async () => {
    const started = await startServer();
    const { server, port } = started;
    const { socket, peer } = await addRawClient(started);
    const count = fillKernel(socket);
    const writer = socket.createMessageStream({ binary: false });
    server.broadcast('last');
    const order = [];
    socket.on('close', () => order.push('socket'));
    server.on('close', () => order.push('server'));

    const done = server.shutdown(PATIENT);
    await expect(rawConnect(port)).rejects.toMatchObject({ code: 'ECONNREFUSED' });
    writer.end('streamed');
    expect((await peer.messages(count + 2)).slice(count)).toEqual(['streamed', 'last']);
    expect((await peer.closeFrame()).code).toBe(1001);
    expect(order).toEqual([]);
    peer.send(close(1001));
    await done;
    expect(order).toEqual(['socket', 'server']);
  });

  test('ends stragglers of every kind at the deadline', BEFORE_DEFAULT, async () => {
    const requests = new Inbox();
    const started = await startServer({ onRequest: (request) => requests.push(request) });
    const peers = [];
    while (peers.length < 4) peers.push(await addRawClient(started));
    const [, deaf, paused, streaming] = peers;
    deaf.peer.tcp.pause();
    fillKernel(deaf.socket);
    paused.socket.pause();
    paused.peer.send(text('unread'), close(1000));
    streaming.peer.send(binary(noise(2 * MiB)));
    await once(streaming.socket, 'stream');
    const plain = await rawConnect(started.port);
    plain.tcp.write('GET / HTTP/1.1\r\nHost: x\r\n\r\n');
    await requests.next();

    await started.server.shutdown({ timeout: 50 });
    expect(peers.map(({ socket }) => socket.readyState)).toEqual([3, 3, 3, 3]);
    await plain.closed;
  });

  test('does not wait past the deadline for input to be inflated', async () => {
    const started = await startServer({ perMessageDeflate: true });
    const { socket, peer } = await addRawClient(started, 'permessage-deflate');
    const huge = binary(deflate(Buffer.alloc(4 * MiB)), { rsv: RSV1 });
    let received = 0;
    socket.on('message', () => received++);
    peer.send(...Array(12).fill(huge));
    await once(socket, 'message');
    await started.server.shutdown({ timeout: 0 });
    expect(received).toBeLessThan(12);
  });

  test('does not wait for handshakes that are unfinished', async () => {
    const asked = new Inbox();
    const authenticate = () => new Promise((admit) => asked.push(admit));
    const { server, port } = await startServer({ authenticate, handshakeTimeout: 0 });
    const [silent, waiting] = [await rawConnect(port), await rawConnect(port)];
    waiting.send(upgradeRequest());
    const admit = await asked.next();
    const done = server.shutdown(PATIENT);
    admit(true);
    await Promise.all([done, silent.closed, waiting.closed]);
    expect(server.stats().totalConnections).toBe(0);
  });

  test('can follow close and itself, and the earliest deadline holds', BEFORE_DEFAULT, async () => {
    const started = await startServer();
    const { socket } = await addRawClient(started);
    const { server } = started;
    server.close();
    await Promise.all([server.shutdown(PATIENT), server.shutdown({ timeout: 0 })]);
    await server.shutdown(PATIENT);
    expect(socket.readyState).toBe(socket.CLOSED);
  });

  test('works from a listener, over TLS', async () => {
    const { server, socket, client } = await startPair({ tls: certificate() });
    const events = collectEvents(client);
    client.send('stop');
    await new Promise((resolve) => {
      socket.on('message', () => {
        socket.send('bye');
        resolve(server.shutdown(PATIENT));
      });
    });
    expect(await events.take(2)).toEqual([
      ['message', 'bye'],
      ['close', 1001, ''],
    ]);
  });

  test('leaves a shared HTTP server running, and closes the adapter last', async () => {
    const calls = [];
    const adapter = {
      open() {},
      publish: ({ data }) => calls.push(`${data}`),
      subscribe() {},
      unsubscribe() {},
      close: async () => calls.push(await 'closed'),
    };
    const server = new Server({ noServer: true, clientTracking: false, adapter });
    const host = http.createServer().on('upgrade', (...args) => {
      server.handleUpgrade(...args, (socket, request) =>
        server.emit('connection', socket, request),
      );
    });
    const port = await listen(host);
    const { socket } = await connectPair({ server, url: `ws://${HOST}:${port}` });
    socket.on('close', () => server.broadcast('left'));
    await server.shutdown(PATIENT);
    expect(calls).toEqual(['left', 'closed']);
    expect((await rawUpgrade(port)).status).toBe(503);
  });

  test('lets the process end', async () => {
    const result = await runScript(`
      import { Server, WebSocket } from 'fleetws';
      const server = new Server({ host: '127.0.0.1', port: 0 }, () => {
        new WebSocket('ws://127.0.0.1:' + server.address().port).on('close', (code) => console.log(code));
      });
      server.on('connection', () => server.shutdown({ timeout: 600_000 }));
    `);
    expect(result).toMatchObject({ code: 0, stdout: '1001\n' });
  });

  test.each([{ timeout: -1 }, { timeout: '5s' }, 5000])(
    'rejects %j, and keeps running',
    async (options) => {
      const { server, port } = await startServer();
      await expect(server.shutdown(options)).rejects.toMatchObject({ code: INVALID_OPTION });
      expect((await rawUpgrade(port)).status).toBe(101);
    },
  );
});

describe('stats', () => {
  test('counts connections, messages and bytes, of closed sockets too', async () => {
    const started = await startServer();
    const { server } = started;
    const [first, second] = [await addRawClient(started), await addRawClient(started)];
    server.join(first.socket, 'room');
    first.peer.send(text('four'));
    await once(first.socket, 'message');
    server.broadcast('ab');
    server.publish('room', 'c');
    second.socket.createMessageStream().end('d');
    await second.peer.messages(2);
    second.socket.terminate();
    await closed(second.socket);

    const transport = process.env.FLEETWS_IO;
    expect(server.stats()).toEqual({
      connections: 1,
      totalConnections: 2,
      nativeConnections: transport === 'stream' ? 0 : 1,
      rooms: 1,
      messagesReplaced: 0,
      messagesReceived: 1,
      messagesSent: 4,
      bytesReceived: 6 + 4,
      bytesSent: 2 * 4 + 3 + (3 + 2),
      messagesDropped: 0,
      heartbeatTimeouts: 0,
      ioThreads: expect.any(Number),
      engine,
      transport,
    });
  });

  test('counts heartbeat time-outs', async () => {
    const started = await startServer({ heartbeat: { interval: 20, timeout: 20 } });
    await (await addRawClient(started)).peer.closed;
    expect(started.server.stats().heartbeatTimeouts).toBe(1);
  });
});

describe('a wrong option is named', () => {
  const shared = [
    ['heartbeat', 30_000],
    ['heartbeat', { interval: 0 }],
    ['heartbeat', { intervall: 5 }],
    ['heartbeat', { timeout: 2 ** 31 }],
    ['maxBufferedAmount', '1mb'],
    ['slowConsumer', 'wait'],
    ['fragmentSize', 0],
    ['streamThreshold', -1],
    ['maxStreamPayload', Number.NaN],
  ];
  const named = (name) =>
    expect.objectContaining({ code: INVALID_OPTION, message: expect.stringMatching(`^"${name}`) });

  test.each([
    ...shared,
    ['handshakeTimeout', -1],
    ['origins', 5],
    ['origins', 'https://'],
    ['origins', ['https://app.example/path']],
    ['authenticate', true],
    ['maxConnections', 1.5],
    ['maxConnections', { perIp: 1 }],
    ['maxConnections', { total: -1 }],
    ['rateLimit', 100],
    ['rateLimit', { messages: 0 }],
    ['trustedProxies', '127.0.0.1'],
    ['trustedProxies', ['192.0.2.0/33']],
    ['maxReceiveMemory', -1],
    ['tls', true],
    ['onRequest', {}],
    ['adapter', () => {}],
    ['adapter', { open() {} }],
  ])('%s: %j', (name, value) => {
    expect(() => new Server({ host: HOST, port: 0, [name]: value })).toThrow(named(name));
  });

  test.each(shared)('%s: %j, on a client', async (name, value) => {
    const { url } = await startServer();
    expect(() => new WebSocket(url, { [name]: value })).toThrow(named(name));
  });
});

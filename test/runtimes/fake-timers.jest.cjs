// An application's tests, as Jest runs them. Each `describe` loads a copy of fleetws of its own.
const { once } = require('node:events');
const { setImmediate: turn } = require('node:timers/promises');

describe.each(['before', 'after'])('with timers faked %s loading', (when) => {
  let fleetws;

  beforeAll(() => {
    jest.resetModules();
    if (when === 'before') jest.useFakeTimers();
    fleetws = require('../..');
    if (when === 'after') jest.useFakeTimers();
  });
  afterAll(() => jest.useRealTimers());

  async function withPair(options, use) {
    const server = new fleetws.Server({ port: 0, host: '127.0.0.1', ...options });
    await once(server, 'listening');
    const client = new fleetws.WebSocket(`ws://127.0.0.1:${server.address().port}`, {
      heartbeat: true,
    });
    const [[socket]] = await Promise.all([once(server, 'connection'), once(client, 'open')]);
    await use({ server, socket, client });
    client.close(1000);
    expect((await Promise.all([once(client, 'close'), once(socket, 'close')]))[0][0]).toBe(1000);
    await new Promise((resolve) => server.close(resolve));
  }

  test('callbacks fire', () =>
    withPair({ perMessageDeflate: true, authenticate: async () => true }, async (pair) => {
      for (const message of ['small', 'large'.repeat(100_000), new Blob(['blob'])]) {
        const arrived = once(pair.socket, 'message');
        expect(await new Promise((resolve) => pair.client.send(message, resolve))).toBeNull();
        expect((await arrived)[0].length).toBe(message.length ?? message.size);
      }
    }));

  test('healthy sockets outlive two minutes', () =>
    withPair({}, async ({ server, socket, client }) => {
      jest.advanceTimersByTime(120_000);
      await turn();
      expect([socket.readyState, client.readyState]).toEqual([1, 1]);
      const native = process.env.EXPECTED_ENGINE === 'native' && process.platform === 'linux';
      expect(server.stats().nativeConnections).toBe(Number(native));
    }));

  test('a handshake outlives two minutes', () =>
    withPair({ authenticate: () => jest.advanceTimersByTime(120_000) ?? true }, ({ socket }) => {
      expect(socket.readyState).toBe(1);
    }));

  test('a throttled socket goes on', () =>
    withPair({ rateLimit: { messages: 200, burst: 1, action: 'throttle' } }, async (pair) => {
      for (const message of 'abc') pair.client.send(message);
      let received = '';
      for await (const { data } of pair.socket) {
        received += data;
        if (received.length === 3) break;
      }
      expect(received).toBe('abc');
    }));
});

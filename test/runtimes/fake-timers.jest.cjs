// An application's tests, as Jest runs them. Each `describe` loads a copy of fleetws of its own.
const { once } = require('node:events');
const net = require('node:net');
const { setImmediate: turn } = require('node:timers/promises');

describe.each(['before', 'after'])('with timers faked %s loading', (when) => {
  let fleetws;
  let Gateway;
  let RpcClient;
  let RpcServer;

  beforeAll(() => {
    jest.resetModules();
    if (when === 'before') jest.useFakeTimers();
    fleetws = require('../..');
    ({ Gateway } = require('../../dist/gateway'));
    ({ RpcClient, RpcServer } = require('../../dist/rpc'));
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

  async function withGatewayClient(options, use) {
    const gateway = new Gateway(options);
    await once(gateway.listen(0, '127.0.0.1'), 'listening');
    const client = net.connect(gateway.address().port, '127.0.0.1').setEncoding('utf8');
    await use(gateway, client);
    client.destroy();
    await gateway.shutdown();
  }

  test('a gateway tells protocols apart in real time', async () => {
    await withGatewayClient({ sniffTimeout: 10 }, async (gateway, client) => {
      gateway.on('connect', (reply) => reply.write('welcome'));
      expect(await once(client, 'data')).toEqual(['welcome']);
    });

    const detect = jest.fn(() => false);
    const options = { sniffTimeout: 10_000, protocols: [{ detect, handle() {} }] };
    await withGatewayClient(options, async (gateway, client) => {
      gateway.on('message', (_data, reply, { protocol }) => reply.write(protocol));
      client.write('PUT / HT');
      while (detect.mock.calls.length === 0) await turn();
      jest.advanceTimersByTime(120_000);
      await turn();
      client.write('TP/1.0\r\nContent-Length: 1\r\n\r\nx');
      expect((await once(client, 'data'))[0]).toMatch(/^HTTP\/1.1 200.*http$/s);
    });
  });

  test("RPC goes on, and only a call's timeout follows the fake clock", async () => {
    const server = new fleetws.Server({ port: 0, host: '127.0.0.1' });
    const rpc = new RpcServer(server, { dialect: 'ws-wrapper' });
    rpc.register('never', () => new Promise(() => {}));
    await once(server, 'listening');
    const url = `ws://127.0.0.1:${server.address().port}`;
    const client = new RpcClient(url, { dialect: 'ws-wrapper', heartbeat: true });
    await once(client, 'open');

    const unanswered = client.call('never', []);
    jest.advanceTimersByTime(120_000);
    await expect(unanswered).rejects.toMatchObject({ code: 'FLEETWS_ERR_RPC_TIMEOUT' });

    client.of('late').register('sum', ([a, b]) => a + b);
    const [peer] = await once(rpc.of('late'), 'connection');
    expect(await peer.call('sum', [1, 2])).toBe(3);
    client.close();
    await new Promise((resolve) => server.close(resolve));
  });
});

import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import { Server } from 'fleetws';
import { bridge, Gateway, tcpTransport } from 'fleetws/gateway';
import { RpcClient, RpcError, RpcServer, WorkerPool } from 'fleetws/rpc';
import protobuf from 'protobufjs';
import { expect, test } from 'vitest';
import { protobufCodec } from '../../examples/protobuf-codec.mjs';
import { usePages } from '../examples/launch.mts';
import { runScript } from '../support/child.mts';
import { digest, MiB, noise } from '../support/data.mts';
import { Inbox, nextEvent, turns } from '../support/events.mts';
import { startServer } from '../support/servers.mts';
import { exchange, rawClient, rpcClient, startGateway, startRpcGateway } from './harness.mts';

const openPage = usePages();
const LINES = { framing: 'lines' };

test.for(['lines', 'length-prefixed', 'length-prefixed-crc32'])(
  'one RpcServer serves WebSocket, TCP and TLS through %s',
  async (framing) => {
    const { rpc, url } = await startRpcGateway(framing);
    rpc.setAuth(({ token }) => token === 'right');
    rpc.register('greet', async ([text], { peer }) => text + (await peer.call('name')), {
      protected: true,
    });
    rpc.event('feed');
    const heard = new Inbox();
    for (const scheme of ['ws', 'tcp', 'tls']) {
      const client = rpcClient(url(scheme), scheme === 'ws' ? undefined : { framing });
      client.register('name', () => scheme);
      client.listen('feed', ({ turn }) => heard.push(`${scheme} ${turn}`));
      await expect(client.call('greet', [''])).rejects.toBeInstanceOf(RpcError);
      await client.login({ token: 'right' });
      expect(await client.call('greet', ['é\n'])).toBe(`é\n${scheme}`);
      await client.subscribe('feed');
    }
    rpc.publish('feed', { turn: 1 }, { except: [...rpc.peers()][1] });
    rpc.publish('feed', { turn: 2 });
    expect((await heard.take(5)).sort()).toEqual(['tcp 2', 'tls 1', 'tls 2', 'ws 1', 'ws 2']);
  },
);

test('Protocol Buffers serve WebSocket and TCP clients with one handler', async () => {
  const { root } = protobuf.parse('syntax = "proto3"; message Point { sint32 x = 1; }');
  const Point = root.lookupType('Point');
  const codec = protobufCodec(protobuf, root);
  const framing = 'length-prefixed-crc32';
  const { rpc, url } = await startRpcGateway(framing, { codec });
  rpc.register('mirror', ({ x }) => Point.create({ x: -x }));
  for (const [scheme, tcpOptions] of [['ws'], ['tcp', { framing }]]) {
    const point = await rpcClient(url(scheme), tcpOptions, { codec }).call(
      'mirror',
      Point.create({ x: 5 }),
    );
    expect([point.$type, point.x]).toEqual([Point, -5]);
  }
});

test('streams pass through a length-prefixed framing', async () => {
  const { rpc, url } = await startRpcGateway('length-prefixed');
  rpc.registerStream('echo', (stream) => void stream.pipe(stream));
  const stream = await rpcClient(url('tls'), { framing: 'length-prefixed' }).openStream('echo');
  const sent = noise(2 * MiB);
  expect(digest(await buffer(stream.end(sent)))).toBe(digest(sent));
});

test('lines say that they carry neither streams nor a binary codec', async () => {
  const { rpc, url } = await startRpcGateway('lines');
  rpc.registerStream('echo', () => {});
  rpc.register('one', () => 1);
  const client = rpcClient(url('tcp'), LINES);
  await expect(client.openStream('echo')).rejects.toMatchObject({
    data: 'Lines cannot carry streams',
  });
  expect(await client.call('one')).toBe(1);

  const codec = { encode: (message) => Buffer.from(JSON.stringify(message)), decode: JSON.parse };
  await expect(rpcClient(url('tcp'), LINES, { codec }).call('one')).rejects.toThrow('binary');
});

test('a client that half-closes after its calls gets their late results', async () => {
  const { gateway, rpc, port } = await startRpcGateway('lines');
  const finished = once(gateway, 'connect').then(([, { socket }]) => once(socket, 'end'));
  rpc.register('slow', async ([wait]) => {
    await finished;
    await turns(wait);
    return wait;
  });
  const call = (id) => JSON.stringify({ jsonrpc: '2.0', method: 'slow', params: [id], id });
  const lines = (await exchange(port, `${call(3)}\n${call(9)}\n`)).trim().split('\n');
  expect(lines.map((line) => JSON.parse(line).result)).toEqual([3, 9]);
});

test('lines as an editor saves them are calls, and blank ones are skipped', async () => {
  const { rpc, port } = await startRpcGateway('lines');
  rpc.register('one', () => 1);
  const call = (id) => `{"jsonrpc":"2.0","method":"one","id":${id}}`;
  const reply = (id) => `{"jsonrpc":"2.0","result":1,"id":${id}}\n`;
  const ids = [1, '1734567890123456789'];
  const text = `\ufeff${call(ids[0])} \r\n \t\r\n  ${call(ids[1])}\r\n `;
  expect(await exchange(port, text)).toBe(ids.map(reply).join(''));
});

test('a client fails its calls when the connection is lost, and subscribes again', async () => {
  const { gateway, rpc, url } = await startRpcGateway('lines');
  const connected = once(gateway, 'connect');
  rpc.event('feed');
  rpc.register('drop', async () => (await connected)[0].destroy());
  const client = rpcClient(url('tcp'), LINES, { minDelay: 1 });
  await client.subscribe('feed');
  const reopened = nextEvent(client, 'open');
  await expect(client.call('drop')).rejects.toMatchObject({ code: 'FLEETWS_ERR_CLOSED' });
  await reopened;
  rpc.publish('feed', ['again']);
  expect(await new Promise((resolve) => client.listen('feed', resolve))).toEqual(['again']);

  const left = once(rpc, 'disconnect');
  client.close();
  await left;
  expect(rpc.peers().size).toBe(0);
});

test('a client does not talk to a server whose certificate it cannot check', async () => {
  const { url } = await startRpcGateway('lines');
  const client = rpcClient(url('tls'), { ...LINES, tls: undefined }, { maxRetries: 0 });
  await expect(client.call('any')).rejects.toThrow(/self.signed/);
});

test('raw clients can be led to a namespace, such as a pool of workers', async () => {
  const { gateway, url } = await startGateway(LINES);
  const rpc = new RpcServer(gateway.server, { path: '/api' });
  const pool = new WorkerPool(rpc.of('/workers'), { protected: false });
  gateway.serve(rpc.of('/workers'));
  const worker = rpcClient(url('tcp'), LINES);
  worker.register('double', ([number]) => number * 2);
  await worker.joinPool();
  expect(await pool.call('double', [21])).toBe(42);
  rpc.close();
  await nextEvent(worker, 'close');
});

test('a framing or address that cannot work is refused at once', () => {
  const serve = (options, dialect) => {
    const gateway = new Gateway(options);
    return () => gateway.serve(new RpcServer(gateway.server, { dialect }));
  };
  expect(serve({})).toThrow('"framing" must be lines or length-prefixed');
  expect(serve(LINES, 'text-net')).toThrow('"framing" must be text-net');
  expect(serve({ ...LINES, raw: false })).toThrow('"raw"');
  expect(() => tcpTransport({})).toThrow('"framing"');
  expect(() => tcpTransport({ framing: 'length-prefixed', pingInterval: 1 })).toThrow('no ping');
  const transport = tcpTransport(LINES);
  expect(() => new RpcClient('ws://127.0.0.1:1', { transport })).toThrow('tcp://host:port');
});

/** Source, not a function, since Vite would rewrite its `import`. */
const CONVERSATION = `(async () => {
  const { RpcClient } = await import('/rpc/browser.js');
  const client = new RpcClient('/');
  const event = new Promise((resolve) => client.listen('feed', resolve));
  await client.subscribe('feed');
  return [await client.call('sum', [1, 2]), await event];
})()`;

async function serveBrowserBuild({ url }, response) {
  if (!url.endsWith('.js')) return response.setHeader('Content-Type', 'text/html').end();
  const source = await readFile(new URL(`../../dist/browser${url}`, import.meta.url));
  return response.setHeader('Content-Type', 'text/javascript').end(source);
}

test.for(['lines', 'length-prefixed-crc32'])(
  'a browser reaches an RpcServer on TCP through the bridge, with %s',
  { timeout: 60_000 },
  async (framing, context) => {
    const { rpc, port } = await startRpcGateway(framing);
    rpc.event('feed');
    rpc.register('sum', ([a, b], { peer }) => {
      rpc.publish('feed', { overTcp: peer.socket === undefined });
      return a + b;
    });
    const { server, url } = await startServer({ onRequest: serveBrowserBuild });
    server.on('connection', (socket) => bridge(socket, rawClient(port), { framing }));
    const { page } = await openPage(context, url.replace('ws', 'http'));
    expect(await page.evaluate(CONVERSATION)).toEqual([3, { overTcp: true }]);
  },
);

test('the example runs to its end', async () => {
  const { code, stdout } = await runScript("import './examples/gateway.mjs';");
  expect(code).toBe(0);
  expect(stdout.trim().split('\n')).toEqual([
    'TCP: 21.5 from raw',
    'WebSocket: 19 from websocket',
    'HTTP: 23 from http',
    'GET: [21.5,19,23]',
  ]);
});

test('having a socket tells the peers that authenticate has checked from TCP peers', async () => {
  const server = new Server({ noServer: true, authenticate: () => true });
  const { rpc, url } = await startRpcGateway('lines', {}, { server });
  rpc.on('connection', (peer) => peer.socket !== undefined && peer.setAuthenticated(true));
  rpc.register('secret', () => 42, { protected: true });
  expect(await rpcClient(url('ws')).call('secret')).toBe(42);
  await expect(rpcClient(url('tcp'), LINES).call('secret')).rejects.toMatchObject({ code: -32605 });
});

test('TCP peers have rooms of their own, which leave out whom they are told to', async () => {
  const { gateway, rpc, url } = await startRpcGateway('lines');
  rpc.event('feed');
  const client = rpcClient(url('tcp'), LINES);
  const heard = new Promise((resolve) => client.listen('feed', resolve));
  await client.subscribe('feed');
  rpc.publish('feed', [1], { except: rpc.peers() });
  rpc.publish('feed', [2]);
  expect([await heard, gateway.server.stats().rooms]).toEqual([[2], 0]);
  await Promise.all([once(rpc, 'disconnect'), client.close()]);
  expect(rpc.peers().size).toBe(0);
});

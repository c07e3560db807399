import { setTimeout } from 'node:timers/promises';
import { RpcClient } from 'fleetws/rpc';
import { expect, onTestFinished, test, vi } from 'vitest';
import { freePort, requireRedis, startRedis } from '../adapters/redis-server.mts';
import { startScript } from '../support/child.mts';
import { range } from '../support/data.mts';
import { HOST } from '../support/servers.mts';
import { requireHaproxy, startHaproxy } from './haproxy.mts';

const CLIENTS = 12;
/** The calls that each client keeps under way. Some are running whenever its turn comes. */
const LANES = 2;
const WAIT = { timeout: 30_000, interval: 20 };

const PROGRAM = `
  import { once } from 'node:events';
  import { setTimeout } from 'node:timers/promises';
  import { Server } from 'fleetws';
  import { redisAdapter } from 'fleetws/redis';
  import { RpcServer } from 'fleetws/rpc';
  const { NAME, PORT, REDIS_URL } = process.env;
  const server = new Server(Number(PORT), {
    host: '${HOST}',
    proxyProtocol: true,
    trustedProxies: ['${HOST}'],
    adapter: redisAdapter({ url: REDIS_URL }),
    onRequest: (_request, response) => response.writeHead(isReady ? 200 : 503).end(),
  });
  let isReady = false;
  const rpc = new RpcServer(server);
  const rooms = rpc.topic('room', { authorize: () => true, history: { size: 100_000 } });
  // Each pause is a place where a call can be cut off: before it has published, and after.
  rpc.register('say', async ([text], { key }) => {
    await setTimeout(30);
    await rooms.publish('lobby', text, { key });
    await setTimeout(30);
    return NAME;
  });
  const stopping = once(process, 'SIGTERM');
  rpc.register('outlast', () => stopping.then(() => setTimeout(700, NAME)));
  rpc.register('name', () => NAME);
  await server.ready();
  isReady = true;
  await stopping;
  await server.shutdown({ spread: 500, timeout: 20_000 });`;

test('both servers behind HAProxy are replaced under traffic, and nothing is lost', async (context) => {
  requireRedis(context);
  requireHaproxy(context);
  const redis = await startRedis();
  const ports = { a: await freePort(), b: await freePort() };
  const { port, healthOf } = await startHaproxy([
    'mode tcp',
    'balance leastconn',
    'option redispatch 1',
    'option httpchk GET /health',
    'timeout check 5s',
    'default-server send-proxy-v2 check check-send-proxy inter 100ms fall 2 rise 1',
    ...Object.entries(ports).map(([slot, at]) => `server ${slot} ${HOST}:${at}`),
  ]);
  const untilHealth = (slot, pattern) =>
    vi.waitFor(async () => expect(await healthOf(slot)).toMatch(pattern), WAIT);
  async function launch(slot, NAME) {
    const started = startScript(PROGRAM, {
      env: { NAME, PORT: ports[slot], REDIS_URL: redis.url },
    });
    await untilHealth(slot, /^UP.* L7OK$/);
    return started;
  }
  const old = { a: await launch('a', 'old a'), b: await launch('b', 'old b') };

  const members = [];
  for (const _ of range(CLIENTS)) {
    const client = new RpcClient(`ws://${HOST}:${port}`, { minDelay: 10, maxDelay: 100 });
    onTestFinished(() => client.close());
    const member = { client, seen: [], closes: [], servers: new Set() };
    client.on('close', ({ code }) => member.closes.push(code));
    const lobby = client.join('room', 'lobby');
    lobby.on('message', (text) => member.seen.push(text)).on('gap', () => member.seen.push('gap'));
    await lobby.ready;
    members.push(member);
  }

  // These are not retried, and are still running when the spread of their server is over.
  const askers = members.slice(0, 4).map(({ client }) => client);
  const homes = await Promise.all(askers.map((client) => client.call('name')));
  expect(new Set(homes)).toEqual(new Set(['old a', 'old b']));
  const longCalls = Promise.all(askers.map((client) => client.call('outlast', [], { timeout: 0 })));

  const said = [];
  let isTalking = true;
  async function talk({ client, servers }) {
    while (isTalking) {
      const text = said.push(said.length) - 1;
      servers.add(await client.call('say', [text], { retry: true }));
      await setTimeout(text % 20);
    }
  }

  async function deploy() {
    await vi.waitFor(
      () => expect(members.every(({ servers }) => servers.size > 0)).toBe(true),
      WAIT,
    );
    for (const slot of ['a', 'b']) {
      old[slot].child.kill('SIGTERM');
      // It ends by itself, and with nothing to complain of.
      expect(await old[slot].exited).toMatchObject({ code: 0, stderr: '' });
      await untilHealth(slot, /^DOWN/);
      await launch(slot, `new ${slot}`);
    }
    const hasMoved = ({ servers }) => servers.has('new a') || servers.has('new b');
    await vi.waitFor(() => expect(members.every(hasMoved)).toBe(true), WAIT);
    isTalking = false;
  }

  const talks = members.flatMap((member) => range(LANES).map(() => talk(member)));
  const [answers] = await Promise.all([longCalls, deploy(), ...talks]);
  expect(answers).toEqual(homes);

  await members[0].client.call('say', ['the end'], { retry: true });
  await vi.waitFor(
    () => expect(members.every(({ seen }) => seen.at(-1) === 'the end')).toBe(true),
    WAIT,
  );
  const [{ seen: order }] = members;
  expect(order.slice(0, -1).sort((a, b) => a - b)).toEqual(said);
  for (const { seen, closes } of members) {
    expect(seen).toEqual(order);
    expect(closes).toContain(1001);
  }
}, 120_000);

// Both clients, through random outages, against a server that is set up as docs/how-to/security.md
// advises.
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { Refusal } from 'fleetws';
import { RpcServer } from 'fleetws/rpc';
import { expect, test, vi } from 'vitest';
import { dialRpc } from '../rpc/harness.mts';
import { startServer } from '../support/servers.mts';
import { startClient } from './harness.mts';
import { startProxy } from './proxy.mts';

const SEED = 6455;
const PATIENCE = { timeout: 20_000, interval: 20 };

const SERVER = {
  origins: ['https://example.com', 'https://*.example.com'],
  maxConnections: { total: 50_000, perAddress: 100 },
  maxPayload: 64 * 1024,
  rateLimit: { messages: 100, bytes: 256 * 1024, action: 'throttle' },
  authenticate: async ({ headers }) => headers.cookie === 'user=ada' || new Refusal(401),
};

const CLIENT = {
  origin: 'https://example.com',
  headers: async () => ({ cookie: 'user=ada' }),
  maxDelay: 20,
  connectTimeout: 500,
  maxQueuedMessages: 130,
};

const HEARTBEAT = { interval: 50, timeout: 200 };

const action = fc.oneof(
  { weight: 3, arbitrary: fc.record({ send: fc.constantFrom(1, 3, 10, 120) }) },
  { weight: 2, arbitrary: fc.record({ cut: fc.constant(true) }) },
  fc.record({ silence: fc.constant(true) }),
  fc.record({ refuse: fc.array(fc.constantFrom(401, 429, 503, 'reset'), { maxLength: 3 }) }),
);

const scenario = fc.record({
  sendRate: fc.constantFrom(undefined, undefined, { messages: 400 }),
  steps: fc.array(fc.tuple(action, fc.constantFrom(0, 1, 5, 40)), { minLength: 6, maxLength: 10 }),
});

// Each of these starts a client, and gives a function that sends and says whether it was accepted.

function startSocket({ server, url, sendRate, arrived }) {
  server.on('connection', (socket) => {
    socket.on('message', (data) => (`${data}` === 'ping' ? socket.send('') : arrived(`${data}`)));
  });
  const heartbeat = { ...HEARTBEAT, message: 'ping' };
  const { client } = startClient(url, { ...CLIENT, sendRate, heartbeat });
  return (id) => client.send(id);
}

/** It is back in once a message returns as an event, which takes a login and a subscription. */
function startRpcClient({ server, url, sendRate, arrived, confirmed }) {
  const rpc = new RpcServer(server);
  rpc.setAuth(({ token }) => token === 'right');
  rpc.event('noted', { protected: true });
  const note = ([id]) => {
    arrived(id);
    rpc.publish('noted', id);
  };
  rpc.register('note', note, { protected: true });
  const client = dialRpc(url, { ...CLIENT, sendRate, heartbeat: HEARTBEAT });
  const ready = Promise.all([client.login({ token: 'right' }), client.subscribe('noted')]);
  client.listen('noted', (id) => ready.then(() => confirmed(id)));
  let count = 0;
  return (id) => {
    if (++count % 2) return client.notify('note', [id]);
    // A call is turned away before the event loop gets a turn, or not at all.
    const outcome = client.call('note', [id]).catch(({ code }) => code);
    return Promise.race([outcome, sleep(0)]).then((code) => code !== 'FLEETWS_ERR_QUEUE_FULL');
  };
}

async function run(start, { steps, sendRate }) {
  const { server, port } = await startServer(SERVER);
  const proxy = await startProxy(port);
  const arrivals = [];
  const confirmations = [];
  const send = start({
    server,
    url: proxy.url,
    sendRate,
    arrived: (id) => arrivals.push(id),
    confirmed: (id) => confirmations.push(id),
  });

  const attempts = [];
  for (const [step, pause] of steps) {
    for (let left = step.send ?? 0; left > 0; left--) {
      const id = `<${attempts.length}>`;
      attempts.push(Promise.resolve(send(id)).then((isAccepted) => (isAccepted ? [id] : [])));
    }
    if (step.cut) proxy.cut();
    if (step.silence) proxy.silence();
    if (step.refuse) proxy.refuse(step.refuse);
    if (pause > 0) await sleep(pause);
  }

  const accepted = (await Promise.all(attempts)).flat();
  const proof = start === startSocket ? arrivals : confirmations;
  const isBackIn = () => {
    if (!proof.includes('back')) send('back');
    expect(proof).toContain('back');
  };
  await vi.waitFor(isBackIn, { ...PATIENCE, interval: 100 });

  const missing = () => accepted.filter((id) => !arrivals.includes(id));
  await vi.waitFor(() => {
    const onTheWire = proxy.swallowed().join();
    const lost = missing().filter((id) => !onTheWire.includes(id));
    expect(lost, JSON.stringify({ sendRate, steps })).toEqual([]);
  }, PATIENCE);
  const numbered = arrivals.filter((id) => id !== 'back');
  expect(numbered).toEqual([...new Set(numbered)]);
  return { arrived: numbered.length, cutOff: missing().length };
}

test.each([
  ['ReconnectingWebSocket', startSocket],
  ['RpcClient', startRpcClient],
])('%s gets back in, and loses only what a broken link swallowed', async (_name, start) => {
  const scenarios = fc.sample(scenario, { seed: SEED, numRuns: 16 });
  const results = await Promise.all(scenarios.map((it) => run(start, it)));
  // The scenarios must reach past the server's burst, and catch messages on their way.
  expect(results.some(({ arrived }) => arrived > 100)).toBe(true);
  expect(results.some(({ cutOff }) => cutOff > 0)).toBe(true);
});

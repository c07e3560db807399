import { once } from 'node:events';
import { expect, test } from 'vitest';
import { rawClient, startGateway } from '../gateway/harness.mts';
import { runScript } from '../support/child.mts';
import { range } from '../support/data.mts';
import { closed, collectMessages } from '../support/events.mts';
import { connect, HOST, startEchoServer } from '../support/servers.mts';

const LONG = 600_000;

async function connectInOrder(url, count) {
  const clients = [];
  for (const _ of range(count)) clients.push(await connect(url));
  return clients;
}

/** A loaded machine can only make a close later, so only the earliest moment is checked. */
async function expectSpread(target, endings, spread) {
  const start = performance.now();
  const times = endings.map((ending) => ending.then(() => performance.now() - start));
  await target.shutdown({ spread, timeout: LONG });
  for (const [at, time] of (await Promise.all(times)).entries()) {
    expect(time).toBeGreaterThanOrEqual((at * spread) / endings.length);
  }
}

test('sockets are closed with 1001 one after the other, the oldest first', async () => {
  const { server, url } = await startEchoServer();
  const endings = (await connectInOrder(url, 20)).map(closed);
  await expectSpread(server, endings, 400);
  expect((await Promise.all(endings)).map(({ code }) => code)).toEqual(Array(20).fill(1001));
});

test('a gateway spreads its WebSockets and raw connections together', async () => {
  const { gateway, port, url } = await startGateway();
  const endings = [];
  for (const _ of range(3)) {
    endings.push(closed(await connect(url('ws'))));
    const raw = await rawClient(port);
    raw.resume().write('raw');
    await once(gateway, 'connect');
    endings.push(once(raw, 'close'));
  }
  await expectSpread(gateway, endings, 300);
});

test('until its turn a socket is served, the time-out counts from the end, and a second call hurries', async () => {
  const { server, url } = await startEchoServer();
  const [first, last] = await connectInOrder(url, 2);
  const slow = server.shutdown({ spread: LONG, timeout: 0 });
  expect((await closed(first)).code).toBe(1001);
  await expect(connect(url)).rejects.toMatchObject({ code: 'ECONNREFUSED' });
  const messages = collectMessages(last);
  last.send('echo');
  expect(await messages.next()).toBe('echo');
  server.broadcast('news');
  expect(await messages.next()).toBe('news');

  const [{ code }] = await Promise.all([closed(last), server.shutdown(), slow]);
  expect(code).toBe(1001);
});

test('it ends when the clients have left by themselves, and leaves no timer behind', async () => {
  const { code, stdout } = await runScript(`
    import { once } from 'node:events';
    import { Server, WebSocket } from 'fleetws';
    const server = new Server(0, { host: '${HOST}' });
    await server.ready();
    const clients = [0, 1, 2].map(() => new WebSocket('ws://${HOST}:' + server.address().port));
    await Promise.all(clients.map((client) => once(client, 'open')));
    const done = server.shutdown({ spread: 2 ** 31 - 1 });
    for (const client of clients) client.close();
    await done;
    console.log('done');`);
  expect([code, stdout]).toEqual([0, 'done\n']);
});

test.for([-1, '5', Number.NaN, null])(
  'a spread of %s is refused, and stops nothing',
  async (spread) => {
    const { server, url } = await startEchoServer();
    await expect(server.shutdown({ spread })).rejects.toMatchObject({
      code: 'FLEETWS_ERR_INVALID_OPTION',
    });
    await connect(url);
  },
);

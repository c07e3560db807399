import { once } from 'node:events';
import { Gateway } from 'fleetws/gateway';
import { expect, test } from 'vitest';
import { INVALID_OPTION } from '../support/backpressure.mts';
import { runScript } from '../support/child.mts';
import { closed, collectMessages } from '../support/events.mts';
import { connect, HOST, startEchoServer } from '../support/servers.mts';

const LONG = 600_000;
const statusOf = async (port) => (await fetch(`http://${HOST}:${port}/health`)).status;

test('during the delay the health check fails, while clients are served and accepted', async () => {
  const { server, port, url } = await startEchoServer();
  expect(await statusOf(port)).toBe(426);
  const first = server.shutdown({ delay: LONG });
  expect(await statusOf(port)).toBe(503);
  await expect(server.ready()).rejects.toMatchObject({ code: 'FLEETWS_ERR_CLOSED' });
  const client = await connect(url);
  client.send('hello');
  expect(await collectMessages(client).next()).toBe('hello');

  // A second call hurries the first.
  const [{ code }] = await Promise.all([closed(client), first, server.shutdown()]);
  expect(code).toBe(1001);
  await server.shutdown({ delay: LONG });
});

test('the timeout counts from the end of the delay', async () => {
  const { server, url } = await startEchoServer();
  const client = await connect(url);
  const start = performance.now();
  const [{ code }] = await Promise.all([
    closed(client),
    server.shutdown({ delay: 300, timeout: 0 }),
  ]);
  expect(performance.now() - start).toBeGreaterThan(290);
  expect(code).toBe(1001);
  await expect(connect(url)).rejects.toMatchObject({ code: 'ECONNREFUSED' });
});

test('a gateway waits too', async () => {
  const gateway = new Gateway().listen(0, HOST);
  await once(gateway, 'listening');
  const first = gateway.shutdown({ delay: LONG });
  const client = await connect(`ws://${HOST}:${gateway.address().port}`);
  const [{ code }] = await Promise.all([closed(client), first, gateway.shutdown()]);
  expect(code).toBe(1001);
});

test('a delay that was overtaken keeps no process alive', async () => {
  const { code } = await runScript(`
    import { Server } from 'fleetws';
    const server = new Server(0, { host: '${HOST}' });
    await server.ready();
    await Promise.all([server.shutdown({ delay: ${LONG} }), server.shutdown({ delay: 1 })]);`);
  expect(code).toBe(0);
});

test('a wrong delay is refused, and fails no health check', async () => {
  const { server, port } = await startEchoServer();
  await expect(server.shutdown({ delay: -1 })).rejects.toMatchObject({ code: INVALID_OPTION });
  expect(await statusOf(port)).toBe(426);
});

import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { startScript } from '../support/child.mts';
import { rawUpgrade } from '../support/raw-peer.mts';
import { closeAfterTest, dial, HOST } from '../support/servers.mts';
import { fleetws, original } from './differential.mts';

test("the migration page's server crashes on a peer's error, as that of ws does", async () => {
  const page = readFileSync(new URL('../../docs/how-to/migration.md', import.meta.url), 'utf8');
  const [, example] = /```js\n(.*?)```/s.exec(page);
  const { lines, exited } = startScript(`
    ${example.replace('port: 8080', `host: '${HOST}', port: 0`)}
    server.on('listening', () => console.log(String(server.address().port)));
  `);
  const { peer } = await rawUpgrade(Number(await lines.next()));
  peer.send({ opcode: 3 });
  const { code, stderr } = await exited;
  expect(code).toBe(1);
  expect(stderr).toContain('WS_ERR_INVALID_OPCODE');
});

const LIMIT = 64 * 1024;

test.each([
  ['fleetws', LIMIT, { bufferedAmount: 0, arrived: true }],
  ['fleetws', LIMIT + 1, { bufferedAmount: LIMIT + 1, arrived: false }],
  ['ws', LIMIT, { bufferedAmount: LIMIT, arrived: false }],
])('in %s, a compressed send of %i bytes and terminate() give %j', async (name, size, expected) => {
  const { Server } = name === 'ws' ? original : fleetws;
  const server = closeAfterTest(new Server({ host: HOST, port: 0, perMessageDeflate: true }));
  await once(server, 'listening');
  const client = dial(`ws://${HOST}:${server.address().port}`, {}, original);
  const [[socket]] = await Promise.all([once(server, 'connection'), once(client, 'open')]);
  let arrived = false;
  client.on('message', () => {
    arrived = true;
  });
  socket.send(Buffer.alloc(size));
  const { bufferedAmount } = socket;
  socket.terminate();
  await once(client, 'close');
  expect({ bufferedAmount, arrived }).toEqual(expected);
});

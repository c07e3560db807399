// The npm package permessage-deflate as a plug-in, against peers that have their own.
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import http from 'node:http';
import { promisify } from 'node:util';
import Faye from 'faye-websocket';
import deflate from 'permessage-deflate';
import { expect, onTestFinished, test } from 'vitest';
import * as ws from 'ws';
import { expectedVisit, MESSAGES, REPLIES, startGreeter } from '../peers/setups.mts';
import { digest } from '../support/data.mts';
import { collectMessages } from '../support/events.mts';
import { expectFailure } from '../support/expectations.mts';
import { binary, RSV1 } from '../support/frames.mts';
import { faceRawPeer, ROLES } from '../support/raw-peer.mts';
import { closeAfterTest, connect, echo, HOST, listen } from '../support/servers.mts';
import { suffix } from './plugins.mts';

const PLUGINS = [
  ['its defaults', deflate],
  ['small windows', deflate.configure({ maxWindowBits: 10, requestMaxWindowBits: 10 })],
  ['no takeover', deflate.configure({ noContextTakeover: true, requestNoContextTakeover: true })],
];

async function expectEcho(client) {
  const replies = collectMessages(client);
  for (const message of MESSAGES) client.send(message);
  expect((await replies.take(MESSAGES.length)).map(digest)).toEqual(MESSAGES.map(digest));
}

test.for(PLUGINS)('a ws client talks to the plug-in with %s', async ([, plugin]) => {
  const { url, visit } = await startGreeter({}, { extensions: [plugin] });
  const client = new ws.WebSocket(url, 'chat');
  onTestFinished(() => client.terminate());
  const replies = collectMessages(client);
  await once(client, 'open');
  for (const message of MESSAGES) client.send(message);
  expect((await replies.take(REPLIES.length)).map(digest)).toEqual(REPLIES);
  expect(client._socket.bytesRead).toBeLessThan(100_000);
  client.close(4000, 'done');
  expect(await visit).toEqual(expectedVisit({ compressed: true }));
});

test.for(PLUGINS)('the plug-in with %s talks to a ws server', async ([, plugin]) => {
  const host = http.createServer();
  const server = new ws.WebSocketServer({ server: host, perMessageDeflate: true });
  closeAfterTest(server).on('connection', echo);
  const client = await connect(`ws://${HOST}:${await listen(host)}`, { extensions: [plugin] });
  await expectEcho(client);
  expect(client.extensions).toBe('permessage-deflate');
  expect([...server.clients][0]._socket.bytesRead).toBeLessThan(100_000);
});

test('several plug-ins stack as they do in websocket-extensions itself', async () => {
  const extensions = [suffix('a', 'rsv2', 'A'), suffix('b', 'rsv3', 'B'), deflate];
  const host = http.createServer().on('upgrade', (request, stream, head) => {
    const socket = new Faye(request, stream, head, [], { extensions });
    socket.on('message', ({ data }) => socket.send(data));
  });
  const url = `ws://${HOST}:${await listen(host)}`;
  // The first leaves compression to the built-in one.
  for (const own of [extensions.slice(0, 2), extensions]) {
    const client = await connect(url, { extensions: own });
    expect(client.extensions).toBe('a, b, permessage-deflate');
    await expectEcho(client);
  }
});

test.for(ROLES)('corrupt input ends the connection of a %s, and nothing else', async (role) => {
  const end = await faceRawPeer(role, { extensions: [deflate] }, 'permessage-deflate');
  end.peer.send(binary(Buffer.alloc(20, 0xff), { rsv: RSV1 }));
  await expectFailure(end, 1007, 'FLEETWS_ERR_EXTENSION');
});

test('the Brotli example runs', async () => {
  const { stdout } = await promisify(execFile)(process.execPath, ['examples/brotli-extension.mjs']);
  expect(stdout).toMatch(/^x-permessage-brotli: 22000 bytes arrived as \d\d$/m);
});

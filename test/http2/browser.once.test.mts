// Chromium, which puts a WebSocket on the HTTP/2 connection that its page came by.
import { readFileSync } from 'node:fs';
import http2 from 'node:http2';
import { join } from 'node:path';
import { Server } from 'fleetws';
import { RpcServer } from 'fleetws/rpc';
import { expect, onTestFinished, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { PROJECT_ROOT } from '../support/child.mts';
import { launchChromium, requireChromium } from '../support/chromium.mts';
import { collectMessages } from '../support/events.mts';
import { closeAfterTest, connect, HOST, listen } from '../support/servers.mts';

function serve({ url }, response) {
  const isScript = /^\/dist\/browser\/[\w/-]+\.js$/.test(url);
  response.setHeader('content-type', isScript ? 'text/javascript' : 'text/html');
  response.end(isScript ? readFileSync(join(PROJECT_ROOT, url)) : '<!doctype html>');
}

async function start(context, httpOptions) {
  requireChromium(context);
  const http = http2.createSecureServer({ ...certificate(), ...httpOptions }, serve);
  const port = await listen(http);
  const attach = (options) =>
    closeAfterTest(new Server({ server: http, origins: 'same-origin', ...options }));
  const chat = attach({ path: '/chat', perMessageDeflate: true });
  const rpc = new RpcServer(attach({ path: '/rpc', authenticate: (it) => it.httpVersion }));
  const browser = await launchChromium();
  onTestFinished(() => browser.close());
  const page = await browser.newPage({ ignoreHTTPSErrors: true });
  await page.goto(`https://${HOST}:${port}/`);
  return { chat, rpc, page, url: `wss://${HOST}:${port}` };
}

test.for([
  ['alone', {}],
  ['beside HTTP/1.1', { allowHTTP1: true, settings: { enableConnectProtocol: true } }],
])('Chromium chats and calls over HTTP/2, %s', async ([, httpOptions], context) => {
  const { chat, rpc, page, url } = await start(context, httpOptions);
  const versions = [];
  chat.on('connection', (socket, { httpVersion }) => {
    versions.push(httpVersion);
    socket.on('message', (data) => chat.broadcast(`${data}`));
  });
  const older = httpOptions.allowHTTP1 && collectMessages(await connect(`${url}/chat`));

  const heard = await page.evaluate(async (url) => {
    const socket = new WebSocket(`${url}/chat`, 'v1');
    globalThis.closing = new Promise((resolve) => socket.addEventListener('close', resolve));
    socket.onopen = () => socket.send('é'.repeat(500_000));
    const { data } = await new Promise((resolve, reject) => {
      socket.onmessage = resolve;
      socket.onerror = () => reject(new Error('The socket failed'));
    });
    return [data.length, socket.protocol, socket.extensions.split(';')[0]];
  }, url);
  expect(heard).toEqual([500_000, 'v1', 'permessage-deflate']);
  expect(versions).toEqual(older ? ['1.1', '2.0'] : ['2.0']);
  if (older) expect(await older.next()).toHaveLength(500_000);

  rpc.register('version', (_, { peer }) => peer.identity);
  const rooms = rpc.topic('room', { authorize: () => true, history: {} });
  await rooms.publish('lobby', 'earlier');
  await page.addScriptTag({
    type: 'module',
    content:
      "import { RpcClient } from '/dist/browser/rpc/browser.js'; window.RpcClient = RpcClient;",
  });
  await page.waitForFunction('window.RpcClient');
  const answers = await page.evaluate((url) => {
    const client = new globalThis.RpcClient(`${url}/rpc`);
    const topic = client.join('room', 'lobby', { last: 1 });
    return Promise.all([
      client.call('version'),
      new Promise((resolve) => topic.on('message', resolve)),
    ]);
  }, url);
  expect(answers).toEqual(['2.0', 'earlier']);

  await chat.shutdown();
  const end = page.evaluate(() =>
    globalThis.closing.then(({ code, wasClean }) => [code, wasClean]),
  );
  expect(await end).toEqual([1001, true]);
});

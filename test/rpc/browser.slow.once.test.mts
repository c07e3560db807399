import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { finished } from 'node:stream/promises';
import { RpcError } from 'fleetws/rpc';
import { expect, test } from 'vitest';
import { startProxy } from '../client/proxy.mts';
import { usePages } from '../examples/launch.mts';
import { PROJECT_ROOT, runScript } from '../support/child.mts';
import { MiB } from '../support/data.mts';
import { deferred, startRpc } from './harness.mts';

const openPage = usePages();

/** Serves the browser build as it is, so an import of anything from Node would fail. */
async function onRequest({ url }, response) {
  if (!/^(\/[\w-]+)+\.js$/.test(url)) return response.end();
  const source = await readFile(join(PROJECT_ROOT, 'dist/browser', url));
  return response.setHeader('Content-Type', 'text/javascript').end(source);
}

/** `body` is source, not a function, since Vite would rewrite its `import`. */
async function inPage(context, url, body) {
  const { page, problems } = await openPage(context, url.replace('ws', 'http'));
  const result = await page.evaluate(`(async () => {
    const { RpcClient, RpcError } = await import('/rpc/browser.js');
    const client = new RpcClient('${url}', { minDelay: 1, streamWindow: 65536 });
    const codeOf = (promise) => promise.catch((error) => error.code);
    ${body}
  })()`);
  expect(problems).toEqual([]);
  return result;
}

test('calls, errors, events and a reconnect in Chromium', async (context) => {
  const { rpc, url } = await startRpc({}, { onRequest });
  rpc.setAuth(({ token }) => token === 'right');
  rpc.event('alarm', { protected: true });
  rpc.register('sound', () => rpc.publish('alarm', 'ring'), { protected: true });
  rpc.register('greet', async (_params, { peer }) => `Hello, ${await peer.call('name')}`);
  rpc.register('drop', (_params, { peer }) => peer.socket.terminate());
  const seen = await inPage(
    context,
    url,
    `const seen = [];
    client.register('name', () => 'page');
    client.listen('alarm', (data) => seen.push(data));
    seen.push(await client.call('greet'));
    seen.push(await client.call('sound').catch((error) => error instanceof RpcError && error.code));
    await client.login({ token: 'right' });
    await client.subscribe('alarm');
    seen.push(await codeOf(client.call('drop')));
    await client.call('sound');
    return seen;`,
  );
  expect(seen).toEqual(['Hello, page', -32605, 'FLEETWS_ERR_CLOSED', 'ring']);
}, 60_000);

test('side streams are Web Streams in Chromium', async (context) => {
  // The window is large so that the page's socket becomes congested.
  const { rpc, url } = await startRpc({ streamWindow: 16 * MiB }, { onRequest });
  const stalledEnd = deferred();
  rpc.registerStream('echo', (stream) => void stream.pipe(stream));
  rpc.registerStream('refuse', async () => Promise.reject(new RpcError(9, 'No')));
  rpc.registerStream('stall', (stream) => finished(stream).catch(stalledEnd.resolve));
  rpc.register('fetch', async (_params, { peer }) => {
    return `${await buffer((await peer.openStream('greeting', { to: 'server' })).end())}`;
  });
  const seen = await inPage(
    context,
    url,
    `const bytes = Uint8Array.from({ length: ${4 * MiB} }, (_, index) => index % 251);
    const echo = new Blob([bytes]).stream().pipeThrough(await client.openStream('echo'));
    const echoed = new Uint8Array(await new Response(echo).arrayBuffer());
    const isSame = echoed.length === bytes.length && echoed.every((byte, at) => byte === bytes[at]);

    client.registerStream('greeting', ({ writable }, { to }) =>
      new Blob(['Hello, ' + to]).stream().pipeTo(writable));
    const refused = await codeOf((await client.openStream('refuse')).readable.getReader().read());

    const writer = (await client.openStream('stall')).writable.getWriter();
    await writer.ready;
    const stalled = codeOf(writer.write(new Uint8Array(${20 * MiB})));
    await client.call('echo');
    await writer.abort(new RpcError(8, 'Enough')).catch(() => {});
    return [isSame, await client.call('fetch'), refused, await stalled];`,
  );
  expect(seen).toEqual([true, 'Hello, server', 9, 8]);
  expect(await stalledEnd.promise).toMatchObject({ code: 8 });
}, 60_000);

test.for(['json-rpc', 'ws-wrapper'])(
  'the built-in heartbeat replaces a silent connection in Chromium, in %s',
  { timeout: 60_000 },
  async (dialect, context) => {
    const { server, url, port, faults } = await startRpc({ dialect }, { onRequest });
    const proxy = await startProxy(port);
    const pings = [];
    server.on('connection', (socket, request) => {
      if (request.url !== '/?watched') return;
      socket.on(
        'message',
        (data) => `${data}`.includes('rpc.') && pings.push(data) === 3 && proxy.silence(),
      );
    });
    const seen = await inPage(
      context,
      url,
      `client.close();
      const heartbeat = { interval: 10, timeout: 400 };
      const watched = new RpcClient('${proxy.url}/?watched', { dialect: '${dialect}', heartbeat, minDelay: 1 });
      const seen = [];
      watched.on('error', ({ code }) => seen.push(code));
      await new Promise((resolve) => watched.on('close', resolve));
      return [...seen, await watched.call('echo', ['back'])];`,
    );
    expect(seen).toEqual(['FLEETWS_ERR_HEARTBEAT_TIMEOUT', ['back']]);
    expect(pings.length).toBeGreaterThanOrEqual(3);
    expect(faults.items).toEqual([]);
  },
);

test('the browser condition leads to that build', async () => {
  const source = `console.log(Object.keys(await import('fleetws/rpc')).join());`;
  expect(await runScript(source, { env: { NODE_OPTIONS: '--conditions=browser' } })).toMatchObject({
    stdout: 'RpcClient,RpcError\n',
    stderr: '',
  });
});

test('a topic resumes, and a call is retried, in Chromium', async (context) => {
  const { rpc, url } = await startRpc({ userId: () => 'ada' }, { onRequest });
  const rooms = rpc.topic('room', { authorize: () => true, history: {}, presence: () => 'here' });
  let attempts = 0;
  rpc.register('say', ([text], { key, peer }) => {
    if (++attempts === 1) peer.socket.terminate();
    return rooms.publish('x', text, { key });
  });
  await rooms.publish('x', 'old');
  const seen = await inPage(
    context,
    url,
    `const seen = [];
    const room = client.join('room', 'x', { last: 1 }).on('message', (text) => seen.push(text));
    await room.ready;
    const ended = new Promise((resolve) => room.on('message', (text) => text === 'end' && resolve()));
    for (const text of ['cut', 'end']) await client.call('say', [text], { retry: true });
    await ended;
    return [seen, room.members];`,
  );
  expect(seen).toEqual([['old', 'cut', 'end'], [{ user: 'ada', info: 'here' }]]);
  expect(attempts).toBe(3);
}, 60_000);

import { expect, test } from 'vitest';
import { serveFiles } from '../../examples/hosting.mjs';
import { usePages } from '../examples/launch.mts';
import { runScript } from '../support/child.mts';
import { echo } from '../support/servers.mts';
import { startHost } from './harness.mts';
import { startProxy } from './proxy.mts';

const openPage = usePages();

/** Source, not a function, since Vite would rewrite its `import`. */
const CONVERSATION = `(async () => {
  const { ReconnectingWebSocket } = await import('/fleetws/client/browser.js');
  let token = 0;
  const socket = new ReconnectingWebSocket(() => '/?token=' + ++token, 'chat', {
    minDelay: 600_000,
    prepare: (connection) => connection.send('login'),
    shouldReconnect: ({ code }) => code !== 4001,
  });
  socket.binaryType = 'arraybuffer';
  socket.send(Uint8Array.of(7));
  const seen = [];
  socket.onopen = () => seen.push(socket.protocol);
  socket.addEventListener('message', ({ data }) => seen.push(data.byteLength));
  return new Promise((resolve) => {
    socket.onclose = ({ code, willReconnect }) => {
      seen.push(code);
      if (!willReconnect) return resolve(seen);
      socket.send('offline');
      dispatchEvent(new Event('online'));
    };
  });
})()`;

test('the browser build runs as it is served, and reconnects once back online', async (context) => {
  const onRequest = serveFiles(new URL('.', import.meta.url));
  const { url, visits } = await startHost({ onRequest });
  const { page } = await openPage(context, `${url.replace('ws', 'http')}/fleetws/client/types.js`);
  const seen = page.evaluate(CONVERSATION);

  for (const [token, queued, code] of [
    [1, Buffer.of(7), 1012],
    [2, 'offline', 4001],
  ]) {
    const { socket, request, received } = await visits.next();
    expect(request.url).toBe(`/?token=${token}`);
    expect(await received.take(2)).toEqual(['login', queued]);
    socket.send(Buffer.alloc(token));
    socket.close(code);
  }
  expect(await seen).toEqual(['chat', 1, 1012, 'chat', 2, 4001]);
}, 60_000);

test("a browser's failure, which has no details, still has a code", async (context) => {
  const onRequest = serveFiles(new URL('.', import.meta.url));
  const { url } = await startHost({ onRequest, authenticate: () => false });
  const { page } = await openPage(context, `${url.replace('ws', 'http')}/fleetws/client/types.js`);
  const code = await page.evaluate(`(async () => {
    const { ReconnectingWebSocket } = await import('/fleetws/client/browser.js');
    const socket = new ReconnectingWebSocket('/', { maxRetries: 0 });
    return new Promise((resolve) => { socket.onerror = ({ error }) => resolve(error.code); });
  })()`);
  expect(code).toBe('FLEETWS_ERR_CONNECTION_FAILED');
}, 60_000);

/** Opens a page whose `socket` goes through a proxy. Its `next(type)` resolves with an event. */
async function startInPage(context, options) {
  const onRequest = serveFiles(new URL('.', import.meta.url));
  const host = await startHost({ onRequest });
  host.server.on('connection', echo);
  const proxy = await startProxy(host.port);
  const address = `${host.url.replace('ws', 'http')}/fleetws/client/types.js`;
  // The page's own policy allows no other port.
  const { page } = await openPage(context, address, { bypassCSP: true });
  await page.evaluate(`(async () => {
    const { ReconnectingWebSocket } = await import('/fleetws/client/browser.js');
    let token = 0;
    window.socket = new ReconnectingWebSocket('${proxy.url}', () => 'token-' + ++token, ${JSON.stringify(options)});
    window.next = (type) => new Promise((resolve) => socket.addEventListener(type, resolve));
    await next('open');
  })()`);
  return { ...host, proxy, inPage: (body) => page.evaluate(`(async () => { ${body} })()`) };
}

test.for([
  ['the interval', 20, ''],
  ['online', 600_000, "dispatchEvent(new Event('online'))"],
  ['visibilitychange', 600_000, "document.dispatchEvent(new Event('visibilitychange'))"],
])(
  'a page replaces a silent connection, prompted by %s',
  { timeout: 60_000 },
  async ([, interval, prompt], context) => {
    const heartbeat = { message: 'ping', interval, timeout: 400 };
    const { proxy, inPage } = await startInPage(context, { heartbeat, minDelay: 1 });
    const answer = `const answer = next('message'); ${prompt}; return (await answer).data;`;
    expect(await inPage(answer)).toBe('ping');
    await inPage("window.events = Promise.all([next('close'), next('open')]);");
    proxy.silence();
    const seen = await inPage(`${prompt}; return [(await events)[0].error.code, socket.protocol];`);
    expect(seen).toEqual(['FLEETWS_ERR_HEARTBEAT_TIMEOUT', 'token-2']);
  },
);

test('a page that becomes visible stops waiting, and its messages have an origin', async (context) => {
  const { proxy, visits, inPage } = await startInPage(context, { minDelay: 600_000 });
  await inPage("window.closing = next('close');");
  (await visits.next()).socket.close();
  const origin = await inPage(`
    await closing;
    socket.send('back');
    document.dispatchEvent(new Event('visibilitychange'));
    return (await next('message')).origin;
  `);
  expect(origin).toBe(proxy.url);
}, 60_000);

test('the browser condition leads to that build, marked as ES modules', async () => {
  const source = `
    await import('fleetws/client');
    console.log(import.meta.resolve('fleetws/client'));
  `;
  expect(await runScript(source, { env: { NODE_OPTIONS: '--conditions=browser' } })).toMatchObject({
    stdout: expect.stringContaining('/dist/browser/client/browser.js'),
    stderr: '',
  });
});

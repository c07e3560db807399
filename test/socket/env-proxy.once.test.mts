// NODE_USE_ENV_PROXY. Where Node itself ignores it, so does the client.
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { describe, expect, test } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { runScriptForJson, startScript } from '../support/child.mts';
import { Inbox, nextEvent } from '../support/events.mts';
import { HOST, listen, startEchoServer } from '../support/servers.mts';

const NODE_FOLLOWS = process.allowedNodeEnvironmentFlags.has('--use-env-proxy');
const NO_PROXIES = Object.fromEntries(
  ['http_proxy', 'https_proxy', 'no_proxy'].flatMap((name) => [
    [name, undefined],
    [name.toUpperCase(), undefined],
  ]),
);

function tunnel({ url }, socket) {
  const upstream = net.connect(url.split(':').at(-1), HOST, () => {
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    socket.pipe(upstream).pipe(socket);
  });
  upstream.on('error', () => socket.destroy());
  socket.on('close', () => upstream.destroy());
}

/** A proxy that leads every name to loopback. */
async function startProxy(answer = tunnel, server = http.createServer()) {
  const asked = new Inbox();
  server.on('connect', (request, socket) => {
    asked.push(request);
    answer(
      request,
      socket.on('error', () => {}),
    );
  });
  return { asked, address: `${HOST}:${await listen(server)}` };
}

/** Prints the echo, or what went wrong. */
function program(url, options = {}) {
  return `
    import { WebSocket } from 'fleetws';
    const lookup = (_, { all }, done) => all ? done(null, [{ address: '${HOST}', family: 4 }]) : done(null, '${HOST}', 4);
    const client = new WebSocket('${url}', { lookup, ...${JSON.stringify(options)} });
    client.on('open', () => client.send('hello'));
    client.on('message', (data) => console.log(JSON.stringify(String(data))) ?? client.close());
    client.on('error', ({ code, message }) => console.log(JSON.stringify(code ?? message)));`;
}

const envWith = (variables) => ({ env: { ...NO_PROXIES, NODE_USE_ENV_PROXY: '1', ...variables } });
const outcome = (url, variables, options) =>
  runScriptForJson(program(url, options), envWith(variables));

test('the proxy is used exactly where Node would use it', async () => {
  const [{ url }, { asked, address }] = await Promise.all([startEchoServer(), startProxy()]);
  const HTTP_PROXY = `http://${address}`;
  expect(await outcome(url, { HTTP_PROXY, NODE_USE_ENV_PROXY: undefined })).toBe('hello');
  expect(asked.items).toEqual([]);
  expect(await outcome(url, { HTTP_PROXY })).toBe('hello');
  expect(asked.items).toHaveLength(NODE_FOLLOWS ? 1 : 0);
});

describe.runIf(NODE_FOLLOWS)('with NODE_USE_ENV_PROXY', () => {
  test('wss:// goes through HTTPS_PROXY, with its login, and checks the certificate', async () => {
    const { url, port } = await startEchoServer({ tls: certificate() });
    const { asked, address } = await startProxy();
    const variables = { https_proxy: `http://ada:p%40ss@${address}` };
    const trust = { ca: certificate().cert };
    expect(await outcome(url, variables, trust)).toBe('hello');
    expect(await asked.next()).toMatchObject({
      url: `${HOST}:${port}`,
      headers: { 'proxy-authorization': `Basic ${btoa('ada:p@ss')}` },
    });
    expect(await outcome(url, variables)).toBe('DEPTH_ZERO_SELF_SIGNED_CERT');
    const misnamed = `wss://chat.test:${port}`;
    expect(await outcome(misnamed, variables, trust)).toBe('ERR_TLS_CERT_ALTNAME_INVALID');
  });

  test('a proxy may speak TLS itself, and its certificate is checked', async () => {
    const { url } = await startEchoServer();
    const { address } = await startProxy(tunnel, https.createServer(certificate()));
    const HTTP_PROXY = `https://${address}`;
    expect(await outcome(url, { HTTP_PROXY })).toBe('DEPTH_ZERO_SELF_SIGNED_CERT');
    expect(await outcome(url, { HTTP_PROXY, NODE_TLS_REJECT_UNAUTHORIZED: '0' })).toBe('hello');
  });

  test.each([
    ['*', 'a.chat.test', false],
    ['other.test, A.chat.test', 'a.chat.test', false],
    ['a.chat.test:PORT', 'a.chat.test', false],
    ['a.chat.test:1', 'a.chat.test', true],
    ['.chat.test', 'a.chat.test', false],
    ['*.chat.test', 'a.chat.test', false],
    ['.chat.test', 'mychat.test', true],
    ['127.0.0.0-127.0.0.9', HOST, false],
    ['127.0.0.2-127.0.0.9', HOST, true],
  ])('with NO_PROXY=%s, the way to %s is by proxy: %s', async (list, host, isProxied) => {
    const [{ port }, { asked, address }] = await Promise.all([startEchoServer(), startProxy()]);
    const variables = { HTTP_PROXY: `http://${address}`, NO_PROXY: list.replace('PORT', port) };
    expect(await outcome(`ws://${host}:${port}`, variables)).toBe('hello');
    expect(asked.items.map(({ url }) => url)).toEqual(isProxied ? [`${host}:${port}`] : []);
  });

  test('an agent option goes first', async () => {
    const [{ url }, { asked, address }] = await Promise.all([startEchoServer(), startProxy()]);
    expect(await outcome(url, { HTTP_PROXY: `http://${address}` }, { agent: false })).toBe('hello');
    expect(asked.items).toEqual([]);
  });

  test('a refusal is an error with a code', async () => {
    const refuse = (_, socket) => socket.end('HTTP/1.1 407 Log in\r\n\r\n');
    const [{ url }, { address }] = await Promise.all([startEchoServer(), startProxy(refuse)]);
    expect(await outcome(url, { HTTP_PROXY: `http://${address}` })).toBe(
      'FLEETWS_ERR_PROXY_TUNNEL',
    );
  });

  test('a signal ends no socket that is open', async () => {
    const [{ url }, { address }] = await Promise.all([
      startEchoServer({ tls: certificate() }),
      startProxy(),
    ]);
    const source = `
      import { WebSocket } from 'fleetws';
      const control = new AbortController();
      const client = new WebSocket('${url}', { signal: control.signal, rejectUnauthorized: false });
      client.on('open', () => control.abort() ?? client.close(4000));
      client.on('close', (code) => console.log(JSON.stringify(code)));`;
    expect(await runScriptForJson(source, envWith({ HTTPS_PROXY: `http://${address}` }))).toBe(
      4000,
    );
  });

  test.each([
    "finishRequest: (request) => request.end().destroy(new Error('Given up'))",
    "signal: AbortSignal.abort(new Error('Given up'))",
  ])('%s ends the wait for the proxy', async (option) => {
    const [{ url }, { address }] = await Promise.all([startEchoServer(), startProxy(() => {})]);
    const source = `
      import { WebSocket } from 'fleetws';
      new WebSocket('${url}', { ${option} }).on('error', ({ message }) => console.log(JSON.stringify(message)));`;
    expect(await runScriptForJson(source, envWith({ HTTP_PROXY: `http://${address}` }))).toBe(
      'Given up',
    );
  });

  test.each([
    ['a silent proxy', 'ws', (_, socket) => socket.resume()],
    ['a silent server', 'wss', (_, socket) => socket.resume().write('HTTP/1.1 200 OK\r\n\r\n')],
  ])('handshakeTimeout ends the wait for %s, and the connection', async (_, scheme, ignore) => {
    const [{ url }, { asked, address }] = await Promise.all([
      startEchoServer(),
      startProxy(ignore),
    ]);
    const source = program(url.replace('ws', scheme), { handshakeTimeout: 500 });
    const proxy = `http://${address}`;
    const { exited } = startScript(source, envWith({ HTTP_PROXY: proxy, HTTPS_PROXY: proxy }));
    await nextEvent((await asked.next()).socket, 'end');
    expect(await exited).toMatchObject({ code: 0, stdout: '"Opening handshake has timed out"\n' });
  });
});

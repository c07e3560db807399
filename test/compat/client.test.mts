import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, onTestFinished } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { nextEvent } from '../support/events.mts';
import { close, encodeFrames, text } from '../support/frames.mts';
import { socketPathIn } from '../support/platform.mts';
import { httpHead, startRawServer, upgradeResponse } from '../support/raw-peer.mts';
import { closeAfterTest, HOST, listen } from '../support/servers.mts';
import { original, same, sameForEach } from './differential.mts';

/** Answers the next request with `answer(request)`, and logs it. */
async function answerNext(run, { accept }, answer) {
  const { peer, request } = await accept();
  run.log('requests', request.startLine, Object.entries(request.headers));
  peer.send(answer(request));
  return peer;
}

const acceptAndClose = (headers) => (request) =>
  Buffer.concat([upgradeResponse(request, headers), encodeFrames([text('early'), close(1000)])]);
const status =
  (line, headers = {}) =>
  () =>
    httpHead(`HTTP/1.1 ${line}`, { 'Content-Length': 0, ...headers });
const redirectTo = (Location) => status('302 Found', { Location });

/** Lets `httpServer` accept WebSockets, log their requests and close them. */
function acceptOn(run, httpServer) {
  closeAfterTest(new original.Server({ server: httpServer })).on(
    'connection',
    (socket, request) => {
      run.log('requests', request, request.socket.servername);
      socket.close(1000);
    },
  );
  return httpServer;
}

describe('a client', () => {
  same('throws on bad arguments', async (run) => {
    const { url } = await startRawServer();
    const cases = [
      [],
      [''],
      ['nowhere'],
      [{}],
      [`ftp://${HOST}`],
      ['ws+unix:'],
      [`${url}/#fragment`],
      [url, ''],
      [url, 'a b'],
      [url, ['a', 'a']],
      [url, [1]],
      [url, [['a']]],
      [url, null],
      [url, 1],
      [url, { protocols: 'a,b' }],
      [url, { protocolVersion: 12 }],
      [url, { protocolVersion: undefined }],
      ['nowhere', { protocolVersion: '13' }],
      [url, { headers: { 'a b': 'c' } }],
      [url, { headers: { a: 'b\r\nc: d' } }],
      [url, { origin: 'a\nb' }],
      [url, { agent: 'none' }],
      [url, { handshakeTimeout: -1 }],
    ];
    for (const args of cases) {
      run.attempt('calls', () => new run.WebSocket(...args).on('error', () => {}).terminate());
    }
  });

  sameForEach(
    'sends its request with',
    {
      'no options': (url) => [url],
      'a URL object': (url) => [new URL(`${url}/a b?c=d`)],
      'an http: address': (url) => [url.replace('ws:', 'http:')],
      'credentials in the address': (url) => [
        url.replace('//', '//us%40er:p%3Ass@'),
        { auth: 'lost:out' },
      ],
      'only a user name': (url) => [url.replace('//', '//user@')],
      auth: (url) => [url, { auth: 'user:pass' }],
      headers: (url) => [
        url,
        { headers: { Cookie: ['a=1', 'b=2'], host: 'other', Upgrade: 'lost', 'X-N': 1 } },
      ],
      'an origin': (url) => [url, { origin: 'https://example.test' }],
      'version 8': (url) => [url, { origin: 'https://example.test', protocolVersion: 8 }],
      'no compression': (url) => [url, { perMessageDeflate: false }],
      'compression terms': (url) => [
        url,
        {
          perMessageDeflate: {
            serverNoContextTakeover: true,
            clientNoContextTakeover: true,
            serverMaxWindowBits: 10,
            clientMaxWindowBits: 11,
          },
        },
      ],
      'no window of its own': (url) => [url, { perMessageDeflate: { clientMaxWindowBits: false } }],
      'options that the address overrides': (url) => [
        url,
        { path: '/lost', port: 1, method: 'POST', protocol: 'x:', timeout: 1 },
      ],
      'a local address': (url) => [url, { localAddress: HOST, family: 4 }],
      'a subprotocol': (url) => [url, 'a'],
      subprotocols: (url) => [url, ['b', 'a'], { protocols: 'lost' }],
      'subprotocols as an option': (url) => [url, undefined, { protocols: ['a', 'b'] }],
    },
    async (run, argumentsFor) => {
      const raw = await startRawServer();
      const client = run.watch('client', new run.WebSocket(...argumentsFor(raw.url)));
      run.log(
        'client',
        client.url,
        client.readyState,
        client.bufferedAmount,
        client._socket,
        client._sender,
        client._receiver,
      );
      await answerNext(run, raw, (request) =>
        acceptAndClose({
          'Sec-WebSocket-Protocol': request.headers['sec-websocket-protocol'] && 'a',
        })(request),
      );
      await client.closed$;
      run.log('client', client.protocol, client.extensions);
    },
  );

  const withHeaders = (headers) => (request) => upgradeResponse(request, headers);
  const extensions = (value) => withHeaders({ 'Sec-WebSocket-Extensions': value });
  sameForEach(
    'fails on',
    {
      'a refusal': [status('401 Unauthorized')],
      'a redirect that it may not follow': [redirectTo('/other')],
      'an interim response': [status('103 Early Hints')],
      'something other than HTTP': [() => Buffer.from('SSH-2.0\r\n')],
      'the wrong upgrade': [withHeaders({ Upgrade: 'h2c' })],
      'no Connection header': [withHeaders({ Connection: undefined })],
      'the wrong key': [withHeaders({ 'Sec-WebSocket-Accept': 'wrong' })],
      'a subprotocol out of the blue': [withHeaders({ 'Sec-WebSocket-Protocol': 'a' })],
      'another subprotocol': [withHeaders({ 'Sec-WebSocket-Protocol': 'b' }), { protocols: 'a' }],
      'an empty subprotocol': [withHeaders({ 'Sec-WebSocket-Protocol': '' }), { protocols: 'a' }],
      'no subprotocol': [withHeaders(), { protocols: 'a' }],
      'an extension out of the blue': [
        extensions('permessage-deflate'),
        { perMessageDeflate: false },
      ],
      'another extension': [extensions('permessage-deflate, other')],
      'a malformed extension': [extensions('permessage-deflate;')],
      'two answers': [extensions('permessage-deflate, permessage-deflate')],
      'a bad window': [extensions('permessage-deflate; server_max_window_bits=7')],
      'terms that ignore its own': [
        extensions('permessage-deflate'),
        { perMessageDeflate: { serverMaxWindowBits: 10 } },
      ],
    },
    async (run, [answer, options]) => {
      const raw = await startRawServer();
      const client = run.client(raw.url, options);
      const peer = await answerNext(run, raw, answer);
      await Promise.all([client.closed$, peer.closed]);
      client.send('too late', run.callback('client', 'sent'));
      run.log('client', client.bufferedAmount);
    },
  );

  same('fails when nothing listens', async (run) => {
    const server = net.createServer();
    const port = await listen(server);
    await once(server.close(), 'close');
    await run.client(`ws://${HOST}:${port}`).closed$;
  });

  same('fails when the server hangs up', async (run) => {
    const { url, accept } = await startRawServer();
    const client = run.client(url);
    (await accept()).peer.tcp.end();
    await client.closed$;
  });

  same('fails after handshakeTimeout', async (run) => {
    await run.client((await startRawServer()).url, { handshakeTimeout: 20 }).closed$;
  });

  same('fails when its signal is aborted', async (run) => {
    const controller = new AbortController();
    const { url, accept } = await startRawServer();
    const client = run.client(url, { signal: controller.signal });
    await accept();
    controller.abort();
    await client.closed$;
  });

  for (const method of ['close', 'terminate']) {
    same(`can only ${method} while it connects`, async (run) => {
      const client = run.client((await startRawServer()).url);
      for (const name of ['send', 'ping', 'pong', 'pause', 'resume', method, method, 'send']) {
        run.attempt('client', () => client[name]('data'));
        run.log('client', client.readyState, client.isPaused, client.bufferedAmount);
      }
      await client.closed$;
    });

    sameForEach(
      `can ${method} in a listener for`,
      {
        upgrade: ['upgrade', withHeaders()],
        'unexpected-response': ['unexpected-response', status('403 Forbidden')],
        redirect: ['redirect', redirectTo('/next')],
      },
      async (run, [event, answer]) => {
        const raw = await startRawServer();
        const client = run.client(raw.url, { followRedirects: true });
        run.watch('client', client, [event]).on(event, () => client[method]());
        const peer = await answerNext(run, raw, answer);
        await Promise.all([client.closed$, peer.closed]);
      },
    );
  }

  same('leaves an unexpected response to its listener', async (run) => {
    const port = await listen(
      http.createServer((_, response) => response.writeHead(403, { Date: 'now' }).end('body')),
    );
    const client = run.client(`ws://${HOST}:${port}`);
    const [request, response] = await nextEvent(client, 'unexpected-response');
    run.log('client', request, response, await response.toArray(), client.readyState);
  });

  same('lets finishRequest complete each request', async (run) => {
    const raw = await startRawServer();
    const finishRequest = (request, socket) => {
      run.log('client', 'finishRequest', request, socket, socket.url);
      request.setHeader('X-Late', 'yes');
      request.on('socket', () => request.end());
    };
    const client = run.client(raw.url, { finishRequest, followRedirects: true });
    run.watch('client', client, ['redirect']);
    await answerNext(run, raw, redirectTo('/next'));
    await answerNext(run, raw, acceptAndClose());
    await client.closed$;
  });
});

describe('a client that follows redirects', () => {
  const secrets = { auth: 'user:pass', headers: { Cookie: 'a=1', Host: 'named', 'X-Kept': 'yes' } };
  sameForEach(
    'passes credentials on',
    {
      'within a host': { hops: [0, 0], options: secrets },
      'to no other host, but again on the way back': { hops: [1, 0], options: secrets },
      'from a header': { hops: [0, 1], options: { headers: { Authorization: 'Bearer t' } } },
      'from the address': { hops: [0, 1], user: 'user:pass@' },
      'if a listener is there to judge': { hops: [1], options: secrets, listens: true },
    },
    async (run, { hops, options, listens, user = '' }) => {
      const servers = [await startRawServer(), await startRawServer()];
      const client = run.client(servers[0].url.replace('//', `//${user}`), {
        followRedirects: true,
        ...options,
      });
      if (listens)
        run
          .watch('client', client, ['redirect'])
          .on('redirect', (_, request) => request.removeHeader('cookie'));
      let current = servers[0];
      for (const hop of hops) {
        await answerNext(run, current, redirectTo(`${servers[hop].url}/hop`));
        current = servers[hop];
      }
      await answerNext(run, current, acceptAndClose());
      await client.closed$;
      run.log('client', client.url);
    },
  );

  sameForEach(
    'fails on',
    {
      'too many': ['/one', '/two'],
      'a malformed address': ['ws://['],
      'another scheme': [`ftp://${HOST}`],
      'a fragment': ['/#a'],
    },
    async (run, locations) => {
      const raw = await startRawServer();
      const client = run.client(raw.url, { followRedirects: true, maxRedirects: 1 });
      for (const location of locations) await answerNext(run, raw, redirectTo(location));
      await client.closed$;
      run.log('client', client.url);
    },
  );
});

describe('a client connects', () => {
  sameForEach(
    'over TLS',
    {
      'to a trusted server': () => ({ ca: certificate().cert }),
      'with a server name': () => ({ ca: certificate().cert, servername: 'localhost' }),
      'not to an unknown server': () => ({}),
      'to an unknown server if told to': () => ({ rejectUnauthorized: false }),
      'not past checkServerIdentity': () => ({
        ca: certificate().cert,
        checkServerIdentity: () => new Error('Not it'),
      }),
      'through an agent': () => ({ agent: new https.Agent({ ca: certificate().cert }) }),
    },
    async (run, options) => {
      const port = await listen(acceptOn(run, https.createServer(certificate())));
      await run.client(`https://${HOST}:${port}`, options()).closed$;
    },
  );

  sameForEach(
    'to a Unix socket',
    { 'at its root': '', 'at a path': ':/a:b?c' },
    async (run, path) => {
      const directory = mkdtempSync(join(tmpdir(), 'fleetws-'));
      const server = acceptOn(run, http.createServer()).listen(socketPathIn(directory));
      onTestFinished(() => {
        server.close();
        rmSync(directory, { recursive: true });
      });
      await run.client(`ws+unix:${socketPathIn(directory)}${path}`).closed$;
    },
  );

  same('with createConnection', async (run) => {
    const port = await listen(acceptOn(run, http.createServer()));
    const createConnection = (options) => {
      run.log('client', options.host, options.port, options.path, options.custom);
      return net.connect(port, HOST);
    };
    await run.client('ws://example.test/path', { createConnection, custom: 'kept' }).closed$;
  });

  same('through an agent that tunnels', async (run) => {
    const target = await listen(acceptOn(run, http.createServer()));
    const proxy = http.createServer().on('connect', (request, stream) => {
      run.log('proxy', request.url);
      stream.write('HTTP/1.1 200 OK\r\n\r\n');
      stream
        .pipe(net.connect(target, HOST))
        .pipe(stream)
        .on('error', () => {});
    });
    const port = await listen(proxy);
    const agent = new http.Agent();
    agent.createConnection = (options, done) => {
      const tunnel = http.request({
        host: HOST,
        port,
        method: 'CONNECT',
        path: `${options.host}:${options.port}`,
      });
      tunnel.on('connect', (_, stream) => done(null, stream)).end();
    };
    await run.client('ws://example.test/path', { agent }).closed$;
  });
});

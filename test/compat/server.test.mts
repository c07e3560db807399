import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { describe } from 'vitest';
import { certificate } from '../support/certificate.mts';
import { nextEvent, turns } from '../support/events.mts';
import { close, encodeFrames, MASK, text } from '../support/frames.mts';
import { rawConnect, rawUpgrade, upgradeRequest } from '../support/raw-peer.mts';
import { closeAfterTest, HOST, listen } from '../support/servers.mts';
import { original, same, sameForEach } from './differential.mts';

/** Logs the answer to an upgrade request, with the body of a refusal. */
async function logUpgrade(run, port, headers, startLine) {
  const { peer, ...head } = await rawUpgrade(port, headers, startLine);
  if (head.status !== 101) await peer.closed;
  run.log('answers', head.startLine, Object.entries(head.headers), peer.body);
}

/** A `noServer` server, and the next upgrade of an HTTP server, for `handleUpgrade`. */
async function pendingUpgrade(run, options = {}, early = Buffer.alloc(0)) {
  const server = closeAfterTest(new run.WebSocket.Server({ noServer: true, ...options }));
  const host = http.createServer();
  const peer = await rawConnect(await listen(host));
  peer.send(upgradeRequest(), early);
  return { server, peer, upgrade: await once(host, 'upgrade') };
}

describe('a server', () => {
  same('throws on bad arguments', (run) => {
    const server = http.createServer();
    for (const options of [
      undefined,
      null,
      {},
      { port: 0, server },
      { port: 0, noServer: true },
      { server, noServer: true },
      { port: -1 },
      { port: 65536 },
    ]) {
      run.attempt('calls', () => new run.WebSocket.Server(options));
    }
    run.attempt('calls', () => new run.WebSocket.Server({ noServer: true }).address());
  });

  same('has the same defaults, and keeps unknown options', (run) => {
    const given = { noServer: true, perMessageDeflate: true, custom: 1 };
    const { options } = new run.WebSocket.Server(given);
    for (const name of Object.keys(new original.Server(given).options))
      run.log('options', name, options[name]);
    run.log('options', options.WebSocket === run.WebSocket, given);
  });

  same('listens, answers plain HTTP with 426, and closes', async (run) => {
    const server = new run.WebSocket.Server(
      { host: HOST, port: 0, backlog: 5 },
      run.callback('server', 'callback'),
    );
    run.log('server', server.address());
    await once(run.watch('server', server, ['listening', 'close']), 'listening');
    const { port, ...address } = server.address();
    const [response] = await once(http.get({ host: HOST, port, agent: false }), 'response');
    delete response.headers.date;
    run.log('server', address, response, await response.toArray());
    server.close(run.callback('server', 'first'));
    server.close(run.callback('server', 'second'));
    run.log('server', server.address());
    await server.closed$;
    await turns();
    server.close(run.callback('server', 'third'));
  });

  same('reports a port that is taken', async (run) => {
    const server = new run.WebSocket.Server({
      host: HOST,
      port: await listen(http.createServer()),
    });
    await nextEvent(run.watch('server', server, ['listening', 'error', 'close']), 'error');
    await new Promise((resolve) => server.close(resolve));
  });

  same('relays the events of a host server until it closes', async (run) => {
    const host = http.createServer();
    const server = run.watch('server', new run.WebSocket.Server({ server: host }), [
      'listening',
      'error',
      'close',
    ]);
    const port = await listen(host);
    host.emit('error', new Error('From the host'));
    run.log('server', server.address().port === port);
    server.close();
    await server.closed$;
    run.log('server', host.listening, host.listenerCount('upgrade'), host.listenerCount('error'));
  });

  sameForEach(
    'closes with a client',
    { tracked: true, untracked: false },
    async (run, clientTracking) => {
      const { server, peer, upgrade } = await pendingUpgrade(run, { clientTracking });
      server.handleUpgrade(...upgrade, (socket, ...rest) => {
        run.log('server', socket, ...rest, server.clients);
        socket.on('close', () => run.log('server', 'socket closed', server.clients));
        server.close(run.callback('server', 'server closed'));
        server.closed$ = nextEvent(socket, 'close');
      });
      await peer.head();
      peer.send(close(1000));
      await server.closed$;
    },
  );

  same('keeps connections open after close on its own port', async (run) => {
    const { server, socket, close } = await run.pair();
    server.close();
    socket.send('still open');
    await turns(2);
    run.log('server', 'closing', server.clients);
    await Promise.all([close(), server.closed$]);
  });

  same('creates sockets of a subclass', async (run) => {
    class Player extends run.WebSocket {
      constructor(...args) {
        super(...args);
        run.log('server', args.slice(0, 2), args[2].maxPayload, this.readyState);
        run.watch('socket', this, ['open']);
      }
    }
    await (await run.pair({ WebSocket: Player })).close();
  });

  sameForEach(
    'answers the peer through the methods of a subclass',
    {
      'a ping and a close': (client) => {
        client.ping('hi');
        client.close(4000, 'bye');
      },
      'a close without a code': (client) => client.close(),
      'a broken frame': (client) => client.send('unmasked', { mask: false }),
    },
    async (run, provoke) => {
      class Player extends run.WebSocket {
        close(...args) {
          run.log('calls', 'close', ...args);
          super.close(...args);
        }
        pong(data, ...rest) {
          run.log('calls', 'pong', data);
          super.pong(data, ...rest);
        }
      }
      const { client, closed } = await run.pair({ WebSocket: Player });
      provoke(client);
      await closed;
    },
  );

  same('calls an overridden shouldHandle', async (run) => {
    const { server, port } = await run.server();
    server.shouldHandle = (request) => request.url === '/yes';
    for (const path of ['/yes', '/no']) await logUpgrade(run, port, {}, `GET ${path} HTTP/1.1`);
  });

  same('serves only its path', async (run) => {
    const { server, port } = await run.server({ path: '/chat' });
    for (const url of ['/chat', '/chat?a=/b', '/chat/', '/']) {
      run.log('answers', server.shouldHandle({ url }));
      await logUpgrade(run, port, {}, `GET ${url} HTTP/1.1`);
    }
  });

  same('lets listeners change the headers', async (run) => {
    const { server, port } = await run.server();
    server.on('headers', (headers) => headers.push('Set-Cookie: a=1', 'X-Name: é'));
    await logUpgrade(run, port);
  });

  sameForEach(
    'picks a subprotocol',
    {
      'by default': undefined,
      'by handleProtocols': () => 'b',
      'or none': () => false,
      'that was not offered': () => 'c',
    },
    async (run, choose) => {
      const { server, port } = await run.server();
      server.options.handleProtocols =
        choose && ((...args) => run.log('server', ...args) ?? choose());
      server.on('connection', (socket) => run.log('server', socket.protocol));
      for (const offer of [undefined, 'a , b'])
        await logUpgrade(run, port, { 'Sec-WebSocket-Protocol': offer });
    },
  );

  sameForEach(
    'negotiates compression',
    {
      off: false,
      on: true,
      'without context': { serverNoContextTakeover: true, clientNoContextTakeover: true },
      'with windows': { serverMaxWindowBits: 11, clientMaxWindowBits: 11 },
      'refusing limits': {
        serverNoContextTakeover: false,
        serverMaxWindowBits: false,
        clientMaxWindowBits: false,
      },
    },
    async (run, perMessageDeflate) => {
      const { port } = await run.server({ perMessageDeflate });
      for (const terms of [
        '',
        '; client_max_window_bits',
        '; client_max_window_bits="10"',
        '; server_max_window_bits=12; client_max_window_bits=12',
        '; server_no_context_takeover, permessage-deflate',
        ';',
        '-other',
      ]) {
        await logUpgrade(run, port, { 'Sec-WebSocket-Extensions': `permessage-deflate${terms}` });
      }
    },
  );

  const MALFORMED = [
    [{}, 'POST / HTTP/1.1'],
    [{ Upgrade: 'h2c' }],
    [{ 'Sec-WebSocket-Key': undefined }],
    [{ 'Sec-WebSocket-Key': 'short' }],
    [{ 'Sec-WebSocket-Version': '12' }],
    [{ 'Sec-WebSocket-Version': undefined }],
    [{ 'Sec-WebSocket-Protocol': 'a,a' }],
    [{ 'Sec-WebSocket-Protocol': '' }],
    [{ 'Sec-WebSocket-Extensions': '=' }],
  ];
  sameForEach(
    'refuses malformed handshakes',
    { itself: false, 'through wsClientError': true },
    async (run, listens) => {
      const { server, port } = await run.server({ perMessageDeflate: true });
      if (listens) {
        run.watch('server', server, ['wsClientError']);
        server.on('wsClientError', (_, stream) => stream.end('HTTP/1.1 418 Mine\r\n\r\n'));
      }
      for (const [headers, startLine] of MALFORMED) await logUpgrade(run, port, headers, startLine);
    },
  );

  sameForEach(
    'follows a verifyClient that',
    {
      accepts: () => true,
      refuses: () => false,
      'returns a promise': async () => false,
      'accepts at once': (_, done) => done(true),
      'accepts later': (_, done) => setImmediate(done, true),
      'refuses later': (_, done) => setImmediate(done, false),
      'gives a status': (_, done) => done(false, 503),
      'gives a whole answer': (_, done) =>
        done(false, 429, 'Später', { 'Retry-After': 5, 'Content-Type': 'text/plain' }),
    },
    async (run, verify) => {
      const verifyClient = (...args) => run.log('server', ...args) ?? verify(...args);
      Object.defineProperty(verifyClient, 'length', { value: verify.length });
      const { port } = await run.server({ verifyClient });
      const origins = { Origin: 'new', 'Sec-WebSocket-Origin': 'old' };
      for (const version of [13, 8])
        await logUpgrade(run, port, { ...origins, 'Sec-WebSocket-Version': version });
    },
  );

  same('tells verifyClient of TLS', async (run) => {
    const host = https.createServer(certificate());
    new run.WebSocket.Server({
      server: host,
      verifyClient: ({ secure }) => run.log('server', secure),
    });
    await run.client(`wss://${HOST}:${await listen(host)}`).closed$;
  });
});

describe('handleUpgrade', () => {
  same('delivers frames that came with the request', async (run) => {
    const { server, upgrade } = await pendingUpgrade(
      run,
      {},
      encodeFrames([text('early'), close(1000)], MASK),
    );
    await new Promise((resolve) => {
      server.handleUpgrade(...upgrade, (socket) => resolve(run.watch('socket', socket).closed$));
      run.log('socket', 'returned');
    });
  });

  same('throws when it is called twice', async (run) => {
    const { server, upgrade } = await pendingUpgrade(run);
    for (const label of ['first', 'second']) {
      run.attempt('calls', () => server.handleUpgrade(...upgrade, run.callback('calls', label)));
    }
  });

  same('answers 503 once the server is closed', async (run) => {
    const { server, peer, upgrade } = await pendingUpgrade(run);
    server.close();
    server.handleUpgrade(...upgrade, run.callback('calls', 'upgraded'));
    run.log('answers', await peer.head(), await peer.closed, peer.body);
  });

  same('drops a stream that has ended', async (run) => {
    const { server, upgrade } = await pendingUpgrade(run);
    upgrade[1].end();
    server.handleUpgrade(...upgrade, run.callback('calls', 'upgraded'));
    run.log('calls', upgrade[1]);
  });

  sameForEach(
    'lets an exception out of',
    { 'its callback': false, 'a headers listener': true },
    async (run, early) => {
      const { server, upgrade } = await pendingUpgrade(run);
      const fail = () => {
        throw new Error('From the application');
      };
      if (early) server.on('headers', fail);
      run.attempt('calls', () => server.handleUpgrade(...upgrade, fail));
      run.log('calls', server.clients);
    },
  );
});

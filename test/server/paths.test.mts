import { once } from 'node:events';
import http from 'node:http';
import { Server } from 'fleetws';
import { expect, test } from 'vitest';
import { rawUpgrade } from '../support/raw-peer.mts';
import { closeAfterTest, listen, startServer } from '../support/servers.mts';

/** Adds a server that greets with `name`. */
function add(host, name, options = {}, Class = Server) {
  const server = closeAfterTest(new Class({ server: host, ...options }));
  return server.on('connection', (socket) => socket.send(name));
}

/** Who answers each path: a server's name, or the status of a refusal. */
function answers(port, ...paths) {
  const ask = async (path) => {
    const { peer, status } = await rawUpgrade(port, {}, `GET ${path} HTTP/1.1`);
    if (status === 101) return peer.message();
    await peer.closed;
    return `${status} ${peer.body}`;
  };
  return Promise.all(paths.map(ask));
}

const REFUSED = '400 Bad Request';

test('each server gets its own path, and one refuses the rest', async () => {
  const host = http.createServer();
  add(host, 'chat', { path: '/chat', authenticate: async () => true });
  add(host, 'game', { path: '/game' });
  add(host, 'shut', { path: '/shut', verifyClient: () => false });
  expect(await answers(await listen(host), '/game?a=1', '/chat', '/shut', '/', '/chat/')).toEqual([
    'game',
    'chat',
    '401 Unauthorized',
    REFUSED,
    REFUSED,
  ]);
});

test.for([0, 1])('a server without a path gets what the others leave: %i', async (place) => {
  const host = http.createServer();
  const all = [['chat', { path: '/chat' }]].toSpliced(place, 0, ['rest']);
  for (const [name, options] of all) add(host, name, options);
  expect(await answers(await listen(host), '/chat', '/other')).toEqual(['chat', 'rest']);
});

test('overrides of shouldHandle route too', async () => {
  const host = http.createServer();
  for (const name of ['a', 'b']) add(host, name).shouldHandle = ({ url }) => url.includes(name);
  expect(await answers(await listen(host), '/1/b', '/2/a', '/3')).toEqual(['b', 'a', REFUSED]);
});

test('one server gets a request that several would take', async () => {
  const host = http.createServer();
  for (const name of ['rest', 'unused']) add(host, name);
  add(host, 'rooms').shouldHandle = ({ url }) => url.startsWith('/room/');
  for (const name of ['first', 'second']) add(host, name, { path: '/same' });
  const names = await answers(await listen(host), '/room/1', '/same', '/');
  expect(names).toEqual(['rooms', 'first', 'rest']);
});

test('overrides of handleUpgrade that pass over the requests of others still see them all', async () => {
  const host = http.createServer();
  for (const name of ['a', 'b']) {
    class Picky extends Server {
      handleUpgrade(request, ...rest) {
        if (request.url.endsWith(name)) super.handleUpgrade(request, ...rest);
      }
    }
    add(host, name, name === 'a' ? { path: '/ws' } : {}, Picky);
  }
  expect(await answers(await listen(host), '/b', '/ws?b', '/ws?a')).toEqual(['b', 'b', 'a']);
});

test('a server that closes on its first connection gives up its path, and no more', async () => {
  const host = http.createServer();
  const first = add(host, 'first', { path: '/first' });
  add(host, 'second', { path: '/second' });
  first.on('connection', () => first.close());
  const port = await listen(host);
  expect(await answers(port, '/first')).toEqual(['first']);
  expect(await answers(port, '/first', '/second')).toEqual([REFUSED, 'second']);
});

test("a second server can share the first one's own port", async () => {
  const { server, port } = await startServer({ path: '/own' });
  add(server._server, 'guest', { path: '/guest' });
  once(server, 'connection').then(([socket]) => socket.send('own'));
  expect(await answers(port, '/guest', '/own', '/')).toEqual(['guest', 'own', REFUSED]);
});

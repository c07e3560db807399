import { describe, expect, test } from 'vitest';
import { startScript } from '../support/child.mts';
import { close, text } from '../support/frames.mts';
import { rawUpgrade, startRawServer, upgradeResponse } from '../support/raw-peer.mts';

const CLEAN_EXIT = { code: 0, stderr: '' };

/** An unreferenced timer fires only if something else keeps the process alive until then. */
const REPORT_IF_ALIVE = `setTimeout(() => console.log('alive'), 30).unref();`;

/** Each starts a process whose only open handles are sockets, and runs `body` with `sockets`. */
const STARTERS = {
  async 'a client'(body, count) {
    const { url, accept } = await startRawServer();
    const script = startScript(`
      import { once } from 'node:events';
      import { WebSocket } from 'fleetws';
      const sockets = [];
      while (sockets.length < ${count}) {
        sockets.push(new WebSocket('${url}', { heartbeat: true }));
        await once(sockets.at(-1), 'open');
      }
      ${body}
    `);
    const peers = [];
    while (peers.length < count) {
      const { peer, request } = await accept();
      peer.send(upgradeResponse(request));
      peers.push(peer);
    }
    return { ...script, peers };
  },
  'a closed server': (body, count) =>
    serve(`new Server(0, { host: '127.0.0.1' })`, 'server.close()', body, count),
  'an unreferenced host server': (body, count) =>
    serve(
      `new Server({ server: http.createServer().listen(0, '127.0.0.1') })`,
      'server.options.server.unref()',
      body,
      count,
    ),
};

async function serve(create, letGo, body, count) {
  const script = startScript(`
    import { once } from 'node:events';
    import http from 'node:http';
    import { Server } from 'fleetws';
    const server = ${create}.on('listening', () => console.log(server.address().port));
    const sockets = [];
    while (sockets.length < ${count}) sockets.push((await once(server, 'connection'))[0]);
    ${letGo};
    ${body}
  `);
  const port = Number(await script.lines.next());
  const peers = [];
  while (peers.length < count) peers.push((await rawUpgrade(port)).peer);
  return { ...script, peers };
}

describe.each(Object.entries(STARTERS))('the process of %s', (_name, start) => {
  test.each([
    ['an open socket', ''],
    ['a socket that was referenced again', 'sockets[0]._socket.unref().unref().ref();'],
    ['a socket that Node has taken over', 'sockets[0]._socket.on("data", () => {});'],
  ])('lives as long as %s', async (_socket, setup) => {
    const { lines, peers, exited } = await start(`${setup} ${REPORT_IF_ALIVE}`, 1);
    expect(await lines.next()).toBe('alive');
    peers[0].send(close(1000));
    expect(await exited).toMatchObject(CLEAN_EXIT);
  });

  test('hears an unreferenced socket, and exits with the last referenced one', async () => {
    const { lines, peers, exited } = await start(
      `sockets[0].on('message', (data) => console.log(data.toString()));
      sockets[0]._socket.unref();
      ${REPORT_IF_ALIVE}`,
      2,
    );
    expect(await lines.next()).toBe('alive');
    peers[0].send(text('heard'));
    expect(await lines.next()).toBe('heard');
    peers[1].tcp.resetAndDestroy();
    expect(await exited).toMatchObject(CLEAN_EXIT);
  });

  test.each([
    ['a short message', 10],
    ['a message that the kernel cannot take at once', 8_000_000],
  ])('exits after unref(), once it has sent %s', async (_message, size) => {
    const { peers, exited } = await start(
      `sockets[0]._socket.unref(); sockets[0].send(Buffer.alloc(${size}));`,
      1,
    );
    expect((await peers[0].message()).length).toBe(size);
    expect(await exited).toMatchObject(CLEAN_EXIT);
  });
});

test('exits cleanly under async hooks when its first input arrives as it ends', async () => {
  const { child, lines, exited } = startScript(`
    import { AsyncLocalStorage } from 'node:async_hooks';
    import { readSync } from 'node:fs';
    import { Server } from 'fleetws';
    new AsyncLocalStorage().enterWith('anything');
    const server = new Server(0, { host: '127.0.0.1' }, () => console.log(server.address().port));
    server.on('connection', (_socket, request) => {
      request.socket.unref();
      server.close();
    });
    process.on('exit', () => {
      console.log('ending');
      readSync(0, Buffer.alloc(1));
    });
  `);
  const { peer } = await rawUpgrade(Number(await lines.next()));
  expect(await lines.next()).toBe('ending');
  peer.send(text('late'));
  child.stdin.end('go');
  expect(await exited).toMatchObject(CLEAN_EXIT);
});

// Stand-ins for a Node whose internals have changed. fleetws must get slower, say why, and go on.
import { describe, expect, test } from 'vitest';
import { runScriptForJson } from '../support/child.mts';

const STAND_INS = {
  'net.Socket is a class': `
    net.Socket = new Proxy(net.Socket, {
      apply() { throw new TypeError("Class constructor Socket cannot be invoked without 'new'"); },
    });`,
  "a socket ignores its handle's reading flag": `
    const { _read } = net.Socket.prototype;
    net.Socket.prototype._read = function (size) {
      if (this.connecting || !this._handle) _read.call(this, size);
      else this._handle.readStart();
    };`,
  'handles have no descriptor': `onAccept((handle) => Object.defineProperty(handle, 'fd', {}));`,
  'handles have no hasRef': `onAccept((handle) => Object.defineProperty(handle, 'hasRef', {}));`,
  'the byte counts are plain fields': `
    net.Socket = new Proxy(net.Socket, {
      construct: (Socket, args) =>
        Object.defineProperty(new Socket(...args), 'bytesRead', { value: 0, writable: true }),
    });`,
};

/** Keeps a connection for long enough to be shed, uses its net.Socket, and closes it. */
const program = (standIn) => `
  const net = require('node:net');
  const { once } = require('node:events');
  const { setTimeout: sleep } = require('node:timers/promises');
  const onAccept = (change) =>
    require('node:diagnostics_channel').subscribe('net.server.socket', ({ socket }) => change(socket._handle));
  ${standIn}
  const { Server, WebSocket, diagnose } = require('fleetws');
  const server = new Server(0, { host: '127.0.0.1' }, async () => {
    const client = new WebSocket('ws://127.0.0.1:' + server.address().port);
    const [[socket, request]] = await Promise.all([once(server, 'connection'), once(client, 'open')]);
    const tcp = request.socket;
    await sleep(150);
    client.send('hello');
    const [message] = await once(socket, 'message');
    const { nativeConnections } = server.stats();
    client.close(4000);
    const [code] = await once(socket, 'close');
    await server.shutdown();
    const found = { message: String(message), code, destroyed: tcp.destroyed, nativeConnections };
    console.log(JSON.stringify({ found, ...diagnose() }));
  });`;

const run = (name) =>
  runScriptForJson(program(STAND_INS[name]), {
    type: 'commonjs',
    env: { FLEETWS_ENGINE: undefined, FLEETWS_IO: undefined },
  });

const WORKS = { message: 'hello', code: 4000, destroyed: true };

describe.runIf(process.platform === 'linux')('where', () => {
  test('net.Socket is a class, sockets are kept, and the transport stays native', async () => {
    const { found, unavailable } = await run('net.Socket is a class');
    expect(found).toEqual({ ...WORKS, nativeConnections: 1 });
    expect(unavailable).toContainEqual({
      name: 'freeing idle sockets',
      reason: expect.stringContaining('Class constructor'),
    });
  });

  test.each(Object.keys(STAND_INS).slice(1))('%s, the stream transport serves', async (name) => {
    const { found, transport, unavailable } = await run(name);
    expect([found, transport]).toEqual([{ ...WORKS, nativeConnections: 0 }, 'stream']);
    expect(unavailable).toContainEqual({
      name: 'epoll',
      reason: expect.stringContaining('fleetws expects that a net.Socket'),
    });
  });
});

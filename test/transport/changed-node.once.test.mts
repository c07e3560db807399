// Stand-ins for a Node whose internals have changed. fleetws must get slower, say why, and go on.
import { describe, expect, test } from 'vitest';
import { runScriptForJson } from '../support/child.mts';

const STAND_INS = {
  'net.Socket is a class': `
    net.Socket = new Proxy(net.Socket, {
      apply() { throw new TypeError("Class constructor Socket cannot be invoked without 'new'"); },
    });`,
  'requests cannot be given their headers late': `
    const { prototype } = require('node:http').IncomingMessage;
    const { _addHeaderLines } = prototype;
    prototype._addHeaderLines = function (...args) {
      if (this.socket?.parser) _addHeaderLines.apply(this, args);
    };`,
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

/** Opens a connection, uses its net.Socket, and closes it. */
const program = (standIn) => `
  const net = require('node:net');
  const { once } = require('node:events');
  const onAccept = (change) =>
    require('node:diagnostics_channel').subscribe('net.server.socket', ({ socket }) => change(socket._handle));
  ${standIn}
  const { Server, WebSocket, diagnose } = require('fleetws');
  const server = new Server(0, { host: '127.0.0.1' }, async () => {
    const client = new WebSocket('ws://127.0.0.1:' + server.address().port);
    const [[socket, request]] = await Promise.all([once(server, 'connection'), once(client, 'open')]);
    const tcp = request.socket;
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
  test('net.Socket is a class, nothing changes', async () => {
    expect((await run('net.Socket is a class')).found).toEqual({ ...WORKS, nativeConnections: 1 });
  });

  test('requests cannot be given their headers late, Node accepts', async () => {
    const { found, unavailable } = await run('requests cannot be given their headers late');
    expect(found).toEqual({ ...WORKS, nativeConnections: 1 });
    expect(unavailable).toContainEqual({
      name: 'native accept',
      reason: expect.stringContaining('IncomingMessage'),
    });
  });

  test.each(Object.keys(STAND_INS).slice(2))('%s, the stream transport serves', async (name) => {
    const { found, transport, unavailable } = await run(name);
    expect([found, transport]).toEqual([{ ...WORKS, nativeConnections: 0 }, 'stream']);
    expect(unavailable).toContainEqual({
      name: 'epoll',
      reason: expect.stringContaining('fleetws expects that a net.Socket'),
    });
  });
});

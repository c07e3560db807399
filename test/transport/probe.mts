import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { PROJECT_ROOT } from '../support/child.mts';

/** Loads fleetws and works it: masking, UTF-8, compression and a broadcast to several clients. */
const PROBE = `
  const { once } = require('node:events');
  let fleetws;
  try {
    fleetws = require('fleetws');
  } catch ({ code, message }) {
    console.log(JSON.stringify({ loadError: { code, message } }));
    process.exit();
  }
  const { Server, WebSocket, engine } = fleetws;
  const small = 'mixed скрипт 文字 😀 '.repeat(500);
  const large = small.repeat(5);
  const server = new Server(0, { host: '127.0.0.1', perMessageDeflate: true }, async () => {
    const url = 'ws://127.0.0.1:' + server.address().port;
    const clients = [0, 1, 2, 3, 4, 5].map((at) => new WebSocket(url, { perMessageDeflate: at > 2 }));
    await Promise.all(clients.map((client) => once(client, 'open')));
    let intact = 0;
    for (const [sender, message] of [[clients[0], large], [clients[5], small]]) {
      sender.send(message);
      const copies = await Promise.all(clients.map((client) => once(client, 'message')));
      intact += copies.filter(([data]) => data.toString() === message).length;
    }
    const { transport, nativeConnections } = server.stats();
    console.log(JSON.stringify({ engine, transport, nativeConnections, intact }));
    for (const client of clients) client.close();
    server.close();
  });
  server.on('connection', (socket) => {
    socket.on('message', (data) => server.broadcast(data, { binary: false }));
  });
`;

/**
 * Runs the probe in a process that must end well and print only `stderr` there, and returns what it found. Only
 * `env` forces a path. `launcher` is a command that Node is started through.
 */
export function probe({ env = {}, cwd = PROJECT_ROOT, launcher = [], stderr: expected = '' } = {}) {
  const [command, ...args] = [...launcher, process.execPath, '-e', PROBE];
  const { status, signal, stdout, stderr } = spawnSync(command, args, {
    cwd,
    env: { ...process.env, FLEETWS_ENGINE: undefined, FLEETWS_IO: undefined, ...env },
    encoding: 'utf8',
    timeout: 100_000,
  });
  if (status !== 0 || stderr !== expected)
    throw new Error(`The probe ended with ${signal ?? status}\n${stderr}`);
  return JSON.parse(stdout);
}

/** What the probe finds where all is well. */
export function working(engine, transport) {
  return { engine, transport, nativeConnections: transport === 'stream' ? 0 : 6, intact: 12 };
}

/** What the probe finds where a forced path cannot be had. */
export function unavailable(message) {
  return { loadError: { code: 'FLEETWS_ERR_UNAVAILABLE', message } };
}

export function temporaryDirectory() {
  const directory = mkdtempSync(join(tmpdir(), 'fleetws-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  return directory;
}

/** Skips the test whose context is given if `tool` is absent. Under CI=true, fails it. */
export function requireTool(context, tool) {
  if (!spawnSync(tool, ['--version']).error) return;
  const message = `${tool} is not on PATH`;
  if (process.env.CI === 'true') throw new Error(message);
  context.skip(message);
}

import { cpSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { PROJECT_ROOT, runScript, runScriptForJson } from '../support/child.mts';

/** Prints the engine's name after a message has made a round trip on it. */
const ROUND_TRIP = `
  const { Server, WebSocket, engine } = require('fleetws');
  const server = new Server(0, { host: '127.0.0.1' });
  server.on('connection', (socket) => socket.send(engine));
  server.on('listening', () => {
    const client = new WebSocket('ws://127.0.0.1:' + server.address().port);
    client.on('message', (data) => {
      process.stdout.write(data);
      client.close();
      server.close();
    });
  });
`;

function run(source, FLEETWS_ENGINE, cwd = PROJECT_ROOT) {
  const env = { FLEETWS_ENGINE, FLEETWS_IO: undefined };
  // This would lead a copy of the package to the addon under test.
  if (cwd !== PROJECT_ROOT) env.FLEETWS_PREBUILD = undefined;
  return runScript(source, { type: 'commonjs', env, cwd });
}

/** A copy of the package as it is on a machine where the addon could not be built. */
function copyWithoutAddon() {
  const directory = mkdtempSync(join(tmpdir(), 'fleetws-no-addon-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  for (const path of ['package.json', 'dist', 'node_modules/node-gyp-build']) {
    cpSync(join(PROJECT_ROOT, path), join(directory, path), { recursive: true });
  }
  return directory;
}

describe('FLEETWS_ENGINE', () => {
  test.each([
    [undefined, 'native'],
    ['native', 'native'],
    ['fallback', 'fallback'],
  ])('set to %s runs the %s engine', async (value, engine) => {
    expect(await run(ROUND_TRIP, value)).toMatchObject({ code: 0, stdout: engine, stderr: '' });
  });

  test('unset, falls back silently when there is no addon', async () => {
    const result = await run(ROUND_TRIP, undefined, copyWithoutAddon());
    expect(result).toMatchObject({ code: 0, stdout: 'fallback', stderr: '' });
  });

  test.each([
    ['turbo', () => PROJECT_ROOT],
    ['native', copyWithoutAddon],
  ])('set to %s, which cannot be had, throws at load', async (value, directory) => {
    const load = `try { require('fleetws'); } catch (error) { console.log(error.message); }`;
    const { stdout } = await run(load, value, directory());
    expect(stdout).toContain('FLEETWS_ENGINE');
    expect(stdout).toContain(value);
  });
});

test('import and require give the same classes', async () => {
  const facts = await runScriptForJson(`
    import { createRequire } from 'node:module';
    import * as imported from 'fleetws';
    const required = createRequire(process.cwd() + '/')('fleetws');
    const names = ['Server', 'WebSocketServer', 'WebSocket', 'engine'];
    console.log(JSON.stringify({
      types: names.map((name) => typeof imported[name]),
      different: Object.keys(imported).filter(
        (name) => name !== 'default' && imported[name] !== required[name],
      ),
      oneServerClass: imported.Server === imported.WebSocketServer,
      defaultIsWebSocket: imported.default === imported.WebSocket && required === required.WebSocket,
    }));
  `);
  expect(facts).toEqual({
    types: ['function', 'function', 'function', 'string'],
    different: [],
    oneServerClass: true,
    defaultIsWebSocket: true,
  });
});

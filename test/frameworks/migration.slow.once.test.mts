// The alias and the override of docs/how-to/migration.md, on fresh projects, from a packed tarball.
import { execFile } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { PROJECT_ROOT, runScriptForJson } from '../support/child.mts';
import { temporaryDirectory } from '../transport/probe.mts';
import { packCheckout } from './pack-checkout.mts';
import { startRegistry } from './registry.mts';

const PAGE = readFileSync(join(PROJECT_ROOT, 'docs/how-to/migration.md'), 'utf8');
const ADVICE = JSON.parse(/```json\n(.*?)```/s.exec(PAGE)[1]);
const dependencies = { 'socket.io': '^4', 'socket.io-client': '^4', ...ADVICE.dependencies };

const readJson = (...path) => JSON.parse(readFileSync(join(...path), 'utf8'));

async function npm(cwd, ...args) {
  const own = ['--cache', join(cwd, '.cache'), '--no-audit', '--no-update-notifier'];
  return (await promisify(execFile)('npm', [...args, ...own], { cwd })).stdout;
}

async function installProject(manifest) {
  const installed = Object.keys(readJson(import.meta.dirname, 'package-lock.json').packages)
    .filter((path) => path.startsWith('node_modules/') && path !== 'node_modules/ws')
    .map((path) => join(import.meta.dirname, path))
    .filter((directory) => existsSync(directory));
  const fromRoot = ['ws', ...Object.keys(readJson(PROJECT_ROOT, 'package.json').dependencies)].map(
    (name) => join(PROJECT_ROOT, 'node_modules', name),
  );
  const registry = await startRegistry([
    ...[...installed, ...fromRoot].map((directory) => ({ directory })),
    await packCheckout(temporaryDirectory()),
  ]);
  const project = temporaryDirectory();
  writeFileSync(join(project, 'package.json'), JSON.stringify(manifest));
  await npm(project, 'install', '--registry', registry, '--noproxy', '127.0.0.1');
  return project;
}

/** Passes a broadcast through socket.io, and says which engine each `ws` has, if it is fleetws. */
const application = (serverOptions) => `
  import { createServer } from 'node:http';
  import { Server } from 'socket.io';
  import { io as connect } from 'socket.io-client';
  import * as ws from 'ws';
  const host = createServer();
  const io = new Server(host, ${serverOptions});
  io.on('connection', () => io.emit('news', 'hello'));
  host.listen(0, '127.0.0.1', () => {
    const client = connect('http://127.0.0.1:' + host.address().port, { transports: ['websocket'] });
    client.on('news', (news) => {
      console.log(JSON.stringify({
        news,
        own: ws.engine ?? 'ws',
        server: io.engine.ws.stats?.().engine ?? 'ws',
        client: client.io.engine.transport.ws.constructor.engine ?? 'ws',
      }));
      client.close();
      io.close();
    });
  });
`;

function run(cwd, serverOptions = '{}') {
  const env = { FLEETWS_ENGINE: undefined, FLEETWS_IO: undefined };
  return runScriptForJson(application(serverOptions), { cwd, env });
}

test("the alias alone replaces a project's own ws, and socket.io's through wsEngine", async () => {
  const project = await installProject({ dependencies });
  const expected = { news: 'hello', own: 'native', server: 'ws', client: 'ws' };
  expect(await run(project)).toEqual(expected);
  expect(await run(project, '{ wsEngine: ws.WebSocketServer }')).toEqual({
    ...expected,
    server: 'native',
  });
}, 90_000);

test('with the override, it replaces ws for every package', async () => {
  const project = await installProject({ dependencies, overrides: ADVICE.overrides });
  expect(await run(project)).toEqual({
    news: 'hello',
    own: 'native',
    server: 'native',
    client: 'native',
  });
}, 90_000);

// Node's permission model, with no more allowed than docs/how-to/install.md asks for.
import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { fetchNode } from '../../scripts/fetch-node.js';
import { packCheckout } from '../frameworks/pack-checkout.mts';
import { PROJECT_ROOT } from '../support/child.mts';
import { run, Workspace } from './workspace.mts';

const APPLICATION = `
  const { engine, Server, WebSocket } = require('fleetws');
  const server = new Server(0, { host: '127.0.0.1' }, () => {
    const client = new WebSocket('ws://127.0.0.1:' + server.address().port);
    client.on('message', (data) => {
      console.log(String(data), engine, server.stats().nativeConnections, process.env.LIBC);
      client.close();
      server.close();
    });
  });
  server.on('connection', (socket) => socket.send('hello'));
`;

const workspace = new Workspace();
const project = workspace.project();

beforeAll(async () => {
  const loader = 'node_modules/node-gyp-build';
  cpSync(join(PROJECT_ROOT, loader), join(project, loader), { recursive: true });
  await packCheckout(join(project, 'node_modules/fleetws'));
  writeFileSync(join(project, 'app.js'), APPLICATION);
});

describe.each([
  [20, ['--experimental-permission']],
  [24, ['--permission']],
  [26, ['--permission', '--allow-net']],
])('on Node %i', (version, flags) => {
  async function runApplication(...allowed) {
    const node = process.version.startsWith(`v${version}.`) ? process.execPath : fetchNode(version);
    const command = [node, ...flags, `--allow-fs-read=${project}`, ...allowed, 'app.js'];
    return (await run(project, command)).stdout;
  }

  test('--allow-addons gives the native engine and transport', async () => {
    expect(await runApplication('--allow-addons')).toBe('hello native 1 undefined\n');
  });

  test('without it, the fallback runs', async () => {
    expect(await runApplication()).toBe('hello fallback 0 undefined\n');
  });
});

import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PROJECT_ROOT, runScriptForJson } from '../support/child.mts';

const { bin, version } = JSON.parse(readFileSync(join(PROJECT_ROOT, 'package.json'), 'utf8'));
const UNFORCED = { FLEETWS_ENGINE: undefined, FLEETWS_IO: undefined };

function command(env, ...args) {
  return spawnSync(process.execPath, [join(PROJECT_ROOT, bin.fleetws), ...args], {
    env: { ...process.env, ...UNFORCED, ...env },
    encoding: 'utf8',
  });
}

test.runIf(process.platform === 'linux').each([
  [{ FLEETWS_IO: 'epoll' }, 'native', 'epoll', 'io_uring', 'FLEETWS_IO is set to epoll'],
  [{ FLEETWS_IO: 'stream' }, 'native', 'stream', 'epoll', 'FLEETWS_IO is set to stream'],
  [
    { FLEETWS_ENGINE: 'fallback' },
    'fallback',
    'stream',
    'native engine',
    'FLEETWS_ENGINE is set to fallback',
  ],
])('under %j, diagnose() and the command agree', async (env, engine, transport, name, reason) => {
  const diagnosis = await runScriptForJson(
    `import { diagnose } from 'fleetws'; console.log(JSON.stringify(diagnose()));`,
    { env: { ...UNFORCED, ...env } },
  );
  expect(diagnosis).toMatchObject({ engine, transport });
  expect(diagnosis.unavailable[0]).toEqual({ name, reason });
  expect(JSON.parse(command(env, '--json').stdout)).toEqual(diagnosis);
  const { stdout } = command(env);
  expect(stdout).toContain(`fleetws ${version} on Node ${process.versions.node}`);
  expect(stdout).toContain(`${name}: ${reason}`);
});

test.runIf(process.platform === 'linux').each([
  [
    'proxyProtocol',
    `{ port: 0, host: '127.0.0.1', proxyProtocol: true, trustedProxies: ['127.0.0.1'] }`,
  ],
  ['Unix socket', `{ port: '\\0fleetws-' + process.pid }`],
])('diagnose() says that Node accepts (%s)', async (cause, options) => {
  const { unavailable } = await runScriptForJson(
    `import { diagnose, Server } from 'fleetws';
    const server = new Server(${options}, () => {
      console.log(JSON.stringify(diagnose()));
      server.close();
    });`,
    { env: UNFORCED },
  );
  expect(unavailable).toContainEqual({
    name: 'native accept for one server',
    reason: expect.stringContaining(cause),
  });
});

test('diagnose() says why the addon did not load', async () => {
  const { engine, unavailable } = await runScriptForJson(
    `process.dlopen = () => { throw new Error('wrong ELF class'); };
    console.log(JSON.stringify(require('fleetws').diagnose()));`,
    { type: 'commonjs', env: UNFORCED },
  );
  expect([engine, unavailable[0]]).toEqual([
    'fallback',
    { name: 'native engine', reason: 'wrong ELF class' },
  ]);
});

test.each([
  [{ FLEETWS_IO: 'kqueue' }, [], 'FLEETWS_IO'],
  [{}, ['--nonsense'], '--nonsense'],
])('under %j with %j, the command fails in one line', (env, args, cause) => {
  const { status, stderr } = command(env, ...args);
  expect([status, stderr.trim().split('\n')]).toEqual([1, [expect.stringContaining(cause)]]);
});

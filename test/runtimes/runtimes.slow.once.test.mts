import { execFile } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { describe, expect, test } from 'vitest';

const HERE = import.meta.dirname;

/** The executable in the one package for this platform that npm installed under `scope`. */
function executable(scope, path) {
  const [platformPackage] = readdirSync(join(HERE, 'node_modules', scope));
  return join(HERE, 'node_modules', scope, platformPackage, path);
}

function run(command, args, env = {}) {
  return promisify(execFile)(command, args, {
    cwd: HERE,
    env: { ...process.env, DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1', ...env },
    timeout: 25_000,
  });
}

test.each([
  ['Bun', '@oven', 'bin/bun', []],
  ['Deno', '@deno', 'deno', ['run', '-A']],
])('%s runs a server and a client on the fallback', async (_, scope, path, args) => {
  const { stdout } = await run(executable(scope, path), [...args, 'exercise.cjs']);
  expect(JSON.parse(stdout)).toEqual({
    engine: 'fallback',
    results: ['own', 'host'].flatMap((place) =>
      [false, true].map((compressed) => ({ place, compressed, intact: 9, code: 4000 })),
    ),
  });
});

describe("an application's tests pass and leave nothing open", () => {
  test.each([
    ['native', {}],
    ['fallback', { FLEETWS_ENGINE: 'fallback' }],
  ])('under Jest, on the %s engine', async (engine, env) => {
    const jest = join(HERE, 'node_modules', 'jest', 'bin', 'jest.js');
    const { stdout } = await run(process.execPath, [jest, '--detectOpenHandles', '--json'], {
      ...env,
      EXPECTED_ENGINE: engine,
    });
    expect(JSON.parse(stdout)).toMatchObject({
      numPassedTests: 12,
      success: true,
      openHandles: [],
    });
  });

  test("under Sinon's and Vitest's fake timers, which reach into node:timers", async () => {
    const program = `
      const toFake = ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'setImmediate'];
      require('@sinonjs/fake-timers').install({ toFake });
      require('./exercise.cjs');`;
    const { stdout } = await run(process.execPath, ['-e', program]);
    expect(JSON.parse(stdout).results.map(({ intact }) => intact)).toEqual([9, 9, 9, 9]);
  });
});

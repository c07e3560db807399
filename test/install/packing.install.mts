// Which prebuilds `npm pack` and `npm publish` ship. Text stands in for the binaries, and the
// compiler always fails. tarball.install.mts packs a real one.
import { appendFileSync, cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { OWN_PREBUILD, RELEASED_PREBUILDS } from '../../scripts/prebuild-names.js';
import { stampPrebuilds } from '../../scripts/prebuild-stamps.js';
import { startRegistry } from '../frameworks/registry.mts';
import { PROJECT_ROOT } from '../support/child.mts';
import { run, Workspace } from './workspace.mts';

const WINDOWS = 'win32-x64/fleetws.node';
const workspace = new Workspace();

function addPrebuild(checkout, name, content = name) {
  const file = join(checkout, 'prebuilds', name);
  mkdirSync(dirname(file), { recursive: true });
  writeFileSync(file, content);
}

async function checkoutWith(prebuilds) {
  const checkout = await workspace.checkout();
  for (const name of prebuilds) addPrebuild(checkout, name);
  stampPrebuilds(checkout);
  return checkout;
}

const npm = (checkout, ...args) => run(checkout, ['npm', ...args], { CXX: 'false' });
const changeSources = (checkout) => appendFileSync(join(checkout, 'native/codec/words.h'), '\n');

const prebuildsAmong = (files) =>
  files.flatMap(({ path }) => /^prebuilds\/(.+)/.exec(path)?.[1] ?? []).sort();

describe('npm pack', () => {
  test('keeps the current prebuilds as they are, and drops the stale and the unstamped', async () => {
    const checkout = await checkoutWith(['sunos-x64/fleetws.node']);
    changeSources(checkout);
    // As in the release workflow, the current ones were made in another checkout.
    const gathered = await workspace.checkout();
    changeSources(gathered);
    for (const name of RELEASED_PREBUILDS) addPrebuild(gathered, name);
    stampPrebuilds(gathered);
    cpSync(join(gathered, 'prebuilds'), join(checkout, 'prebuilds'), { recursive: true });
    addPrebuild(checkout, 'aix-ppc64/fleetws.node');

    const [{ files }] = JSON.parse((await npm(checkout, 'pack', '--json')).stdout);
    expect(prebuildsAmong(files)).toEqual(RELEASED_PREBUILDS);
    expect(readFileSync(join(checkout, 'prebuilds', OWN_PREBUILD), 'utf8')).toBe(OWN_PREBUILD);
  });

  test("refuses if this platform's prebuild is stale and cannot be compiled", async () => {
    const checkout = await checkoutWith([OWN_PREBUILD]);
    changeSources(checkout);
    await expect(npm(checkout, 'pack')).rejects.toThrow('Refusing to pack');
  });
});

describe('npm publish', () => {
  const publish = async (checkout) =>
    npm(checkout, 'publish', '--dry-run', '--json', '--registry', await startRegistry([]));

  test('ships the full set, also where the sources have CRLF', async () => {
    const checkout = await checkoutWith(RELEASED_PREBUILDS);
    const source = join(checkout, 'native/codec/words.h');
    writeFileSync(source, readFileSync(source, 'utf8').replaceAll('\n', '\r\n'));
    const report = JSON.parse((await publish(checkout)).stdout);
    // npm 11 puts the report under the package's name.
    expect(prebuildsAmong((report.fleetws ?? report).files)).toEqual(RELEASED_PREBUILDS);
  });

  const allButWindows = RELEASED_PREBUILDS.filter((name) => name !== WINDOWS);
  const replaceOne = (checkout) => addPrebuild(checkout, WINDOWS, 'another');

  test.each([
    ['one is missing', allButWindows, () => {}, [WINDOWS]],
    ['one was replaced', RELEASED_PREBUILDS, replaceOne, [WINDOWS]],
    ['the sources have changed', RELEASED_PREBUILDS, changeSources, RELEASED_PREBUILDS],
  ])('refuses, and names the prebuilds, if %s', async (_, prebuilds, change, named) => {
    const checkout = await checkoutWith(prebuilds);
    change(checkout);
    const error = await publish(checkout).catch((thrown) => thrown);
    expect(error).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('Refusing to publish'),
    });
    expect(error.stderr.match(/(?<=^ {2}prebuilds\/).+/gm)).toEqual(named);
  });
});

test('a prebuild does not shadow the build of `npm run compile`', async () => {
  const checkout = await checkoutWith([OWN_PREBUILD]);
  for (const path of ['dist', 'build/Release/fleetws.node']) {
    cpSync(join(PROJECT_ROOT, path), join(checkout, path), { recursive: true });
  }
  const { stdout } = await run(checkout, ['node', '-p', "require('fleetws').engine"]);
  expect(stdout).toBe('native\n');
});

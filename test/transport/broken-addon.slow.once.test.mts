import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { PROJECT_ROOT } from '../support/child.mts';
import { noise } from '../support/data.mts';
import { probe, requireTool, temporaryDirectory, unavailable, working } from './probe.mts';

const ADDON = 'build/Release/fleetws.node';
const LOADER = 'node_modules/node-gyp-build';

function copyPackage() {
  const directory = temporaryDirectory();
  for (const path of ['package.json', 'dist', ADDON, LOADER]) {
    cpSync(join(PROJECT_ROOT, path), join(directory, path), { recursive: true });
  }
  return directory;
}

/** Replaces `addon` with one that loads, and whose only export is `interfaceVersion`. */
function buildOtherVersion(addon, context) {
  requireTool(context, 'cc');
  const input = `
    int napi_create_int32(void* env, int value, void** result);
    int napi_set_named_property(void* env, void* object, const char* name, void* value);
    void* napi_register_module_v1(void* env, void* exports) {
      void* version;
      napi_create_int32(env, 0, &version);
      napi_set_named_property(env, exports, "interfaceVersion", version);
      return exports;
    }
  `;
  execFileSync('cc', ['-shared', '-fPIC', '-x', 'c', '-o', addon, '-'], { input });
}

function editBytes(path, edit) {
  writeFileSync(path, edit(readFileSync(path)));
}

/** Each damages a copy of the package. The pattern is the reason that a forced load must give. */
const DAMAGE = [
  ['missing', (addon) => rmSync(addon), /No native build/],
  ['an empty file', (addon) => writeFileSync(addon, ''), /too short/],
  ['not a library', (addon) => writeFileSync(addon, noise(4096)), /invalid ELF header/],
  [
    'cut short',
    (addon) => editBytes(addon, (bytes) => bytes.subarray(0, bytes.length >> 2)),
    /fleetws\.node/,
  ],
  ['of another version', buildOtherVersion, /another version/],
  [
    'for another processor',
    // Offset 18 of an ELF header names the machine, and 22 is IBM S/390.
    (addon) => editBytes(addon, (bytes) => bytes.fill(22, 18, 19)),
    /fleetws\.node/,
  ],
  [
    'linked to another libc',
    (addon) =>
      editBytes(addon, (bytes) =>
        Buffer.from(bytes.toString('latin1').replaceAll('libc.so.6', 'libc.musl'), 'latin1'),
      ),
    /libc\.musl/,
  ],
  [
    'a prebuild tagged for another libc',
    (addon, _context, directory) => {
      const tagged = join(directory, `prebuilds/linux-${process.arch}/fleetws.musl.node`);
      mkdirSync(dirname(tagged), { recursive: true });
      cpSync(addon, tagged);
      rmSync(addon);
    },
    /No native build/,
  ],
  [
    'turned into an empty module by a bundler',
    (_addon, _context, directory) =>
      writeFileSync(join(directory, LOADER, 'index.js'), 'module.exports = () => ({});'),
    /another version/,
  ],
  [
    'left without its loader by a bundler',
    (_addon, _context, directory) => writeFileSync(join(directory, LOADER, 'index.js'), ''),
    /not a function/,
  ],
];

describe.runIf(process.platform === 'linux')('a copy of the package', () => {
  test('runs the addon while it is whole', () => {
    expect(probe({ cwd: copyPackage() })).toMatchObject({ engine: 'native', intact: 12 });
  });

  test.for(DAMAGE)('falls back at load if the addon is %s', ([, damage, reason], context) => {
    const cwd = copyPackage();
    damage(join(cwd, ADDON), context, cwd);
    expect(probe({ cwd })).toEqual(working('fallback', 'stream'));
    expect(probe({ cwd, env: { FLEETWS_ENGINE: 'native' } })).toEqual(
      unavailable(expect.stringMatching(reason)),
    );
  });
});

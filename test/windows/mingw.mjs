import { execFile } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { compilerArguments } from '../../scripts/compiler-arguments.js';

const mingw = (tool, args) =>
  promisify(execFile)(`x86_64-w64-mingw32-${tool}`, args, { maxBuffer: Infinity });

/** An import library of the Node-API and zlib functions that `node` exports. */
async function importLibrary(directory, node) {
  const { stdout } = await mingw('objdump', ['--private-headers', node]);
  const names = stdout.match(/(?<=^\t\[ *\d+\] )(napi_|node_api_|inflate|deflate)\w*$/gm);
  const [definitions, library] = ['node.def', 'node.a'].map((name) => join(directory, name));
  writeFileSync(definitions, ['NAME node.exe', 'EXPORTS', ...names, ''].join('\n'));
  await mingw('dlltool', ['-d', definitions, '-l', library, '-t', join(directory, 'import')]);
  return library;
}

/** Builds the addon for the executable `node`, into `prebuilds/` in `directory`. */
export async function buildAddon(directory, node) {
  const { sources, flags } = compilerArguments('win32');
  const folder = join(directory, 'prebuilds/win32-x64');
  mkdirSync(folder, { recursive: true });
  await mingw('g++-posix', [
    ...flags,
    // GCC spills AVX registers as if Windows aligned the stack to 32 bytes, which it does not.
    '-Wa,-muse-unaligned-vector-move',
    ...['-O3', '-shared', '-static', '-o', join(folder, 'fleetws.node'), ...sources],
    await importLibrary(directory, node),
  ]);
}

export async function buildProcessPrng(folder) {
  const output = join(folder, 'bcryptprimitives.dll');
  await mingw('gcc-posix', ['-shared', '-o', output, 'test/windows/process-prng.c']);
}

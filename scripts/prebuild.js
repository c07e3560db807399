// Compiles the addon into prebuilds/<platform>-<arch>/.
//
//   --arch <arch>   for another processor; on Linux, with Debian's cross compiler
//   --out <folder>  puts prebuilds/ there instead of in the checkout
const fs = require('node:fs');
const path = require('node:path');
const { parseArgs, promisify } = require('node:util');
const prebuildify = promisify(require('prebuildify'));
const { envWithLocalHeaders } = require('./node-headers.js');
const { stampPrebuilds } = require('./prebuild-stamps.js');

const root = path.join(__dirname, '..');
const GNU_TRIPLES = { x64: 'x86_64-linux-gnu', arm64: 'aarch64-linux-gnu' };

function crossToolchain(arch) {
  if (process.platform !== 'linux' || arch === process.arch) return {};
  const triple = GNU_TRIPLES[arch];
  if (!triple) throw new Error(`No cross compiler is known for ${arch}`);
  return { CC: `${triple}-gcc`, CXX: `${triple}-g++`, PREBUILD_STRIP_BIN: `${triple}-strip` };
}

async function prebuild({ arch = process.arch, out = root }) {
  Object.assign(process.env, {
    JOBS: 'max',
    npm_config_loglevel: 'error',
    ...crossToolchain(arch),
    ...envWithLocalHeaders(),
  });

  // prebuildify empties build/ where it runs, so it gets a copy of the sources.
  fs.mkdirSync(path.join(root, 'build'), { recursive: true });
  const stage = fs.mkdtempSync(path.join(root, 'build', 'prebuild-'));
  try {
    for (const name of ['binding.gyp', 'native']) {
      fs.cpSync(path.join(root, name), path.join(stage, name), { recursive: true });
    }
    await prebuildify({
      cwd: stage,
      name: 'fleetws',
      arch,
      napi: true,
      targets: [process.versions.node],
      strip: true,
      tagLibc: process.platform === 'linux',
    });
    stampPrebuilds(stage);
    fs.cpSync(path.join(stage, 'prebuilds'), path.join(out, 'prebuilds'), { recursive: true });
  } finally {
    fs.rmSync(stage, { recursive: true });
  }
}

prebuild(parseArgs({ options: { arch: { type: 'string' }, out: { type: 'string' } } }).values);

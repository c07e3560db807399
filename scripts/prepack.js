// Makes sure that `npm pack` and `npm publish` ship a current prebuild for this platform.
const { spawnSync } = require('node:child_process');
const { OWN_PREBUILD } = require('./prebuild-names.js');
const { currentPrebuilds } = require('./prebuild-stamps.js');

/**
 * To install from a git URL, pnpm runs this script, and Yarn runs `npm pack`. Those packages get no
 * prebuild: there may be no compiler, and Yarn expects the same checksum on every machine.
 */
const isGitInstall =
  !['pack', 'publish'].includes(process.env.npm_command) || 'BERRY_BIN_FOLDER' in process.env;

if (!isGitInstall && !currentPrebuilds().includes(OWN_PREBUILD)) {
  // Standard output is left to npm, which prints the tarball's name or JSON there.
  spawnSync(process.execPath, [require.resolve('./prebuild.js')], { stdio: ['ignore', 2, 2] });
  if (!currentPrebuilds().includes(OWN_PREBUILD)) {
    console.error(`Refusing to pack, because prebuilds/${OWN_PREBUILD} could not be compiled.`);
    process.exitCode = 1;
  }
}

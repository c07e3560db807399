// Paths within prebuilds/.
const fs = require('node:fs');

/**
 * What a release carries. docs/how-to/install.md and the release workflow list the same platforms.
 */
exports.RELEASED_PREBUILDS = [
  'darwin-arm64/fleetws.node',
  'darwin-x64/fleetws.node',
  'linux-arm64/fleetws.glibc.node',
  'linux-arm64/fleetws.musl.node',
  'linux-x64/fleetws.glibc.node',
  'linux-x64/fleetws.musl.node',
  'win32-x64/fleetws.node',
];

/** The test by which prebuildify and node-gyp-build tell the two apart. */
const libc = fs.existsSync('/etc/alpine-release') ? 'musl' : 'glibc';
const file = process.platform === 'linux' ? `fleetws.${libc}.node` : 'fleetws.node';

exports.OWN_PREBUILD = `${process.platform}-${process.arch}/${file}`;

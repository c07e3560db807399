// Builds the addon in a checkout, recompiling only what changed. With CI=true warnings are errors.
// FLEETWS_SANITIZE=address builds it for ASan and UBSan, and FLEETWS_SANITIZE=thread for TSan.
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const { envWithLocalHeaders } = require('./node-headers.js');

const root = path.join(__dirname, '..');
const stamp = path.join(root, 'build', 'settings');
const settings = [
  `-Dwerror=${Number(process.env.CI === 'true')}`,
  `-Dsanitize=${process.env.FLEETWS_SANITIZE || 'none'}`,
];
const binding = fs.readFileSync(path.join(root, 'binding.gyp'), 'utf8');
// The makefiles hold relative paths to Node's headers, so a checkout that moved needs new ones.
const wanted = [root, ...settings, binding].join('\n');

function nodeGyp(...args) {
  const script = require.resolve('node-gyp/bin/node-gyp.js');
  execFileSync(process.execPath, [script, '--loglevel=error', ...args], {
    cwd: root,
    env: envWithLocalHeaders(),
    stdio: ['ignore', 'ignore', 'inherit'],
  });
}

if (!fs.existsSync(stamp) || fs.readFileSync(stamp, 'utf8') !== wanted) {
  nodeGyp('configure', '--', ...settings);
  fs.writeFileSync(stamp, wanted);
}
nodeGyp('build', '--jobs', 'max');

const fs = require('node:fs');
const path = require('node:path');
const { envWithLocalHeaders } = require('./node-headers.js');

const root = path.join(__dirname, '..');

/**
 * What binding.gyp asks of GCC or clang for a `process.platform`, with warnings as errors. It is
 * for cross compilers, which node-gyp cannot drive. Paths are relative to the checkout.
 */
exports.compilerArguments = (platform) => {
  const binding = fs.readFileSync(path.join(root, 'binding.gyp'), 'utf8');
  const [target] = JSON.parse(binding.replace(/^\s*#.*$/gm, '')).targets;
  const os = { darwin: 'mac', win32: 'win' }[platform] ?? platform;
  const own = target.conditions.filter(([condition]) => condition === `OS=='${os}'`);
  const setting = (name) =>
    [target, ...own.map(([, part]) => part)].flatMap((at) => at[name] ?? []);

  const headers = envWithLocalHeaders().npm_config_nodedir;
  if (!headers) throw new Error("Node's headers are not installed beside it");
  return {
    sources: setting('sources'),
    flags: [
      ...['-std=gnu++17', '-fno-exceptions', '-fno-rtti', '-Werror', ...setting('cflags')],
      ...['BUILDING_NODE_EXTENSION', ...setting('defines')].map((name) => `-D${name}`),
      ...['-Inative', '-isystem', path.join(headers, 'include', 'node')],
      ...['-isystem', path.dirname(require.resolve('node-addon-api'))],
    ],
  };
};

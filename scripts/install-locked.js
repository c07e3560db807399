const { execSync } = require('node:child_process');
const { createHash } = require('node:crypto');
const fs = require('node:fs');
const path = require('node:path');

const MANIFESTS = ['package.json', 'package-lock.json'];

/** Installs the packages of a folder that has its own lockfile, unless they are up to date. */
exports.installLocked = (directory) => {
  const manifests = MANIFESTS.map((name) => path.join(directory, name));
  if (!manifests.every((file) => fs.existsSync(file))) return;
  const hash = createHash('sha256');
  for (const file of manifests) hash.update(fs.readFileSync(file));
  const wanted = hash.digest('hex');
  const stamp = path.join(directory, 'node_modules', '.installed');
  if (fs.existsSync(stamp) && fs.readFileSync(stamp, 'utf8') === wanted) return;

  console.log(`Installing the packages of ${path.relative(process.cwd(), directory)}`);
  execSync('npm ci --ignore-scripts --prefer-offline --no-audit --no-fund', {
    cwd: directory,
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  fs.writeFileSync(stamp, wanted);
};

const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

/** The folder of a package for any platform, which npm installs on first use and runs nothing of. */
exports.fetchPackage = (name, version) => {
  const cache = path.join(__dirname, '..', 'node_modules', '.cache');
  const prefix = path.join(cache, `${name.replace('/', '-')}-${version}`);
  // npm writes this last, so an install that was interrupted is repeated.
  if (!fs.existsSync(path.join(prefix, 'package.json'))) {
    // Without --force, npm refuses a package for another system or processor.
    const flags = ['--force', '--ignore-scripts', '--no-bin-links', '--loglevel=error'];
    execFileSync('npm', ['install', '--prefix', prefix, ...flags, `${name}@${version}`], {
      stdio: ['ignore', 'ignore', 'inherit'],
    });
  }
  return path.join(prefix, 'node_modules', name);
};

// Fails unless prebuilds/ has every platform's addon, compiled from the sources in this checkout.
const { RELEASED_PREBUILDS } = require('./prebuild-names.js');
const { currentPrebuilds } = require('./prebuild-stamps.js');

const current = currentPrebuilds();
const lacking = RELEASED_PREBUILDS.filter((name) => !current.includes(name));

if (lacking.length > 0) {
  console.error('Refusing to publish. These are missing, or were compiled from other sources:');
  for (const name of lacking) console.error(`  prebuilds/${name}`);
  console.error('Publish the tarball that the release workflow makes. See CONTRIBUTING.md.');
  process.exitCode = 1;
}

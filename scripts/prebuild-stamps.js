// Beside each prebuild lies a stamp: a hash of the binary, its name and the sources that it was
// compiled from. A prebuild is stale if that hash has changed, or if it has no stamp.
const { createHash } = require('node:crypto');
const fs = require('node:fs');
const path = require('node:path');

const root = path.join(__dirname, '..');

/** Sorted, and with forward slashes on every system. */
function list(folder, pattern) {
  const names = fs.existsSync(folder) ? fs.readdirSync(folder, { recursive: true }) : [];
  return names
    .map((name) => name.replaceAll(path.sep, '/'))
    .filter((name) => pattern.test(name))
    .sort();
}

/** The same on every system, even where git checks text out with CRLF. */
function hashSources(folder) {
  const native = list(path.join(folder, 'native'), /\.(cc|h)$/).map((name) => `native/${name}`);
  const texts = ['binding.gyp', ...native].map((name) => [
    name,
    fs.readFileSync(path.join(folder, name), 'utf8').replaceAll('\r\n', '\n'),
  ]);
  const { version } = require('node-addon-api/package.json');
  return createHash('sha256')
    .update(JSON.stringify([version, texts]))
    .digest('hex');
}

/** The prebuilds in `folder`, which must hold the sources too. */
function prebuildsIn(folder) {
  const sources = hashSources(folder);
  return list(path.join(folder, 'prebuilds'), /\.node$/).map((name) => {
    const file = path.join(folder, 'prebuilds', name);
    const hash = createHash('sha256').update(sources).update(name).update(fs.readFileSync(file));
    return { name, file, stamp: `${file}.stamp`, wanted: hash.digest('hex') };
  });
}

const isCurrent = ({ stamp, wanted }) =>
  fs.existsSync(stamp) && fs.readFileSync(stamp, 'utf8') === wanted;

/** Records that the prebuilds in `folder` were compiled from the sources in it. */
exports.stampPrebuilds = (folder) => {
  for (const { stamp, wanted } of prebuildsIn(folder)) fs.writeFileSync(stamp, wanted);
};

/** The names, within prebuilds/, of the checkout's prebuilds that match its sources. */
exports.currentPrebuilds = () =>
  prebuildsIn(root)
    .filter(isCurrent)
    .map(({ name }) => name);

exports.removeStalePrebuilds = () => {
  for (const { name, file, stamp } of prebuildsIn(root).filter((at) => !isCurrent(at))) {
    console.warn(`Removing prebuilds/${name}, which was not compiled from these sources.`);
    for (const each of [file, stamp]) fs.rmSync(each, { force: true });
  }
};

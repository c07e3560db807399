// Prints what each glibc prebuild needs of the system, and fails if that is more than
// docs/how-to/install.md promises. The argument is the folder that holds prebuilds/, if not the
// checkout.
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');

const NEWEST_ALLOWED = { GLIBC: '2.17', GLIBCXX: '3.4.21', CXXABI: '1.3.9', GCC: '3.0' };
/** Node is linked to these too. zlib and libuv come from the Node executable itself. */
const ALLOWED_LIBRARIES = /^(libc|libm|libpthread|libgcc_s|libstdc\+\+|ld-linux-[\w-]+)\.so/;

const byVersion = new Intl.Collator('en', { numeric: true }).compare;

function needsOf(file) {
  const listing = execFileSync('readelf', ['--wide', '--dynamic', '--version-info', file], {
    encoding: 'utf8',
    env: { ...process.env, LC_ALL: 'C' },
  });
  const captures = (pattern) => Array.from(listing.matchAll(pattern), (match) => match.slice(1));
  const versions = captures(/Name: ([A-Z]+)_(\S+)/g).sort(([, a], [, b]) => byVersion(a, b));
  return { libraries: captures(/\(NEEDED\).*\[(.+)\]/g).flat(), newest: new Map(versions) };
}

function faultsOf({ libraries, newest }) {
  if (!newest.has('GLIBC')) return ['names no version of glibc'];
  const tooNew = [...newest].filter(
    ([family, version]) => byVersion(version, NEWEST_ALLOWED[family] ?? '0') > 0,
  );
  return [
    ...libraries.filter((name) => !ALLOWED_LIBRARIES.test(name)).map((name) => `needs ${name}`),
    ...tooNew.map((pair) => `needs ${pair.join('_')}, which is too recent`),
  ];
}

const folder = path.join(process.argv[2] ?? path.join(__dirname, '..'), 'prebuilds');
const files = fs
  .readdirSync(folder, { recursive: true })
  .filter((file) => /\.glibc\.node$/.test(file));
const faults = files.length === 0 ? [`${folder} has no glibc prebuild`] : [];

for (const file of files) {
  const needs = needsOf(path.join(folder, file));
  console.log(file, ...Array.from(needs.newest, (pair) => pair.join('_')).sort());
  faults.push(...faultsOf(needs).map((fault) => `${file} ${fault}`));
}
for (const fault of faults) console.error(fault);
process.exitCode = faults.length === 0 ? 0 : 1;

// A surface is what a package offers: `{ entryPoints, environment, errorCodes, declarations }`.
import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, normalize } from 'node:path';
import { fromText, keepReachable, toText } from './declarations.mjs';

const RECORDS = join(import.meta.dirname, 'released');
const NAMES = 'names.json';
const DECLARATIONS = 'declarations.txt';

/** A code in quotes, or one of JSON-RPC's numbers, on a line that is not a comment. */
const ERROR_CODE = /(?<=['"])(?:[A-Z]+_)?ERR_[A-Z\d_]+(?=['"])|-32[0-7]\d\d\b/g;
const COMMENT = /^\s*(\/\/|\/?\*).*/gm;

const sorted = (names) => [...new Set(names)].sort();

/** The surface of the built package in the folder `root`. */
export function readSurface(root) {
  const read = (path) => readFileSync(join(root, path), 'utf8');
  const built = readdirSync(join(root, 'dist'), { recursive: true }).map((at) => join('dist', at));
  const builds = Object.entries(JSON.parse(read('package.json')).exports)
    .filter(([, conditions]) => typeof conditions === 'object')
    .flatMap(([path, conditions]) =>
      Object.entries(conditions).map(([condition, target]) => ({
        name: `fleetws${path.slice(1)} (${condition})`,
        types: normalize(target.types),
        load: [condition, join(root, target.default)],
      })),
    );
  const loader = join(import.meta.dirname, 'load-builds.mjs');
  const loads = JSON.stringify(builds.map(({ load }) => load));
  const loaded = JSON.parse(execFileSync(process.execPath, [loader, loads]));
  const manual = read('docs/how-to/install.md');
  return {
    entryPoints: Object.fromEntries(
      builds.map(({ name, types }, at) => [name, { types, exports: sorted(loaded.exported[at]) }]),
    ),
    environment: sorted(
      loaded.read.filter((name) => name.startsWith('FLEETWS_') && manual.includes(name)),
    ),
    errorCodes: sorted(
      built
        .filter((path) => /\.m?js$/.test(path))
        .flatMap((path) => read(path).replace(COMMENT, '').match(ERROR_CODE) ?? []),
    ),
    declarations: keepReachable(
      new Map(built.filter((path) => /\.d\.m?ts$/.test(path)).map((path) => [path, read(path)])),
      builds.map(({ types }) => types),
    ),
  };
}

/** The numbers of the releases, from 1. */
export function recordedReleases() {
  return readdirSync(RECORDS)
    .filter((name) => /^\d+$/.test(name))
    .map(Number);
}

export function readRecord(release) {
  const read = (name) => readFileSync(join(RECORDS, `${release}`, name), 'utf8');
  return { ...JSON.parse(read(NAMES)), declarations: fromText(read(DECLARATIONS)) };
}

export function addRecord({ declarations, ...names }) {
  const folder = join(RECORDS, `${Math.max(...recordedReleases()) + 1}`);
  mkdirSync(folder);
  writeFileSync(join(folder, NAMES), `${JSON.stringify(names, null, 2)}\n`);
  writeFileSync(join(folder, DECLARATIONS), toText(declarations));
}

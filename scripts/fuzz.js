// Builds the libFuzzer targets in fuzz/ under ASan and UBSan, and runs them. Needs clang, its
// sanitizer runtime and zlib's headers.
//
//   npm run fuzz                           a short run from a fixed seed
//   npm run fuzz -- --seconds 600 [utf8]   a long one, of all targets or of those named
//   npm run fuzz -- --replay <file> utf8   one saved input
//
// Long runs build on the corpus of earlier ones. Corpora and failing inputs are kept in fuzz/build.
const { execFile } = require('node:child_process');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { parseArgs, promisify } = require('node:util');

const root = path.join(__dirname, '..');
const out = path.join(root, 'fuzz', 'build');
const kernels = fs
  .readdirSync(path.join(root, 'native', 'codec'))
  .flatMap((file) => /^(kernels.*|utf8_validator)\.cc$/.exec(file)?.[1] ?? []);

/** What each target links from native/codec, and how many inputs its short run tries. */
const targets = {
  frame_parser: { sources: ['frame_parser', ...kernels], runs: 60_000 },
  upgrade_parser: { sources: ['upgrade_parser'], runs: 100_000 },
  utf8: { sources: kernels, runs: 60_000 },
  inflate: { sources: ['compression', 'small_inflater'], runs: 4_000 },
  small_deflater: { sources: ['small_deflater', 'block_writer', 'indexed_matcher'], runs: 4_000 },
  small_inflater: {
    sources: ['small_inflater', 'small_deflater', 'block_writer', 'indexed_matcher'],
    runs: 20_000,
  },
};

const sanitize = ['-fsanitize=fuzzer,address,undefined', '-fno-sanitize-recover=all'];
const compileFlags = ['-std=c++17', '-O1', '-gline-tables-only', '-Wall', '-Wextra', '-Inative'];

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: { seconds: { type: 'string' }, replay: { type: 'string' } },
});

const run = (file, args, env) =>
  promisify(execFile)(file, args, {
    env: { ...process.env, ...env },
    cwd: root,
    maxBuffer: 2 ** 28,
  });
const clang = (args) => run(process.env.FUZZ_CXX ?? 'clang++', [...sanitize, ...args]);

/** Runs `job` on every item, on as many at a time as there are cores. */
async function inParallel(items, job) {
  const waiting = [...items];
  const work = async () => {
    while (waiting.length > 0) await job(waiting.shift());
  };
  await Promise.all(Array.from({ length: os.availableParallelism() }, work));
}

const sourcesOf = (name) => [
  `fuzz/${name}.cc`,
  ...targets[name].sources.map((source) => `native/codec/${source}.cc`),
];

/** Builds the fuzzers in `folder`, each under its target's name. */
async function build(names, folder) {
  const objectOf = (source) => path.join(folder, `${source.replaceAll('/', '-')}.o`);
  await inParallel(new Set(names.flatMap(sourcesOf)), (source) =>
    clang([...compileFlags, '-c', source, '-o', objectOf(source)]),
  );
  await inParallel(names, (name) =>
    clang([...sourcesOf(name).map(objectOf), '-lz', '-o', path.join(folder, name)]),
  );
}

function fuzzerArguments(name) {
  if (options.replay) return [path.resolve(options.replay)];
  const common = ['-timeout=60', '-print_final_stats=1', `-artifact_prefix=${out}/${name}-`];
  if (!options.seconds) return [...common, '-seed=1', `-runs=${targets[name].runs}`];
  const corpus = path.join(out, 'corpus', name);
  fs.mkdirSync(corpus, { recursive: true });
  return [...common, `-max_total_time=${options.seconds}`, corpus];
}

async function fuzz(name, folder) {
  try {
    const log = path.join(folder, `${name}.log`);
    const { stderr } = await run(path.join(folder, name), fuzzerArguments(name), { FUZZ_LOG: log });
    // A target that writes a log has a script beside it, which holds that to Node.
    const compared = fs.existsSync(log) ? await require(`../fuzz/${name}.js`)(log) : 0;
    const [, runs, edges, features] = /#(\d+)\s+DONE\s+cov: (\d+) ft: (\d+)/.exec(stderr) ?? [];
    const figures = runs ? `, ${runs} inputs, ${edges} edges, ${features} features` : '';
    console.log(`${name}: passed${figures}${compared ? `, ${compared} compared with Node` : ''}`);
  } catch (error) {
    // The lines that start with # are progress and stack frames; only the frames are indented.
    console.error(`${name}: FAILED\n${(error.stderr || error.message).replace(/^#.*\n/gm, '')}`);
    process.exitCode = 1;
  }
}

async function main() {
  const names = positionals.length > 0 ? positionals : Object.keys(targets);
  const unknown = names.find((name) => !Object.hasOwn(targets, name));
  if (unknown)
    throw new Error(`No target ${unknown}. There are: ${Object.keys(targets).join(', ')}`);
  if (options.seconds !== undefined && !/^[1-9]\d*$/.test(options.seconds)) {
    throw new Error('--seconds takes a whole number above 0');
  }

  fs.mkdirSync(out, { recursive: true });
  const folder = fs.mkdtempSync(path.join(out, 'bin-'));
  try {
    await build(names, folder);
    await inParallel(names, (name) => fuzz(name, folder));
  } finally {
    fs.rmSync(folder, { recursive: true });
  }
}

main().catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});

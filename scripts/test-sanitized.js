// Runs the socket tests against an addon that is built for ASan and UBSan, in a temporary copy of the
// checkout. It fails on any sanitizer error in any process, and on any leak that the addon
// allocated. With --thread, it builds for TSan instead, runs only the paths with I/O threads, and
// fails on any race that involves the addon. Other arguments go to Vitest. Needs Linux and GCC.
const { execFileSync, spawnSync } = require('node:child_process');
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { envWithLocalHeaders } = require('./node-headers.js');

const root = path.join(__dirname, '..');
const forThreads = process.argv.includes('--thread');
const vitestArgs = process.argv.slice(2).filter((argument) => argument !== '--thread');
const COPIED = [
  'binding.gyp',
  'native',
  'package.json',
  'scripts',
  'src',
  'test',
  'tsconfig.json',
  'vitest.config.mts',
];

function copyCheckout(copy) {
  const filter = (file) => path.basename(file) !== 'node_modules';
  for (const name of COPIED) {
    fs.cpSync(path.join(root, name), path.join(copy, name), { recursive: true, filter });
  }
  fs.symlinkSync(path.join(root, 'node_modules'), path.join(copy, 'node_modules'));
}

function build(copy) {
  const env = {
    ...envWithLocalHeaders(),
    CXX: 'g++',
    FLEETWS_SANITIZE: forThreads ? 'thread' : 'address',
    // A leak is told to be ours by its stack, which needs frames, and an addon that stays loaded.
    CXXFLAGS: '-fno-omit-frame-pointer -g1',
    LDFLAGS: '-Wl,-z,nodelete',
  };
  const run = (file, ...args) => execFileSync(file, args, { cwd: copy, env, stdio: 'inherit' });
  run('node_modules/.bin/tsc');
  run(process.execPath, 'scripts/compile-native.js');
  if (forThreads) return;
  const headers = path.join(process.execPath, '..', '..', 'include', 'node');
  const source = 'test/sanitized/leak-check.cc';
  run('g++', '-shared', '-fPIC', `-I${headers}`, source, '-o', 'build/leak-check.node');
}

/**
 * LeakSanitizer cannot see into V8's heap, and reports much of Node as leaked. So a leak counts if
 * the addon allocated it, itself or through zlib: if the addon is among this many innermost frames.
 */
const ALLOCATION_FRAMES = 4;

function runtime(name) {
  return execFileSync('g++', [`-print-file-name=${name}`], { encoding: 'utf8' }).trim();
}

function sanitizerEnv(logs) {
  // Naming the frames of Node's leaks would take seconds in every process.
  const common = `log_path=${logs}/report:abort_on_error=1:symbolize=0`;
  if (forThreads) {
    return {
      LD_PRELOAD: runtime('libtsan.so'),
      TSAN_OPTIONS: `${common}:exitcode=0:detect_deadlocks=0`,
    };
  }
  const leaks = `detect_leaks=1:exitcode=0:malloc_context_size=${ALLOCATION_FRAMES}`;
  return {
    LD_PRELOAD: runtime('libasan.so'),
    // GCC's UBSan writes to stderr whatever it is told. Its abort is what reaches the log.
    ASAN_OPTIONS: `${common}:${leaks}:quarantine_size_mb=32:handle_abort=1`,
    UBSAN_OPTIONS: common,
  };
}

function nameAddonFrames(report, copy) {
  const addon = path.join(copy, 'build', 'Release', 'fleetws.node');
  return report.replace(/(?:<null> )*\(\S*fleetws\.node\+(0x\w+)\)/g, (_frame, offset) =>
    execFileSync('addr2line', ['-Cfpe', addon, offset], { encoding: 'utf8' }).trim(),
  );
}

/**
 * TSan cannot see how V8 synchronizes, and reports races in it, also under the addon's calls into
 * JavaScript. So a race counts if an I/O thread has a part in it, or if the addon makes an access,
 * itself or through the C library.
 */
const OUR_RACE = /'fleetws-io'|#[01] .*fleetws\.node/;

/** All errors, and those leaks and races that are the addon's. */
function findings(logs) {
  return fs.readdirSync(logs).flatMap((name) => {
    const report = fs.readFileSync(path.join(logs, name), 'utf8');
    if (/(ERROR|FATAL): (Address|Thread)Sanitizer|fatal error|CHECK failed/.test(report))
      return report;
    if (forThreads) return report.split(/^=+$/m).filter((race) => OUR_RACE.test(race));
    return report.split('\n\n').filter((leak) => /leak of .*fleetws\.node/s.test(leak));
  });
}

/** TSan cannot start where the kernel randomizes many address bits. A container may not allow this. */
function withFixedAddresses(command) {
  return spawnSync('setarch', ['-R', 'true']).status === 0
    ? ['setarch', '-R', ...command]
    : command;
}

function test(copy) {
  const logs = path.join(copy, 'logs');
  fs.mkdirSync(logs);
  const config = ['--root', copy, '--config', 'test/sanitized/vitest.config.mts', '--no-cache'];
  const vitest = ['node_modules/.bin/vitest', 'run', ...config, ...vitestArgs];
  const [file, ...args] = forThreads ? withFixedAddresses(vitest) : vitest;
  const { status } = spawnSync(file, args, {
    cwd: copy,
    env: { ...process.env, SANITIZER_ENV: JSON.stringify(sanitizerEnv(logs)) },
    stdio: 'inherit',
  });
  const found = findings(logs);
  for (const finding of found.slice(0, 10)) console.error(`${nameAddonFrames(finding, copy)}\n`);
  console.log(`The sanitizers reported ${found.length} errors, leaks and races.`);
  return status === 0 && found.length === 0;
}

// An interrupt ends the child that is running, and the copy is still removed.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => {});

const copy = fs.mkdtempSync(path.join(os.tmpdir(), 'fleetws-sanitized-'));
try {
  copyCheckout(copy);
  build(copy);
  process.exitCode = test(copy) ? 0 : 1;
} finally {
  fs.rmSync(copy, { recursive: true });
}

// Installs the peers and builds the load generator, each only when its inputs have changed.

import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { GENERATOR, inBench, TLS_FILES } from './paths.mjs';

const RING = '../native/io/ring.cc';

function make({ name, output, inputs, command: [program, ...args], needs }) {
  const hash = createHash('sha256').update(args.join());
  for (const input of inputs) hash.update(readFileSync(inBench(input)));
  const digest = hash.digest('hex');
  const stamp = inBench('build', `${name}.stamp`);
  if (existsSync(output) && existsSync(stamp) && readFileSync(stamp, 'utf8') === digest) return;

  console.error(`Preparing the ${name}`);
  try {
    execFileSync(program, args, { cwd: inBench(), stdio: 'pipe' });
  } catch (error) {
    throw new Error(`Could not prepare the ${name}, which needs ${needs}.\n${error.message}`);
  }
  writeFileSync(stamp, digest);
}

export function prepare() {
  mkdirSync(inBench('build'), { recursive: true });
  make({
    name: 'peers',
    output: inBench('node_modules/ws'),
    inputs: ['package.json', 'package-lock.json'],
    command: ['npm', 'ci', '--prefix', inBench(), '--ignore-scripts', '--no-audit', '--no-fund'],
    needs: 'npm and its registry',
  });
  make({
    name: 'generator',
    output: GENERATOR,
    inputs: [
      RING,
      RING.replace(/cc$/, 'h'),
      ...readdirSync(inBench('load')).map((file) => `load/${file}`),
    ],
    command: [
      process.env.CXX ?? 'c++',
      ...`-std=c++17 -O2 -Wall -Wextra -I../native load/main.cc ${RING}`.split(' '),
      ...'-lssl -lcrypto -lz -o'.split(' '),
      GENERATOR,
    ],
    needs: 'a C++17 compiler and the zlib and OpenSSL headers (Debian: g++ zlib1g-dev libssl-dev)',
  });
  make({
    name: 'certificate',
    output: TLS_FILES.certFile,
    inputs: [],
    command: [
      ...'openssl req -x509 -newkey rsa:2048 -nodes -days 3650 -subj /CN=localhost'.split(' '),
      ...['-keyout', TLS_FILES.keyFile, '-out', TLS_FILES.certFile],
    ],
    needs: 'the openssl command',
  });
}

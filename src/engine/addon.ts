import { closeSync, fstatSync, openSync, readFileSync, readSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { SocketIo } from './socket-io.js';

/** Raise this, and its twin in native/bindings/addon.cc, when what the two exchange changes. */
const INTERFACE_VERSION = 11;

/** The addon's exports. `inflate` and `deflate` return the size written to `output`, or -1. */
export interface Addon {
  readonly interfaceVersion: number;
  readonly io?: SocketIo;
  openChannel(rules: number): number;
  closeChannel(channel: number): void;
  parse(channel: number, bytes: Uint8Array, pieces: Int32Array): number;
  mask(bytes: Uint8Array, start: number, stop: number, key: number): void;
  inflate(input: Uint8Array, history: Uint8Array, output: Uint8Array, capacity: number): number;
  deflate(
    input: Uint8Array,
    history: Uint8Array,
    output: Uint8Array,
    level: number,
    windowBits: number,
    memLevel: number,
    strategy: number,
  ): number;
  deflateSmall(
    input: Uint8Array,
    history: Uint8Array,
    output: Uint8Array,
    windowBits: number,
  ): number;
  deflateIndexed(
    text: Uint8Array,
    inputSize: number,
    index: Int32Array,
    origin: number,
    indexed: number,
    output: Uint8Array,
    windowBits: number,
  ): number;
  preferHugePages(bytes: Uint8Array): void;
  returnFreeMemory(): void;
  sendQueueSize(fd: number): number;
  /** The instruction sets that this processor can run. The first is used unless another is set. */
  listKernels(): string[];
  useKernels(name: string): void;
  /** The check that the parser applies to text, on its own. */
  isUtf8(bytes: Uint8Array): boolean;
}

/** Loading an ELF file that was cut short kills the process. Its section table comes last. */
function checkComplete(file: string): void {
  const header = Buffer.alloc(64);
  const fd = openSync(file, 'r');
  try {
    readSync(fd, header);
    if (header.toString('latin1', 0, 6) !== '\x7fELF\x02\x01') return;
    const tableSize = header.readUInt16LE(0x3a) * header.readUInt16LE(0x3c);
    if (fstatSync(fd).size < Number(header.readBigUInt64LE(0x28)) + tableSize) {
      throw new Error(`${file} is incomplete`);
    }
  } finally {
    closeSync(fd);
  }
}

/** The package that this file is in, unless a bundler has moved it into another, or into none. */
function ownPackage(): string | undefined {
  try {
    const root = join(__dirname, '..', '..');
    const { name } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
    return name === 'fleetws' ? root : undefined;
  } catch {
    return undefined;
  }
}

/** For a bundle. Under an alias, Yarn's Plug'n'Play does not know the package by this name. */
function packageByName(): string {
  try {
    return dirname(require.resolve('fleetws/package.json'));
  } catch (cause) {
    throw new Error('This bundle cannot find the fleetws package, which has the addon', { cause });
  }
}

interface Loader {
  (root: string): Addon | undefined;
  path?(root: string): string;
}

/** Node's own diagnostic report names glibc, and needs no access to files. */
function hasGlibc(): boolean {
  const report: NodeJS.ProcessReport & { excludeNetwork?: boolean } = process.report;
  const { excludeNetwork = false } = report;
  // Otherwise the report looks up the name of every connected peer.
  report.excludeNetwork = true;
  const { header } = report.getReport() as { header: { glibcVersionRuntime?: string } };
  report.excludeNetwork = excludeNetwork;
  return header.glibcVersionRuntime !== undefined;
}

/**
 * Unless `LIBC` is set, node-gyp-build looks for a file in /etc as it loads, which throws under
 * Node's permission model.
 */
function requireLoader(): Loader {
  const needsLibc = process.permission && process.platform === 'linux' && !process.env.LIBC;
  if (needsLibc) process.env.LIBC = hasGlibc() ? 'glibc' : 'musl';
  try {
    return require('node-gyp-build');
  } finally {
    if (needsLibc) delete process.env.LIBC;
  }
}

/** Throws if the addon is missing, will not load, or is not the one that this code was built with. */
export function loadAddon(): Addon {
  // Windows binds the addon to its host's zlib on first use, and Electron exports none.
  if (process.platform === 'win32' && process.versions.electron) {
    throw new Error('The addon cannot run in Electron on Windows');
  }
  const load = requireLoader();
  const root = ownPackage() ?? packageByName();
  if (load.path) checkComplete(load.path(root));
  const addon = load(root);
  if (addon?.interfaceVersion !== INTERFACE_VERSION) {
    throw new Error('The addon that was found belongs to another version of fleetws');
  }
  return addon;
}

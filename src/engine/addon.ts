import { closeSync, fstatSync, openSync, readFileSync, readSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import type { SocketIo } from './socket-io.js';

declare const __webpack_require__: unknown;
declare const __non_webpack_require__: typeof require;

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

/** The folder that `find` gives, if that holds this package. */
function ifOurs(find: () => string): string | undefined {
  try {
    const root = find();
    const { name } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
    return name === 'fleetws' ? root : undefined;
  } catch {
    return undefined;
  }
}

/** Where Node finds a package from the running file. */
function folderOf(name: string): string {
  // Given a plain `require.resolve`, webpack looks for the package as it builds, and fails without it.
  const load = typeof __webpack_require__ === 'function' ? __non_webpack_require__ : require;
  return dirname(load.resolve(`${name}/package.json`));
}

/** Around this file, or else beside the bundle that has taken it in, under its name or the alias `ws`. */
function findPackage(): string {
  const root =
    ifOurs(() => join(__dirname, '..', '..')) ??
    ifOurs(() => folderOf('fleetws')) ??
    ifOurs(() => folderOf('ws'));
  if (root) return root;
  throw new Error('This bundle finds neither the fleetws package nor FLEETWS_ADDON');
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

function loadFromPackage(): Addon | undefined {
  const load = requireLoader();
  const root = findPackage();
  if (load.path) checkComplete(load.path(root));
  return load(root);
}

/** Not by `require`, which in a single executable knows only Node's own modules. */
function loadFile(file: string): Addon {
  checkComplete(file);
  const module = { exports: {} };
  process.dlopen(module, file);
  return module.exports as Addon;
}

/** Throws if the addon is missing, will not load, or is not the one that this code was built with. */
export function loadAddon(): Addon {
  // Windows binds the addon to its host's zlib on first use, and Electron exports none.
  if (process.platform === 'win32' && process.versions.electron) {
    throw new Error('The addon cannot run in Electron on Windows');
  }
  const file = process.env.FLEETWS_ADDON;
  const addon = file ? loadFile(resolve(file)) : loadFromPackage();
  if (addon?.interfaceVersion !== INTERFACE_VERSION) {
    throw new Error('The addon that was found belongs to another version of fleetws');
  }
  return addon;
}

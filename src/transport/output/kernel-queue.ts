import { fstatSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { engine } from '../../engine/index.js';

const TABLES = ['/proc/self/net/tcp', '/proc/self/net/tcp6'];

/** A row of those tables, up to its `tx_queue` and on to its inode. */
const ROW = /^ *\d+: \S+ \S+ \S+ ([\dA-F]+):\S+ +\S+ +\S+ +\S+ +\S+ +(\d+)/gm;

let pendingTables: Promise<Map<number, number>> | undefined;

/** The send queues that are not empty, by inode. One reading serves all who ask meanwhile. */
async function readTables(): Promise<Map<number, number>> {
  const tables = await Promise.all(TABLES.map((path) => readFile(path, 'latin1').catch(() => '')));
  pendingTables = undefined;
  const queues = new Map<number, number>();
  for (const [, size, inode] of tables.join('').matchAll(ROW)) {
    if (size !== '00000000') queues.set(Number(inode), Number.parseInt(size, 16));
  }
  return queues;
}

function inodeOf(fd: number): number | undefined {
  try {
    return fstatSync(fd).ino;
  } catch {
    return undefined;
  }
}

/**
 * Calls back, now or soon, with the bytes that the kernel has taken for a socket and that the peer
 * has not acknowledged. That is 0 where the system does not tell.
 */
export function queryKernelQueue(fd: number, callback: (size: number) => void): void {
  if (fd >= 0 && engine.sendQueueSize) {
    callback(engine.sendQueueSize(fd));
    return;
  }
  const inode = fd >= 0 && process.platform === 'linux' ? inodeOf(fd) : undefined;
  if (inode === undefined) {
    callback(0);
    return;
  }
  pendingTables ??= readTables();
  pendingTables.then((queues) => callback(queues.get(inode) ?? 0));
}

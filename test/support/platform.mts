import { basename, join } from 'node:path';

export const WINDOWS = process.platform === 'win32';

/** Where to listen on a Unix socket in a temporary directory. Windows has named pipes instead. */
export function socketPathIn(directory) {
  return WINDOWS ? `\\\\.\\pipe\\${basename(directory)}` : join(directory, 'socket');
}

import { readFileSync } from 'node:fs';
import { posix } from 'node:path';

/** Nothing, where the file is missing or may not be read. */
export function linesOf(file: string): string[] {
  try {
    return readFileSync(file, 'utf8').split('\n');
  } catch {
    return [];
  }
}

/** In the table of mounts, spaces and the like are in octal. */
function unescapePath(path: string): string {
  return path.replace(/\\([0-7]{3})/g, (_, code) => String.fromCharCode(Number.parseInt(code, 8)));
}

/** The folders of the process's cgroup and of its ancestors, as far as they are mounted. */
export function cgroupFolders(version: 1 | 2, controller: 'memory' | 'cpu'): string[] {
  const membership =
    version === 1 ? new RegExp(`^\\d+:(?:[^:]*,)?${controller}(?:,[^:]*)?:(.*)`) : /^0::(.*)/;
  const mountType =
    version === 1 ? new RegExp(` - cgroup \\S+ (\\S*,)?${controller}(,|$)`) : / - cgroup2 /;
  const own = linesOf('/proc/self/cgroup').flatMap((line) => membership.exec(line)?.[1] ?? [])[0];
  // A path with dots lies outside the process's cgroup namespace, and so outside what is mounted.
  if (own === undefined || own.startsWith('/..')) return [];
  return linesOf('/proc/self/mountinfo').flatMap((line) => {
    if (!mountType.test(line)) return [];
    const [root, mountPoint] = line.split(' ').slice(3, 5).map(unescapePath);
    const names = posix.relative(root, own).split('/').filter(Boolean);
    if (names[0] === '..') return [];
    return [mountPoint, ...names.map((_, at) => posix.join(mountPoint, ...names.slice(0, at + 1)))];
  });
}

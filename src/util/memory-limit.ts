import { totalmem } from 'node:os';
import { cgroupFolders, linesOf } from './cgroup.js';

/** They are NaN where there is no limit. Node itself looks only at the process's own cgroup. */
function cgroupLimits(): number[] {
  // Version 1 sums up all ancestors, including those that a container cannot see.
  const v1 = cgroupFolders(1, 'memory')
    .flatMap((folder) => linesOf(`${folder}/memory.stat`))
    .map((line) => /^hierarchical_memory_limit (\d+)/.exec(line)?.[1]);
  const v2 = cgroupFolders(2, 'memory').flatMap((folder) => [
    linesOf(`${folder}/memory.max`)[0],
    linesOf(`${folder}/memory.high`)[0],
  ]);
  return [...v1, ...v2].map(Number);
}

/** The bytes that the process may use: the lowest limit above it, or else the machine's memory. */
export function memoryLimit(): number {
  const limits = [totalmem(), process.constrainedMemory?.() ?? 0, ...cgroupLimits()];
  return Math.min(...limits.filter((limit) => limit > 0));
}

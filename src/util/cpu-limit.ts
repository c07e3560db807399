import { availableParallelism } from 'node:os';
import { cgroupFolders, linesOf } from './cgroup.js';

/** In cores. They are NaN or negative where there is no quota. Node 20 looks at none of them. */
function cgroupQuotas(): number[] {
  const v1 = cgroupFolders(1, 'cpu').map((folder) =>
    ['quota', 'period'].map((name) => linesOf(`${folder}/cpu.cfs_${name}_us`)[0]),
  );
  const v2 = cgroupFolders(2, 'cpu').map(
    (folder) => linesOf(`${folder}/cpu.max`)[0]?.split(' ') ?? [],
  );
  return [...v1, ...v2].map(([quota, period]) => Number(quota) / Number(period));
}

/** The cores that the process may keep busy, which a quota can make a fraction. */
export function cpuLimit(): number {
  return Math.min(availableParallelism(), ...cgroupQuotas().filter((cores) => cores > 0));
}

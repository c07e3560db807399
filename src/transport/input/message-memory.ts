import { engine } from '../../engine/index.js';

const MIB = 1024 * 1024;

/** From this size on, a buffer spans whole huge pages, each of which saves 511 page faults. */
const MIN_HUGE = 4 * MIB;

/** After this much, large messages are taken to be the workload and not an exception. */
const SUSTAINED = 64 * MIB;

/** Just under the largest block that glibc learns from. */
const THRESHOLD_BLOCK_SIZE = 32 * MIB - 64 * 1024;

let untilRaise = SUSTAINED;

/**
 * The collector frees buffers some 32 MiB at a time. glibc hands a run of that size back to the
 * kernel, and the next messages fault it all in again, which costs more than the rest of their
 * handling. Once glibc has seen one block of that size freed, it keeps up to 64 MiB at hand. The
 * block is never touched, so it takes no memory.
 */
function raiseTrimThreshold(): void {
  untilRaise = Number.POSITIVE_INFINITY;
  if (process.platform === 'linux') Buffer.allocUnsafeSlow(THRESHOLD_BLOCK_SIZE);
}

/** Uninitialised memory for a payload that is too large to share a slab. */
export function allocateMessage(size: number): Buffer {
  untilRaise -= Math.min(size, 4 * MIB);
  if (untilRaise < 0) raiseTrimThreshold();
  const bytes = Buffer.allocUnsafeSlow(size);
  if (size >= MIN_HUGE) engine.willFill(bytes);
  return bytes;
}

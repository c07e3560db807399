// How many I/O threads a server may have.

import { isMainThread } from 'node:worker_threads';
import { forcedBy } from '../engine/index.js';
import { cpuLimit } from '../util/cpu-limit.js';
import { invalidOption } from '../util/errors.js';
import type { ThreadSettings } from './native/threaded-reactor.js';

/** The event loop cannot keep more busy than this. */
const MAX_AUTO = 4;
/** As in native/bindings/threads.cc. */
const MAX_THREADS = 16;
/** For fewer sockets, waking a thread costs more than it saves. */
const MIN_BATCH = 24;

/** For tests: every batch of every server goes to so many threads, unless it has `ioThreads: 0`. */
const forced = forcedBy('FLEETWS_FORCE_THREADS', ['1', '2', '3', '4']);

let cores: number | undefined;

function spareCores(): number {
  cores ??= cpuLimit();
  return Math.floor(cores) - 1;
}

/** The module is loaded only where the answer can be yes. */
export function isClusterWorker(): boolean {
  return process.send !== undefined && require('node:cluster').isWorker;
}

/** Why `'auto'` stands for no threads, if it does. */
export function whyNoSpareCores(): string | undefined {
  if (forced) return undefined;
  if (!isMainThread) return 'this is a worker thread';
  if (isClusterWorker()) return 'this is a cluster worker';
  return spareCores() > 0 ? undefined : 'the process has fewer than two cores';
}

export function autoThreads(): number {
  if (forced) return Number(forced);
  return whyNoSpareCores() ? 0 : Math.min(spareCores(), MAX_AUTO);
}

export function checkIoThreads(value: unknown): void {
  const isCount = Number.isInteger(value) && Number(value) >= 0 && Number(value) <= MAX_THREADS;
  if (value === undefined || value === 'auto' || isCount) return;
  throw invalidOption('ioThreads', `'auto' or an integer from 0 to ${MAX_THREADS}`, value);
}

export function threadSettingsFor(option: number | 'auto'): ThreadSettings | undefined {
  const limit = option === 'auto' || (forced && option > 0) ? autoThreads() : option;
  return limit > 0 ? { limit, minBatch: forced ? 1 : MIN_BATCH } : undefined;
}

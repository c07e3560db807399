import timers from 'node:timers';

// I/O goes on while an application's tests have faked time, as it does inside Node. So these are
// taken at load, and a fake that is in place already is looked through.

/** Jest, Vitest and Sinon share one library of fakes, whose clock keeps what each has replaced. */
function real<Owner, Name extends keyof Owner & string>(owner: Owner, name: Name): Owner[Name] {
  const { clock } = owner[name] as { clock?: Record<string, Owner[Name]> };
  return clock?.[`_${name}`] ?? owner[name];
}

export const nextTick: typeof process.nextTick = real(process, 'nextTick');
export const setImmediate: typeof timers.setImmediate = real(timers, 'setImmediate');
export const setTimeout: typeof timers.setTimeout = real(timers, 'setTimeout');
export const clearTimeout: typeof timers.clearTimeout = real(timers, 'clearTimeout');
export const setInterval: typeof timers.setInterval = real(timers, 'setInterval');
export const clearInterval: typeof timers.clearInterval = real(timers, 'clearInterval');

/** Fakes replace the global of this name, and leave the module's alone. */
export { performance } from 'node:perf_hooks';

import { inspect } from 'node:util';
import { nextTick } from './real-timers.js';

export function withCode<E extends Error>(error: E, code: string): E & { code: string } {
  return Object.assign(error, { code });
}

export function invalidOption(name: string, expected: string, value: unknown): TypeError {
  const message = `"${name}" must be ${expected}, but is ${inspect(value, { depth: 0 })}`;
  return withCode(new TypeError(message), 'FLEETWS_ERR_INVALID_OPTION');
}

/** Lets an application's exception surface as uncaught, without unwinding work for other sockets. */
export function throwLater(error: unknown): void {
  nextTick(() => {
    throw error;
  });
}

/** Runs application code from the middle of our own work. */
export function guarded(action: () => void): void {
  try {
    action();
  } catch (error) {
    throwLater(error);
  }
}

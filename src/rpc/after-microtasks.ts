import { nextTick } from '../util/real-timers.js';

/** Node runs a tick that a microtask has asked for when no microtask is left, and before any I/O. */
export function afterMicrotasks(callback: () => void): void {
  Promise.resolve().then(() => nextTick(callback));
}

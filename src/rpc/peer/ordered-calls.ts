import { fault } from '../errors.js';
import { type Endpoint, isThenable } from './handlers.js';

/** For each peer that has calls of `ordered` methods under way, the end of its last. */
const lastCalls = new WeakMap<Endpoint, Promise<unknown>>();

/** Runs a call when the peer's earlier ones have finished, which may be at once. */
export function runInOrder(endpoint: Endpoint, handle: () => unknown): unknown {
  const sender = endpoint.whoIs?.();
  const run = (): unknown => {
    // Logins overtake it, and it must not run in another's name.
    if (sender !== undefined && endpoint.whoIs?.() !== sender) throw fault('methodForbidden');
    return handle();
  };
  const start = (): unknown => endpoint.whenAuthorized?.()?.then(run) ?? run();
  const outcome = lastCalls.get(endpoint)?.then(start) ?? start();
  if (!isThenable(outcome)) return outcome;
  // Some thenables, such as query builders, do their work anew for each `then`.
  const result = Promise.resolve(outcome);
  const forget = (): unknown => lastCalls.get(endpoint) === end && lastCalls.delete(endpoint);
  const end: Promise<unknown> = result.then(forget, forget);
  lastCalls.set(endpoint, end);
  return result;
}

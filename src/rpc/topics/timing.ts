import { setTimeout } from '../../util/real-timers.js';

/** A wait that keeps no process alive. */
export function delay(milliseconds: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, milliseconds).unref());
}

/**
 * Makes a task run one at a time, with a pause after each run. A request settles with the first run
 * that starts after it, so any number of requests share one. Its rejection need not be handled.
 */
export function coalesce(task: () => unknown, pause: () => number): () => Promise<unknown> {
  let idle: Promise<unknown> = Promise.resolve();
  let next: Promise<unknown> | undefined;
  const rest = (): Promise<void> => delay(pause());
  return () => {
    if (next) return next;
    next = idle.then(() => {
      next = undefined;
      return task();
    });
    idle = next.then(rest, rest);
    return next;
  };
}

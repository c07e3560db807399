import type { EventEmitter } from 'node:events';

/** `listener` is what a wrapper of `once` stands for. */
function isAsync(wrapper: object): boolean {
  const { listener = wrapper } = wrapper as { listener?: object };
  return (listener as { [Symbol.toStringTag]?: string })[Symbol.toStringTag] === 'AsyncFunction';
}

/**
 * Emits an event, and passes on the promise of each `async` listener. Those of other listeners may
 * have handlers of the application's, so one more could not tell whether a rejection is unhandled.
 */
export function emitTracked(
  emitter: EventEmitter,
  event: string,
  args: unknown[],
  track: (work: Promise<unknown>) => void,
): void {
  const listeners = emitter.rawListeners(event);
  if (!listeners.some(isAsync)) return void emitter.emit(event, ...args);
  for (const listener of listeners) {
    const result = listener.apply(emitter, args);
    if (isAsync(listener)) track(result);
  }
}

// React Native has no EventTarget and no Event. These stand in, for a target that has no parent.

type Listener = ((event: BasicEvent) => void) | { handleEvent(event: BasicEvent): void };

interface ListenerOptions {
  once?: boolean;
  signal?: AbortSignal;
}

const stopped = new WeakSet<BasicEvent>();

class BasicEvent {
  readonly bubbles = false;
  readonly cancelable = false;
  readonly defaultPrevented = false;
  readonly timeStamp = performance.now();
  target: unknown = null;
  currentTarget: unknown = null;

  constructor(readonly type: string) {}

  preventDefault(): void {}

  stopPropagation(): void {}

  stopImmediatePropagation(): void {
    stopped.add(this);
  }
}

class BasicEventTarget {
  readonly #listeners = new Map<string, Map<Listener, { once: boolean }>>();

  addEventListener(type: string, listener: Listener | null, options?: ListenerOptions): void {
    const { once = false, signal } = options ?? {};
    const listeners = this.#listeners.get(type) ?? new Map();
    if (!listener || signal?.aborted || listeners.has(listener)) return;
    this.#listeners.set(type, listeners.set(listener, { once }));
    signal?.addEventListener('abort', () => listeners.delete(listener));
  }

  removeEventListener(type: string, listener: Listener): void {
    this.#listeners.get(type)?.delete(listener);
  }

  dispatchEvent(event: BasicEvent): boolean {
    const listeners = this.#listeners.get(event.type);
    event.target = this;
    event.currentTarget = this;
    for (const [listener, { once }] of [...(listeners ?? [])]) {
      if (stopped.has(event)) break;
      if (!listeners?.has(listener)) continue;
      if (once) listeners.delete(listener);
      try {
        if (typeof listener === 'function') listener.call(this, event);
        else listener.handleEvent(event);
      } catch (error) {
        queueMicrotask(() => {
          throw error;
        });
      }
    }
    event.currentTarget = null;
    return true;
  }
}

const isBuiltIn = typeof EventTarget === 'function' && typeof Event === 'function';

export const PlatformEventTarget = (isBuiltIn ? EventTarget : BasicEventTarget) as new () => object;

export const PlatformEvent = (isBuiltIn ? Event : BasicEvent) as new (type: string) => Event;

interface Scope extends Partial<EventTarget> {
  readonly document?: Partial<EventTarget> & { readonly visibilityState?: string };
}

/**
 * Calls `listener` when a browser says that the network is back or that the page has become
 * visible, until `signal` aborts. Elsewhere it does nothing.
 */
export function onWake(signal: AbortSignal, listener: () => void): void {
  const scope = globalThis as Scope;
  const { document } = scope;
  const onVisibilityChange = (): void => {
    if (document?.visibilityState === 'visible') listener();
  };
  scope.addEventListener?.('online', listener);
  document?.addEventListener?.('visibilitychange', onVisibilityChange);
  signal.addEventListener('abort', () => {
    scope.removeEventListener?.('online', listener);
    document?.removeEventListener?.('visibilitychange', onVisibilityChange);
  });
}

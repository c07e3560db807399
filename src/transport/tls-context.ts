import type { EventEmitter } from 'node:events';
import { AsyncScope } from '../util/async-scope.js';

// Node gives the events of an accepted TLS socket the async context in which its server began to
// listen. A borrowed socket must keep that, and it can be had only inside one of those events.

/** A server is in here from when it is watched, and has its context from its next connection on. */
const contexts = new WeakMap<EventEmitter, AsyncScope | undefined>();

/** `secure` does TLS for `server`, if that does not do it itself. */
export function watchTlsContext(server: EventEmitter, secure = server): void {
  if (contexts.has(server)) return;
  contexts.set(server, undefined);
  secure.prependOnceListener('secureConnection', () =>
    contexts.set(server, new AsyncScope('FLEETWS_SERVER')),
  );
}

/** A scope for a socket that `server` has accepted, if that context is known yet. */
export function scopeFromTlsServer(server: EventEmitter): AsyncScope | undefined {
  watchTlsContext(server);
  return contexts.get(server)?.runInAsyncScope(() => new AsyncScope('FLEETWS_SOCKET'));
}

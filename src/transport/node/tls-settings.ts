// The few ways in which an application can change a TLS session without reading or writing it. An
// I/O thread must not be inside the session then.

import { Assumption } from './assumption.js';
import type { TcpHandle, TcpSocket } from './tcp-socket.js';

const METHODS = ['enableKeylogCallback', 'enableTrace', 'renegotiate', 'setMaxSendFragment'];

type Listener = (handle: TcpHandle, logsKeys: boolean) => void;

/** Only a real connection can show otherwise. */
export const canWatchTlsSettings: Assumption = new Assumption(
  `that a TLS handle has the methods ${METHODS.join(', ')}`,
  () => true,
);

/** Held weakly, so that Node's prototype keeps no old copy of fleetws alive in a test runner. */
let listener: WeakRef<Listener> | undefined;

function wrap(prototype: Record<string, (...args: unknown[]) => unknown>, name: string): void {
  const original = prototype[name];
  prototype[name] = function (this: TcpHandle, ...args: unknown[]): unknown {
    listener?.deref()?.(this, name === 'enableKeylogCallback');
    return original.apply(this, args);
  };
}

/** Has `before` called ahead of each such change, on any TLS socket. False if it cannot. */
export function watchTlsSettings({ _handle: handle }: TcpSocket, before: Listener): boolean {
  if (!listener) {
    listener = new WeakRef(before);
    const prototype = Object.getPrototypeOf(handle);
    const isReplaceable = (name: string): boolean =>
      typeof prototype[name] === 'function' &&
      Object.getOwnPropertyDescriptor(prototype, name)?.writable === true;
    if (METHODS.every(isReplaceable)) for (const name of METHODS) wrap(prototype, name);
    else canWatchTlsSettings.refute();
  }
  return canWatchTlsSettings.holds;
}

import type { Duplex } from 'node:stream';
import { AsyncScope } from '../util/async-scope.js';
import { setTimeout } from '../util/real-timers.js';
import { NativeTransport } from './native-transport.js';
import { HOOKED_KEYS } from './stream-hooks.js';
import type { StreamTransport } from './stream-transport.js';

/** A connection that ends within one or two of these is spared the cost of shedding. */
const PERIOD = 50;

/** The listeners that Node and the transport put on a socket. */
const USUAL_LISTENERS = new Map<string | symbol, number>([
  ['close', 1],
  ['data', 1],
  ['end', 2],
  ['error', 1],
  ['newListener', 1],
]);

/** Sheds the `net.Socket` of connections that last, on a port that the server owns. */
export class Shedder {
  private readonly neutralScope = new AsyncScope('FLEETWS_SOCKET');
  private usualKeys: Set<string | symbol> | undefined;
  private young = new Set<NativeTransport>();
  private old = new Set<NativeTransport>();
  private scheduled = false;

  /** Learns what a socket looks like before the application has seen it. */
  observe(fresh: Duplex): void {
    this.usualKeys ??= new Set([...Reflect.ownKeys(fresh), 'timeout', '_peername', ...HOOKED_KEYS]);
  }

  add(transport: StreamTransport): void {
    if (!(transport instanceof NativeTransport)) return;
    this.young.add(transport);
    this.schedule();
  }

  /** Lets a closed connection be collected while that is still cheap. */
  remove(transport: StreamTransport): void {
    if (!this.young.delete(transport as NativeTransport))
      this.old.delete(transport as NativeTransport);
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    setTimeout(() => this.sweep(), PERIOD).unref();
  }

  private sweep(): void {
    this.scheduled = false;
    for (const transport of this.old) {
      if (transport.borrowed && this.isUntouched(transport.stream))
        transport.shed(this.neutralScope);
    }
    this.old = this.young;
    this.young = new Set();
    if (this.old.size > 0) this.schedule();
  }

  /** A property or listener of the application's would be lost with the socket. */
  private isUntouched(socket: Duplex): boolean {
    return (
      Reflect.ownKeys(socket).every((key) => this.usualKeys?.has(key)) &&
      socket
        .eventNames()
        .every((name) => socket.listenerCount(name) <= (USUAL_LISTENERS.get(name) ?? 0))
    );
  }
}

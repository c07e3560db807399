import type { EventEmitter } from 'node:events';
import type { ConnectionRegistry } from './connection-registry.js';

type Owner = { clients?: Set<EventEmitter> };

/** A server's `clients`. Keeping the set slows every handshake, so that begins when it is first read. */
export class ClientSet {
  /** What stands in for the set until then. */
  private getter: (() => unknown) | undefined;

  constructor(private readonly owner: Owner) {}

  /** Whether the owner has `clients`, read or not. */
  get exists(): boolean {
    return Boolean(this.current ?? this.getter);
  }

  define(registry: ConnectionRegistry): void {
    const set = (value: unknown): unknown => {
      Object.defineProperty(this.owner, 'clients', { value, writable: true });
      return value;
    };
    this.getter = () => set(new Set(registry.connections.toArray().map(({ events }) => events)));
    Object.defineProperty(this.owner, 'clients', {
      get: this.getter,
      set,
      enumerable: true,
      configurable: true,
    });
  }

  /** The set, once it has been read, or replaced by a subclass. */
  get current(): Set<EventEmitter> | undefined {
    const { getter, owner } = this;
    if (getter && Object.getOwnPropertyDescriptor(owner, 'clients')?.get === getter)
      return undefined;
    this.getter = undefined;
    return owner.clients;
  }
}

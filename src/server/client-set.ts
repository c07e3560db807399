import type { EventEmitter } from 'node:events';
import type { ConnectionRegistry } from './connection-registry.js';

type Owner = { clients?: Set<EventEmitter> };

/** A server's `clients`. Keeping the set slows every handshake, so that begins when it is first read. */
export class ClientSet {
  private set: Set<EventEmitter> | undefined;
  private getter: (() => unknown) | undefined;

  constructor(private readonly owner: Owner) {}

  /** Whether the owner has `clients`, read or not. */
  get exists(): boolean {
    return this.isOurs || Boolean(this.owner.clients);
  }

  /** The set, once it has been read, assigned, or replaced by a subclass. */
  get current(): Set<EventEmitter> | undefined {
    return this.isOurs ? this.set : this.owner.clients;
  }

  define(registry: ConnectionRegistry): void {
    this.getter = () => {
      this.set ??= new Set(registry.connections.toArray().map(({ events }) => events));
      return this.set;
    };
    const set = (value: Set<EventEmitter>): void => {
      this.set = value;
    };
    Object.defineProperty(this.owner, 'clients', {
      get: this.getter,
      set,
      enumerable: true,
      configurable: true,
    });
  }

  private get isOurs(): boolean {
    return (
      this.getter !== undefined &&
      Object.getOwnPropertyDescriptor(this.owner, 'clients')?.get === this.getter
    );
  }
}

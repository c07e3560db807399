import type { EventEmitter } from 'node:events';
import { subscriberOf } from './client-address.js';

export interface ConnectionLimits {
  total?: number | undefined;
  /** For one IPv4 address, or one IPv6 /64. */
  perAddress?: number | undefined;
}

/** A stream, a connection that has none yet, or the response to a plain request. */
type Counted = EventEmitter & { readonly destroyed: boolean };

/** Counts connections, from the start of their admission until they have closed. */
export class ConnectionCounter {
  private total = 0;
  private readonly perSubscriber = new Map<string, number>();
  /** What frees each place, by the stream or the WebSocket connection that holds it. */
  private readonly places = new WeakMap<object, () => void>();

  constructor(private readonly limits: ConnectionLimits) {}

  /** Counts `stream`, or returns the HTTP status with which to refuse it. */
  enter(stream: Counted, address: string | undefined): number | undefined {
    const { total = Number.POSITIVE_INFINITY, perAddress } = this.limits;
    const subscriber = perAddress !== undefined && address ? subscriberOf(address) : undefined;
    if (this.total >= total) return 503;
    if (subscriber && (this.perSubscriber.get(subscriber) ?? 0) >= (perAddress as number))
      return 429;
    if (stream.destroyed) return undefined;
    this.count(subscriber, 1);
    const free = this.count.bind(this, subscriber, -1);
    this.places.set(stream, free);
    stream.once('close', free);
    return undefined;
  }

  /** A WebSocket can outlast its stream, so it takes the place over until it `leave`s. */
  transfer(stream: Counted, connection: object): void {
    const free = this.places.get(stream);
    if (!free) return;
    stream.off('close', free);
    this.places.set(connection, free);
  }

  leave(connection: object): void {
    this.places.get(connection)?.();
  }

  private count(subscriber: string | undefined, change: 1 | -1): void {
    this.total += change;
    if (subscriber === undefined) return;
    const count = (this.perSubscriber.get(subscriber) ?? 0) + change;
    if (count > 0) this.perSubscriber.set(subscriber, count);
    else this.perSubscriber.delete(subscriber);
  }
}

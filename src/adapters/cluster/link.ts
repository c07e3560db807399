import { randomUUID } from 'node:crypto';
import type { Store } from '../../store/store.js';
import { nextTick } from '../../util/real-timers.js';
import { AdapterFault, adapterError } from '../faults.js';
import type { BrokerLink, BrokerLinkListener, Done } from '../link.js';
import {
  type Body,
  isStorePacket,
  readPacket,
  type SendPacket,
  type StoreReply,
  toPacket,
} from './packets.js';
import { RemoteStore } from './store.js';

/** This process's way to the relay. */
export interface RelayAccess {
  readonly send: SendPacket;
  /** The relay of a primary that still runs the first release neither confirms subscriptions nor keeps topics. */
  readonly confirms: boolean;
  /** That of the first release with topics cannot erase, and does not say when an overflow has ended. */
  readonly erases: boolean;
}

/** The open links of this process. */
const links = new Map<string, ClusterLink>();

export function receiveFromRelay(message: unknown): void {
  if (isStorePacket<StoreReply>(message))
    return void links.get(message.link)?.store?.receive(message);
  const packet = readPacket(message);
  if (packet instanceof Error) for (const link of links.values()) link.listener.onFault(packet);
  else if (packet) links.get(packet.link)?.receive(packet);
}

export function onRelayLost(): void {
  for (const link of links.values()) link.onDisconnect();
}

/** An adapter's way to the relay. It is never down for a while: once broken, it stays so. */
export class ClusterLink implements BrokerLink {
  canPublish = true;
  canSubscribe = true;
  readonly maxMessageBytes: number = Number.POSITIVE_INFINITY;
  store: RemoteStore | undefined;
  private readonly id = randomUUID();
  /** The changes of subscriptions that the relay has yet to confirm, by their numbers. */
  private readonly unconfirmed = new Map<number, Done>();
  private lastChange = 0;
  private isOverflowing = false;

  /** `limit` is how much the relay may hold for this link. */
  constructor(
    private readonly relay: RelayAccess,
    readonly listener: BrokerLinkListener,
    limit: number,
  ) {
    links.set(this.id, this);
    this.send({ op: 'open', limit, hearsOfEnd: true });
  }

  publish(channels: string[], envelope: Buffer, done: Done): void {
    try {
      this.send({ op: 'publish', channels, envelope: envelope.toString('base64') }, done);
    } catch {
      const text = 'A message is too large to be passed to other processes';
      this.listener.onFault(adapterError(AdapterFault.Dropped, text));
      nextTick(done);
    }
  }

  subscribe(channels: string[], done: Done): void {
    this.change('subscribe', channels, done);
  }

  unsubscribe(channels: string[], done: Done): void {
    this.change('unsubscribe', channels, done);
  }

  hears(): boolean {
    return this.relay.erases && !this.isOverflowing;
  }

  openStore(prefix: string): Store | undefined {
    const { confirms, send, erases } = this.relay;
    if (confirms) this.store = new RemoteStore(send, this.id, prefix, erases);
    return this.store;
  }

  close(): void {
    this.store?.failAll('the server has closed');
    this.canPublish = this.canSubscribe = false;
    links.delete(this.id);
    this.send({ op: 'close' });
  }

  receive(packet: Body): void {
    if (packet.op === 'deliver') {
      this.listener.onEnvelope(Buffer.from(packet.envelope, 'base64'));
    } else if (packet.op === 'overflow') {
      this.isOverflowing = !packet.hasEnded;
      if (packet.hasEnded) return void this.listener.onResubscribed();
      const text = 'Messages from other servers were dropped, because this process read too slowly';
      this.listener.onFault(adapterError(AdapterFault.Dropped, text));
    } else if ('confirm' in packet && packet.confirm) {
      this.settle(packet.confirm);
    }
  }

  onDisconnect(): void {
    this.canSubscribe = false;
    this.listener.onSubscriberDown();
    this.store?.failAll('this worker has been disconnected');
    this.report('this worker has been disconnected');
  }

  /** Having written a change is not enough: the relay may read another worker's message first. */
  private change(op: 'subscribe' | 'unsubscribe', channels: string[], done: Done): void {
    const confirm = ++this.lastChange;
    this.unconfirmed.set(confirm, done);
    this.send({ op, channels, confirm }, (error) => {
      if (error || !this.relay.confirms) this.settle(confirm);
    });
  }

  private settle(change: number): void {
    this.unconfirmed.get(change)?.();
    this.unconfirmed.delete(change);
  }

  private send(body: Body, done?: (error?: Error | null) => void): void {
    this.relay.send(toPacket(this.id, body), (error) => {
      // A worker that is being disconnected loses nothing by failing to say goodbye.
      if (error && body.op !== 'unsubscribe' && body.op !== 'close') this.report(error.message);
      done?.(error);
    });
  }

  private report(reason: string): void {
    const text = `The cluster's primary is unavailable: ${reason}`;
    this.listener.onFault(adapterError(AdapterFault.Unavailable, text));
  }
}

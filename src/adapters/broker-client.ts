import { randomBytes } from 'node:crypto';
import type { Adapter, AdapterHost, AdapterMessage } from '../server/adapter.js';
import { type Broker, kBroker } from '../server/internals.js';
import { isEvent } from '../store/format.js';
import type { StoreClient } from '../store/store.js';
import { nextTick } from '../util/real-timers.js';
import {
  type Announcement,
  decodeEnvelope,
  encodeAnnouncement,
  encodeEnvelope,
  HEADER_SIZE,
  ORIGIN_SIZE,
} from './envelope.js';
import { AdapterFault, adapterError } from './faults.js';
import type { BrokerLink, BrokerLinkListener } from './link.js';
import { type AdapterSettings, channelPrefix } from './options.js';
import { SendQueue } from './send-queue.js';
import { Slabs } from './slabs.js';
import { BrokerStoreClient } from './store-client.js';
import { Subscriptions } from './subscriptions.js';

/** A message is copied to the channels of its rooms up to this total. Then all servers get one. */
const MAX_COPIED_BYTES = 64 * 1024;
/** A publisher is remembered until at least this many others have been heard after it. */
const REMEMBERED_ORIGINS = 4096;
/** The same for a publisher in one lane, of which each may use thousands. */
const REMEMBERED_LANES = 65_536;
/** Keys whose messages have yet to arrive. They add up only when those are lost. */
const MAX_ANNOUNCED = 4096;
const FLUSH_TIMEOUT = 2000;
/** A lasting fault is reported again after this many milliseconds. */
const REPORT_INTERVAL = 1000;

type Connect = (listener: BrokerLinkListener) => BrokerLink;

function resolvesWithin(timeout: number, promise: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const deadline = setTimeout(resolve, timeout, false);
    promise.then(() => {
      clearTimeout(deadline);
      resolve(true);
    });
  });
}

/** What all adapters do, over the link that sets them apart. It lives from `open` to `close`. */
class BrokerClient implements BrokerLinkListener {
  private readonly origin = randomBytes(ORIGIN_SIZE).toString('hex');
  private sequence = 0;
  private readonly slabs = new Slabs();
  /** Each publisher's latest sequence. When `latest` is full, it takes the place of `earlier`. */
  private latest = new Map<string, number>();
  private earlier = new Map<string, number>();
  /** The last announcement of each source, until its message comes. The oldest is first. */
  private readonly announced = new Map<string, Announcement>();
  private readonly prefix: string;
  private readonly everyone: string;
  private readonly link: BrokerLink;
  private readonly queue: SendQueue;
  private readonly subscriptions: Subscriptions;
  private readonly overflow: Error;
  private readonly reported = new Set<string>();
  private store: BrokerStoreClient | undefined;
  private isClosed = false;
  private onFlushed: (() => void) | undefined;

  constructor(
    private readonly host: AdapterHost,
    private readonly settings: AdapterSettings,
    connect: Connect,
  ) {
    this.prefix = channelPrefix(settings);
    this.everyone = `${this.prefix}all`;
    this.overflow = adapterError(
      AdapterFault.Dropped,
      'Messages are not reaching other servers, because "maxQueuedBytes" are waiting already',
    );
    this.link = connect(this);
    this.queue = new SendQueue(
      settings.maxQueuedBytes,
      () => this.link.canPublish,
      () => this.onFlushed?.(),
      this.link.hasLanes ? Number.POSITIVE_INFINITY : undefined,
    );
    this.subscriptions = new Subscriptions(this.link);
    this.subscriptions.add(this.everyone);
  }

  get isConnected(): boolean {
    const { canPublish, isDegraded } = this.link;
    return canPublish && !isDegraded && this.subscriptions.holds(this.everyone);
  }

  publish(message: AdapterMessage): void {
    if (this.queue.isFull) {
      this.onFault(this.overflow);
      return;
    }
    const { origin, slabs } = this;
    const { rooms, latest: key } = message;
    const announcement =
      key === undefined
        ? undefined
        : encodeAnnouncement({ origin, sequence: ++this.sequence, key }, slabs);
    const envelope = encodeEnvelope({ origin, sequence: ++this.sequence, message }, slabs);
    const size = envelope.length + (announcement?.length ?? 0);
    const { maxMessageBytes } = this.link;
    if (size - HEADER_SIZE > maxMessageBytes) {
      const text = `A message was not passed to other servers, because it exceeds "maxMessageBytes" (${maxMessageBytes})`;
      this.onFault(adapterError(AdapterFault.Dropped, text));
      return;
    }
    // Copies in separate lanes could not be told from messages that were overtaken.
    const maxCopied = this.link.hasLanes ? 0 : MAX_COPIED_BYTES;
    const byRoom = rooms && (rooms.length === 1 || rooms.length * size <= maxCopied);
    const channels = byRoom ? rooms.map((room) => this.channelOf(room)) : [this.everyone];
    // The channels' names wait too, at up to two bytes a character.
    const names = byRoom ? 2 * (envelope.length - HEADER_SIZE - message.data.length) : 0;
    // By the same channels, it reaches the same servers, and in the same lane.
    if (announcement) this.enqueue(channels, announcement, names);
    this.enqueue(channels, envelope, names);
  }

  subscribe(room: string): void {
    this.subscriptions.add(this.channelOf(room));
  }

  unsubscribe(room: string): void {
    this.subscriptions.remove(this.channelOf(room));
  }

  whenSubscribed(room: string): Promise<void> | undefined {
    return this.subscriptions.whenAnswered(this.channelOf(room));
  }

  openStore(): StoreClient | undefined {
    if (this.store) return this.store;
    const store = this.link.openStore(this.prefix);
    if (!store) return undefined;
    const onFault = (error: Error): void => this.onFault(error);
    this.store = new BrokerStoreClient(
      store,
      this.link,
      this.subscriptions,
      this.settings,
      onFault,
    );
    if (this.isClosed) this.store.close();
    return this.store;
  }

  async close(): Promise<void> {
    this.isClosed = true;
    const sent = this.queue.isEmpty ? this.link.verify?.() : this.flush();
    const stored = this.store?.close();
    if (sent || stored) {
      if (!(await resolvesWithin(FLUSH_TIMEOUT, Promise.all([sent, stored])))) {
        const text = 'The server closed before its last messages could reach other servers';
        this.onFault(adapterError(AdapterFault.Dropped, text));
      }
      // Faults are reported on a tick of their own.
      await new Promise(nextTick);
    }
    this.queue.clear();
    this.link.close();
    this.subscriptions.suspend();
  }

  onEnvelope(bytes: Buffer, lane?: number): void {
    if (this.store && isEvent(bytes)) return void this.store.receive(bytes);
    const envelope = decodeEnvelope(bytes);
    if (envelope instanceof Error) return void this.onFault(envelope);
    const { origin, sequence } = envelope;
    const source = lane === undefined ? origin : origin + lane;
    if (origin === this.origin || !this.isNew(source, sequence)) return;
    if ('key' in envelope) this.remember(source, envelope);
    else if (envelope.isKeyed) this.deliverKeyed(source, sequence, envelope.message);
    else this.host.deliver(envelope.message);
  }

  onPublisherReady(): void {
    this.queue.pump();
  }

  onSubscriberReady(): void {
    this.subscriptions.restore();
    this.store?.onSubscriberReady();
  }

  onSubscriberDown(): void {
    this.subscriptions.suspend();
  }

  onResubscribed(channel?: string): void {
    if (channel === undefined) this.store?.onSubscriberReady();
    else this.store?.onResubscribed(channel);
  }

  /** Listeners run on a tick of their own, so they may publish, throw or close the server. */
  onFault(error: Error): void {
    const { reported } = this;
    if (reported.has(error.message)) return;
    if (reported.size === 0) setTimeout(() => reported.clear(), REPORT_INTERVAL).unref();
    reported.add(error.message);
    nextTick(() => this.host.report(error));
  }

  private enqueue(channels: string[], envelope: Buffer, namesSize: number): void {
    this.queue.push(envelope.length * channels.length + namesSize, (done) =>
      this.link.publish(channels, envelope, done),
    );
  }

  private remember(source: string, announcement: Announcement): void {
    const { announced } = this;
    announced.delete(source);
    if (announced.size === MAX_ANNOUNCED) announced.delete(announced.keys().next().value as string);
    announced.set(source, announcement);
  }

  /**
   * A message is lost with its announcement. Without its key it would overtake the one that it is
   * to replace, and leave a slow peer with the older of the two.
   */
  private deliverKeyed(source: string, sequence: number, message: AdapterMessage): void {
    const announcement = this.announced.get(source);
    this.announced.delete(source);
    if (announcement?.sequence !== sequence - 1) return;
    this.host.deliver({ ...message, latest: announcement.key });
  }

  /** JSON's escapes keep apart names that UTF-8 would merge: those with lone surrogates. */
  private channelOf(room: string): string {
    return `${this.prefix}room:${JSON.stringify(room).slice(1, -1)}`;
  }

  /**
   * The first copy of a message serves all of its rooms, whichever channel it came by. A message
   * that was overtaken, on a connection that its publisher has given up, serves none. Lanes
   * overtake each other all the time, so a `source` is a publisher in one lane.
   */
  private isNew(source: string, sequence: number): boolean {
    if (sequence <= (this.latest.get(source) ?? this.earlier.get(source) ?? 0)) return false;
    this.latest.set(source, sequence);
    if (this.latest.size === (this.link.hasLanes ? REMEMBERED_LANES : REMEMBERED_ORIGINS)) {
      this.earlier = this.latest;
      this.latest = new Map();
    }
    return true;
  }

  private async flush(): Promise<void> {
    await new Promise<void>((resolve) => {
      this.onFlushed = resolve;
    });
    await this.link.verify?.();
  }
}

/** The adapter shows nothing of its link, whose settings may hold a password, when it is logged. */
export function createAdapter(
  settings: AdapterSettings,
  connect: Connect,
): Adapter & { [kBroker]: Broker } {
  let client: BrokerClient | undefined;
  return {
    open(host) {
      if (client) throw adapterError(AdapterFault.Setup, 'Each server needs its own adapter');
      client = new BrokerClient(host, settings, connect);
    },
    publish: (message) => client?.publish(message),
    subscribe: (room) => client?.subscribe(room),
    unsubscribe: (room) => client?.unsubscribe(room),
    close: () => client?.close(),
    [kBroker]: {
      isConnected: () => client?.isConnected === true,
      whenSubscribed: (room) => client?.whenSubscribed(room),
      keepSubscribed(room) {
        client?.subscribe(room);
        return () => client?.unsubscribe(room);
      },
      openStore: () => client?.openStore(),
    },
  };
}

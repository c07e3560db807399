import type { EventEmitter } from 'node:events';
import { engine } from '../engine/index.js';
import type { Connection } from '../socket/connection.js';
import { HeartbeatMonitor } from '../socket/heartbeat.js';
import { type ConnectionHost, Counters } from '../socket/host.js';
import type { RateLimit } from '../socket/inbound/rate-limiter.js';
import { ReadDelay } from '../socket/inbound/read-delay.js';
import { ReceiveBudget } from '../socket/inbound/receive-budget.js';
import type { SlowConsumerAction } from '../socket/options.js';
import { sendSharedLatest } from '../socket/outbound/latest-queue.js';
import { SendBudget } from '../socket/outbound/send-budget.js';
import { SharedMessage } from '../socket/outbound/shared-message.js';
import { sendShared } from '../socket/outbound/write.js';
import { type IoPath, ioPath, schedulerFor } from '../transport/index.js';
import type { Scheduler } from '../transport/scheduler.js';
import { guarded } from '../util/errors.js';
import { LinkedList } from '../util/linked-list.js';
import { performance } from '../util/real-timers.js';
import { isReservedRoom, Rooms } from '../util/rooms.js';
import type { AdapterMessage } from './adapter.js';
import { CLOSES, ROUND_TRIPS, SLOW_CONSUMERS } from './diagnostics.js';
import { MemoryTrimmer } from './memory-trimmer.js';
import type { ServerOptions } from './options.js';

export interface ServerStats {
  /** Open now, and accepted since the start. */
  connections: number;
  totalConnections: number;
  /** Of the connections that are open now, those whose I/O the addon does. */
  nativeConnections: number;
  rooms: number;
  messagesReceived: number;
  /** A broadcast counts once for each socket that it goes to. */
  messagesSent: number;
  /** Frames with their headers, after compression and before TLS. */
  bytesReceived: number;
  bytesSent: number;
  /** Messages that were not sent because `maxBufferedAmount` was reached. */
  messagesDropped: number;
  /** Messages with the option `latest` that a newer one has replaced, for each socket. */
  messagesReplaced: number;
  heartbeatTimeouts: number;
  engine: 'native' | 'fallback';
  /** How TCP connections are served. `diagnose()` tells more. */
  transport: IoPath;
  /** The I/O threads that have been started. Servers with the same settings share them. */
  ioThreads: number;
}

/** A server's `maxReceiveMemory` and `maxSendMemory`, which a gateway's other clients share. */
export type Budgets = Partial<Pick<ConnectionRegistry, 'budget' | 'sendBudget'>>;

/** All of one server's open connections, and what they share. */
export class ConnectionRegistry implements ConnectionHost {
  readonly connections: LinkedList<Connection> = new LinkedList();
  readonly rooms: Rooms<Connection>;
  readonly counters = new Counters();
  readonly scheduler: Scheduler;
  readonly heartbeat: HeartbeatMonitor | undefined;
  readonly budget: ReceiveBudget | undefined;
  readonly sendBudget: SendBudget;
  readonly rateLimit: RateLimit | undefined;
  readonly readDelay: ReadDelay;
  private readonly judgesRates: boolean;
  private readonly trimmer = new MemoryTrimmer();
  totalConnections = 0;

  constructor(
    private readonly events: EventEmitter,
    private readonly options: ServerOptions,
    private readonly onRemoved: (connection: Connection) => void,
  ) {
    const { heartbeat = true, maxReceiveMemory } = options;
    this.scheduler = schedulerFor(options.batchWindow, options.ioThreads ?? 'auto');
    this.rooms = new Rooms({
      subscribe: (room) => {
        options.adapter?.subscribe(room);
        if (!isReservedRoom(room)) guarded(() => events.emit('roomOpen', room));
      },
      unsubscribe: (room) => {
        options.adapter?.unsubscribe(room);
        if (!isReservedRoom(room)) guarded(() => events.emit('roomClose', room));
      },
    });
    this.readDelay = new ReadDelay(this.scheduler);
    this.heartbeat = heartbeat ? new HeartbeatMonitor(heartbeat, this.scheduler) : undefined;
    this.budget = maxReceiveMemory ? new ReceiveBudget(maxReceiveMemory) : undefined;
    this.sendBudget = new SendBudget(options.maxSendMemory ?? 0);
    this.rateLimit = options.rateLimit;
    this.judgesRates = Boolean(this.rateLimit) && this.rateLimit?.action !== 'throttle';
  }

  add(connection: Connection): void {
    this.connections.add(connection);
    this.totalConnections++;
    if (this.judgesRates) this.readDelay.start();
  }

  /** Sends `message` to the local sockets that it is for. */
  deliver(message: AdapterMessage, except?: Connection | ReadonlySet<Connection>): void {
    const { rooms, data, isBinary, compress, latest } = message;
    const shared = new SharedMessage(data, isBinary, compress, this.options.fragmentSize);
    const excluded = except instanceof Set ? except : undefined;
    const now = latest === undefined ? 0 : performance.now();
    const send = (connection: Connection): void => {
      if (connection === except || excluded?.has(connection)) return;
      if (latest === undefined) sendShared(connection, shared);
      else sendSharedLatest(connection, latest, shared, now);
    };
    if (rooms) for (const member of this.rooms.membersOfAny(rooms)) send(member);
    else for (let each = this.connections.first; each; each = each.next) send(each);
  }

  stats(): ServerStats {
    const native = this.connections.toArray().filter(({ driver }) => driver.isNative);
    return {
      connections: this.connections.size,
      totalConnections: this.totalConnections,
      nativeConnections: native.length,
      rooms: this.rooms.count,
      ...this.counters,
      engine: engine.name,
      transport: ioPath(),
      ioThreads: this.scheduler.threadCount,
    };
  }

  onRoundTrip(milliseconds: number): void {
    if (ROUND_TRIPS.hasSubscribers) ROUND_TRIPS.publish({ server: this.events, milliseconds });
  }

  onSlowConsumer(connection: Connection, action: SlowConsumerAction): void {
    if (SLOW_CONSUMERS.hasSubscribers) SLOW_CONSUMERS.publish({ server: this.events, action });
    guarded(() => this.events.emit('slowConsumer', connection.events, action));
  }

  onClosed(connection: Connection): void {
    this.trimmer.beforeClose(this.connections.size);
    this.connections.delete(connection);
    if (this.judgesRates) this.readDelay.stop();
    this.rooms.leaveAll(connection);
    this.onRemoved(connection);
    if (!CLOSES.hasSubscribers) return;
    CLOSES.publish({ server: this.events, socket: connection.events, code: connection.closeCode });
  }
}

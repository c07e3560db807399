import type { Channel } from 'node:diagnostics_channel';
import type { AnyServer } from '../rpc/server/link-source.js';
import type { ConnectionRegistry } from '../server/connection-registry.js';
import {
  ADAPTER_ERRORS,
  CLOSES,
  REFUSALS,
  ROUND_TRIPS,
  SLOW_CONSUMERS,
} from '../server/diagnostics.js';
import { internalsOf, requireInternals } from '../server/internals.js';
import { type MetricFactory, sum } from './factory.js';

const ROUND_TRIP_BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10];

/** A peer chooses its close code, so those of applications share a label. */
function labelOf(code: number): string {
  return code < 3000 ? `${code}` : `${Math.floor(code / 1000)}xxx`;
}

/** @internal The sums over all servers that are added. */
export class ServerMetrics {
  private readonly servers = new Set<AnyServer>();
  /** Those that have an adapter and have not closed. */
  private readonly linked = new Set<AnyServer>();
  private hasAdapterMetrics = false;

  constructor(private readonly make: MetricFactory) {
    const of = (read: (registry: ConnectionRegistry) => number) => (): number =>
      sum(this.servers, (server) => read(requireInternals(server, 'Metrics').registry));
    make.gauge(
      'connections',
      'Open WebSockets.',
      of(({ connections }) => connections.size),
    );
    make.gauge(
      'rooms',
      'Rooms with members.',
      of(({ rooms }) => rooms.count),
    );
    make.gauge(
      'queued_bytes',
      'Memory held by output that waits for peers.',
      of(({ sendBudget }) => sendBudget.total),
    );
    make.gauge('io_threads', 'I/O threads that have been started.', () => this.countThreads());
    make.total(
      'upgrades_total',
      'WebSockets accepted.',
      of((registry) => registry.totalConnections),
    );
    for (const [name, field, help] of [
      ['received_messages', 'messagesReceived', 'Messages received.'],
      ['sent_messages', 'messagesSent', 'Messages sent, counted for each recipient.'],
      ['dropped_messages', 'messagesDropped', 'Messages not sent to a slow consumer.'],
      ['replaced_messages', 'messagesReplaced', 'Messages replaced by a newer one with their key.'],
      ['received_bytes', 'bytesReceived', 'Bytes of the frames received.'],
      ['sent_bytes', 'bytesSent', 'Bytes of the frames sent.'],
      ['heartbeat_timeouts', 'heartbeatTimeouts', 'Peers dropped for silence.'],
    ] as const) {
      make.total(
        `${name}_total`,
        help,
        of(({ counters }) => counters[field]),
      );
    }

    const refusals = make.counter('refusals_total', 'Upgrade requests refused.', ['reason']);
    const closes = make.counter('closes_total', "WebSockets closed, by the peer's code.", ['code']);
    const slow = make.counter('slow_consumers_total', 'Times that a peer read too slowly.', [
      'action',
    ]);
    const trips = make.histogram(
      'round_trip_seconds',
      'Time from a ping to its pong.',
      [],
      ROUND_TRIP_BUCKETS,
    );
    this.listen<{ reason: string }>(REFUSALS, ({ reason }) => refusals.inc({ reason }));
    this.listen<{ code: number }>(CLOSES, ({ code }) => closes.inc({ code: labelOf(code) }));
    this.listen<{ action: string }>(SLOW_CONSUMERS, ({ action }) => slow.inc({ action }));
    this.listen<{ milliseconds: number }>(ROUND_TRIPS, ({ milliseconds }) =>
      trips.observe({}, milliseconds / 1000),
    );
  }

  add(server: AnyServer): void {
    if (this.servers.has(server)) return;
    this.servers.add(server);
    if (!server.options.adapter) return;
    this.linked.add(server);
    server.once('close', () => this.linked.delete(server));
    if (this.hasAdapterMetrics) return;
    this.hasAdapterMetrics = true;
    const isDown = (server: AnyServer): boolean =>
      internalsOf(server)?.broker?.isConnected() === false;
    // A server that has been replaced does not count against the one that runs.
    const isUp = (): number =>
      Number(![...(this.linked.size > 0 ? this.linked : this.servers)].some(isDown));
    this.make.gauge('adapter_up', 'Whether all adapters are connected.', isUp, 'min');
    const errors = this.make.counter('adapter_errors_total', 'Faults that adapters reported.', [
      'code',
    ]);
    this.listen<{ error: NodeJS.ErrnoException }>(ADAPTER_ERRORS, ({ error }) => {
      errors.inc({ code: /^FLEETWS_ERR_ADAPTER_\w+$/.exec(`${error?.code}`)?.[0] ?? 'other' });
    });
  }

  /** Servers can share them. */
  private countThreads(): number {
    const schedulers = Array.from(
      this.servers,
      (server) => requireInternals(server, 'Metrics').registry.scheduler,
    );
    return sum(new Set(schedulers), ({ threadCount }) => threadCount);
  }

  private listen<Message>(channel: Channel, listener: (message: Message) => void): void {
    channel.subscribe((message) => {
      if (this.servers.has((message as { server: AnyServer }).server)) listener(message as Message);
    });
  }
}

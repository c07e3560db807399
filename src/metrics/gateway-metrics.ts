import type { Gateway } from '../gateway/gateway.js';
import type { Source } from '../gateway/source.js';
import type { Counter, MetricFactory } from './factory.js';

/** @internal What gateways have beside their WebSockets. */
export class GatewayMetrics {
  private readonly gateways = new WeakSet<Gateway>();
  private readonly raw = new Set<Source>();
  private readonly errors: Counter;

  constructor(make: MetricFactory) {
    make.gauge(
      'gateway_raw_connections',
      'Open connections of raw TCP or TLS.',
      () => this.raw.size,
    );
    this.errors = make.counter('gateway_client_errors_total', 'Faults of single clients.', [
      'protocol',
    ]);
  }

  add(gateway: Gateway): void {
    if (this.gateways.has(gateway)) return;
    this.gateways.add(gateway);
    gateway.on('connect', (_reply, source) => source.protocol === 'raw' && this.raw.add(source));
    gateway.on('disconnect', (_reply, source) => this.raw.delete(source));
    gateway.on('clientError', (_error, { protocol }) => this.errors.inc({ protocol }));
  }
}

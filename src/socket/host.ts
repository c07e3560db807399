import { schedulerFor } from '../transport/index.js';
import type { Scheduler } from '../transport/scheduler.js';
import type { HeartbeatMonitor } from './heartbeat.js';
import type { RateLimit } from './inbound/rate-limiter.js';
import type { ReceiveBudget } from './inbound/receive-budget.js';
import type { SlowConsumerAction } from './options.js';

export class Counters {
  messagesReceived = 0;
  messagesSent = 0;
  messagesDropped = 0;
  heartbeatTimeouts = 0;
}

/** What connections share with others of their kind: for those of a server, the server's part. */
export interface ConnectionHost<Connection> {
  readonly counters: Counters;
  readonly scheduler: Scheduler;
  readonly heartbeat: HeartbeatMonitor | undefined;
  readonly budget: ReceiveBudget | undefined;
  readonly rateLimit: RateLimit | undefined;
  /** These two must not throw. */
  onSlowConsumer(connection: Connection, action: SlowConsumerAction): void;
  onClosed(connection: Connection): void;
}

export const STANDALONE: ConnectionHost<unknown> = {
  counters: new Counters(),
  scheduler: schedulerFor(),
  heartbeat: undefined,
  budget: undefined,
  rateLimit: undefined,
  onSlowConsumer() {},
  onClosed() {},
};

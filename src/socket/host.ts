import { schedulerFor } from '../transport/index.js';
import type { TransportHost } from '../transport/transport.js';
import type { Connection } from './connection.js';
import { HeartbeatMonitor } from './heartbeat.js';
import type { RateLimit } from './inbound/rate-limiter.js';
import { ReadDelay } from './inbound/read-delay.js';
import type { ReceiveBudget } from './inbound/receive-budget.js';
import type { SlowConsumerAction, SocketOptions } from './options.js';
import type { SendBudget } from './outbound/send-budget.js';

export class Counters {
  messagesReceived = 0;
  messagesSent = 0;
  bytesReceived = 0;
  bytesSent = 0;
  messagesDropped = 0;
  messagesReplaced = 0;
  heartbeatTimeouts = 0;
}

/** What connections share with others of their kind: for those of a server, the server's part. */
export interface ConnectionHost extends TransportHost {
  readonly counters: Counters;
  readonly heartbeat: HeartbeatMonitor | undefined;
  readonly budget: ReceiveBudget | undefined;
  readonly sendBudget: SendBudget | undefined;
  readonly rateLimit: RateLimit | undefined;
  readonly readDelay: ReadDelay;
  /** These must not throw. */
  onSlowConsumer(connection: Connection, action: SlowConsumerAction): void;
  onRoundTrip(milliseconds: number): void;
  onClosed(connection: Connection): void;
}

export const STANDALONE: ConnectionHost = {
  counters: new Counters(),
  scheduler: schedulerFor(),
  heartbeat: undefined,
  budget: undefined,
  sendBudget: undefined,
  rateLimit: undefined,
  readDelay: new ReadDelay(schedulerFor()),
  onSlowConsumer() {},
  onRoundTrip() {},
  onClosed() {},
};

/** The host of a connection that belongs to no server. */
export function hostWith(heartbeat: SocketOptions['heartbeat']): ConnectionHost {
  return heartbeat
    ? { ...STANDALONE, heartbeat: new HeartbeatMonitor(heartbeat, STANDALONE.scheduler) }
    : STANDALONE;
}

import type { ConnectionOptions } from 'node:tls';
import type { Redis, RedisOptions } from 'ioredis';
import { clearInterval, setInterval } from '../../util/real-timers.js';
import { AdapterFault, adapterError } from '../faults.js';
import { RoleQuery } from './role.js';

export interface RedisTarget {
  readonly Client: typeof Redis;
  readonly url: URL;
  readonly tls: ConnectionOptions | undefined;
  readonly timeout: number;
}

export interface ConnectionListener {
  onReady(client: Redis): void;
  /** An attempt or a connection has ended, and another is going to be made. */
  onDown?(): void;
  onFault?(error: Error): void;
}

const FIRST_RETRY_DELAY = 50;
const MAX_RETRY_DELAY = 1000;

/** Silence is counted in ticks, so that a stalled event loop is not taken for a stalled Redis. */
export const TICKS_PER_TIMEOUT = 4;

/**
 * The client is used for one connection, without queues or retries of its own: a command that it
 * sent again after a break could be delivered twice.
 */
const CLIENT_OPTIONS = {
  retryStrategy: null,
  enableOfflineQueue: false,
  enableReadyCheck: false,
  disableClientInfo: true,
  disconnectTimeout: 0,
  connectTimeout: 0,
  protocol: 2,
  // Some releases of ioredis 5 look up only IPv4 addresses by default.
  family: 0,
} satisfies RedisOptions;

/** The answers to PING, beside PONG, of a Redis that publishes and subscribes. */
const HARMLESS_REFUSAL = /^(NOPERM|LOADING|MASTERDOWN|ERR unknown command)/;

/** A connection to Redis that is made anew whenever it breaks or falls silent. */
export class RedisConnection {
  /** What Redis last said about itself on the present connection. */
  isReplica = false;
  private client: Redis | undefined;
  private role: RoleQuery | undefined;
  private hasAnswered = false;
  private retryDelay = FIRST_RETRY_DELAY;
  private retry: NodeJS.Timeout | undefined;
  private readonly watchdog: NodeJS.Timeout;
  private bytesRead = 0;
  private silentTicks = 0;

  constructor(
    private readonly target: RedisTarget,
    private readonly listener: ConnectionListener,
  ) {
    this.watchdog = setInterval(() => this.watch(), target.timeout / TICKS_PER_TIMEOUT).unref();
    this.connect();
  }

  /** The client's own status lags behind a broken socket, on which it fails every command. */
  get isReady(): boolean {
    return this.hasAnswered && this.client?.stream.writable === true;
  }

  get readyClient(): Redis | undefined {
    return this.isReady ? this.client : undefined;
  }

  /** Only while `isReady`. */
  run(command: (client: Redis) => Promise<unknown>, done: (refused: boolean) => void): void {
    const client = this.client as Redis;
    command(client).then(
      () => done(false),
      (error: Error) => {
        // A broken connection is reported once, as such.
        const refused = client === this.client && this.isReady;
        if (refused) this.report('Redis refused a command', error);
        done(refused);
      },
    );
  }

  /** Brings `isReplica` up to date. A connection that has subscriptions cannot ask. */
  async checkRole(): Promise<void> {
    const { role } = this;
    const isReplica = await role?.isReplica();
    if (role === this.role) this.isReplica = isReplica ?? this.isReplica;
  }

  /** Gives up the present connection for a new one, and reports that. */
  redial(reason: string): void {
    if (this.client) this.fail(this.client, new Error(reason), 'Dialling Redis again');
  }

  close(): void {
    clearInterval(this.watchdog);
    clearTimeout(this.retry);
    this.release();
  }

  private connect(): void {
    const { Client, url, tls } = this.target;
    const client = new Client(url.href, tls ? { ...CLIENT_OPTIONS, tls } : CLIENT_OPTIONS);
    this.client = client;
    this.bytesRead = this.silentTicks = 0;
    client.on('error', (error) => this.fail(client, error));
    client.on('close', () => this.fail(client, new Error('the connection was closed')));
    client.on('ready', () => this.awaitFirstAnswer(client));
  }

  /** A proxy with nothing behind it accepts connections too, and would swallow what is queued. */
  private awaitFirstAnswer(client: Redis): void {
    if (client !== this.client) return;
    this.role = new RoleQuery(client);
    const pinged = client.ping().catch((error: Error) => {
      if (!HARMLESS_REFUSAL.test(error.message)) this.fail(client, error);
    });
    Promise.all([pinged, this.checkRole()]).then(() => {
      if (client !== this.client) return;
      this.hasAnswered = true;
      this.listener.onReady(client);
    });
  }

  private release(): void {
    const { client } = this;
    this.client = this.role = undefined;
    this.hasAnswered = this.isReplica = false;
    // On a socket that is gone, this would only leave a timer behind.
    if (!client?.stream?.destroyed) client?.disconnect();
  }

  private fail(client: Redis, error: Error, summary = 'Redis is unavailable'): void {
    if (client !== this.client) return;
    this.release();
    this.report(summary, error);
    this.retry = setTimeout(() => this.connect(), this.retryDelay * (1 - Math.random() / 2));
    this.retryDelay = Math.min(this.retryDelay * 2, MAX_RETRY_DELAY);
    this.listener.onDown?.();
  }

  private watch(): void {
    const { client } = this;
    if (!client) return;
    const bytesRead = client.stream?.bytesRead ?? 0;
    if (bytesRead !== this.bytesRead) {
      this.bytesRead = bytesRead;
      this.silentTicks = 0;
      this.retryDelay = FIRST_RETRY_DELAY;
    } else if (++this.silentTicks > TICKS_PER_TIMEOUT) {
      this.fail(client, new Error(`no answer within ${this.target.timeout} ms`));
    } else if (this.isReady) {
      // A refusal is an answer too.
      client.ping().catch(() => {});
    }
  }

  /** The client's own errors carry the arguments of commands, and Redis may quote them as well. */
  private report(summary: string, cause: NodeJS.ErrnoException): void {
    const detail = (cause.message || `${cause.code}`).split(', with args')[0];
    const text = `${summary} at ${this.target.url.host}: ${detail}`;
    this.listener.onFault?.(adapterError(AdapterFault.Unavailable, text));
  }
}

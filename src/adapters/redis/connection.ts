import type { Redis } from 'ioredis';
import { clearInterval, performance, setInterval } from '../../util/real-timers.js';
import { AdapterFault, adapterError } from '../faults.js';
import type { Answered } from '../link.js';
import { type OnReply, RespClient, type RespClientListener } from './resp/client.js';
import { ReplyError } from './resp/reader.js';
import { RoleQuery } from './role.js';
import type { RedisTarget } from './target.js';

export interface ConnectionListener extends Omit<RespClientListener, 'onGarbage'> {
  onReady(): void;
  /** An attempt or a connection has ended, and another is going to be made. */
  onDown?(): void;
  onFault?(error: Error): void;
}

const FIRST_RETRY_DELAY = 50;
const MAX_RETRY_DELAY = 1000;

/** Silence is counted in ticks, so that a stalled event loop is not taken for a stalled Redis. */
export const TICKS_PER_TIMEOUT = 4;

/** `isResponsive` pings at most this often, and waits this long for the answer. */
const PROBE_INTERVAL = 900;
const PROBE_PATIENCE = 1500;

/** The answers to PING, beside PONG, of a Redis that publishes and subscribes. */
const HARMLESS_REFUSAL = /^(NOPERM|LOADING|MASTERDOWN|MISCONF|ERR unknown command)/;

/** A connection to Redis that is made anew whenever it breaks or falls silent. */
export class RedisConnection {
  /** What Redis last said about itself on the present connection. */
  isReplica = false;
  private client: Redis | undefined;
  private session: RespClient | undefined;
  private role: RoleQuery | undefined;
  private hasAnswered = false;
  private retryDelay = FIRST_RETRY_DELAY;
  private retry: NodeJS.Timeout | undefined;
  private readonly watchdog: NodeJS.Timeout;
  private bytesRead = 0;
  private silentTicks = 0;
  private probedAt = Number.NEGATIVE_INFINITY;
  private isProbing = false;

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

  get readySession(): RespClient | undefined {
    return this.isReady ? this.session : undefined;
  }

  /**
   * Whether Redis answers in time, and so has delivered all that it had before. Only those who keep
   * asking find out, since each question is answered from the ping of an earlier one.
   */
  isResponsive(): boolean {
    const [session, now] = [this.readySession, performance.now()];
    if (!session) return false;
    if (this.isProbing) return now - this.probedAt < PROBE_PATIENCE;
    if (now - this.probedAt < PROBE_INTERVAL) return true;
    [this.isProbing, this.probedAt] = [true, now];
    session.send(['ping'], () => {
      this.isProbing = false;
    });
    return true;
  }

  /** Reports a refusal and calls `done`. A broken connection is reported once, as such. */
  checked(done?: Answered): OnReply {
    return (reply) => {
      const refused = reply instanceof ReplyError;
      if (refused) this.reportRefusal(reply);
      done?.(refused);
    };
  }

  reportRefusal(error: ReplyError): void {
    this.report('Redis refused a command', error);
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
    const client = this.target.dial();
    this.client = client;
    this.bytesRead = this.silentTicks = 0;
    client.on('error', (error) => this.fail(client, error));
    client.on('close', () => this.fail(client, new Error('the connection was closed')));
    client.on('ready', () => this.awaitFirstAnswer(client));
  }

  /** A proxy with nothing behind it accepts connections too, and would swallow what is queued. */
  private async awaitFirstAnswer(client: Redis): Promise<void> {
    if (client !== this.client) return;
    await client.ping().catch((error: Error) => {
      if (!HARMLESS_REFUSAL.test(error.message)) this.fail(client, error);
    });
    if (client !== this.client) return;
    const onGarbage = (error: Error): void => this.fail(client, error);
    this.session = new RespClient(client.stream, { ...this.listener, onGarbage });
    this.role = new RoleQuery(this.session);
    await this.checkRole();
    if (client !== this.client) return;
    this.hasAnswered = true;
    this.listener.onReady();
  }

  private release(): void {
    const { client, session } = this;
    this.client = this.session = this.role = undefined;
    this.hasAnswered = this.isReplica = false;
    // On a socket that is gone, this would only leave a timer behind, unless it watches Sentinels.
    if (!client?.stream?.destroyed || client.options.sentinels) client?.disconnect();
    session?.end();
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
    } else {
      // A refusal is an answer too.
      this.readySession?.send(['ping'], () => {});
    }
  }

  /** The client's own errors carry the arguments of commands, and Redis may quote them as well. */
  private report(summary: string, cause: NodeJS.ErrnoException): void {
    const detail = (cause.message || `${cause.code}`).split(', with args')[0];
    const text = `${summary} at ${this.target.address}: ${detail}`;
    this.listener.onFault?.(adapterError(AdapterFault.Unavailable, text));
  }
}

import { Opcode } from '../protocol/frame.js';
import { queryKernelQueue } from '../transport/output/kernel-queue.js';
import { flush } from '../transport/output/queue.js';
import type { Scheduler } from '../transport/scheduler.js';
import { clearInterval, setImmediate, setInterval } from '../util/real-timers.js';
import { terminate } from './close.js';
import type { Connection } from './connection.js';
import type { HeartbeatOptions } from './options.js';
import { sendHeartbeat } from './ping.js';
import { ReadyState } from './ready-state.js';

const DEFAULT_INTERVAL = 30_000;
const DEFAULT_TIMEOUT = 30_000;

/** Ticks in the shorter of interval and timeout, which is how exact the deadlines are. */
const RESOLUTION = 16;
const MAX_PHASES = 1024;

/** Stepping round the interval by this share spreads any number of sockets evenly. */
const GOLDEN_RATIO = (Math.sqrt(5) - 1) / 2;

/** Whether silence is our own doing, and so says nothing about the peer. */
function isExcused({ readyState, receiver, sender }: Connection): boolean {
  return readyState !== ReadyState.Open || Boolean(receiver?.holding || sender?.busy);
}

/** A ping to a silent peer, which has not been answered. */
interface Probe {
  readonly sentAt: number;
  /** How much output was ahead of the ping. */
  readonly position: number;
  deadline: number;
  sendProgress: number | undefined;
  /** How much of the output had reached the peer's system when last looked at. */
  delivered: number | undefined;
}

/**
 * Watches many connections with one timer. Time is counted in its ticks and not read from a clock,
 * so a stalled event loop or I/O thread costs peers one tick however long it lasts.
 */
export class HeartbeatMonitor {
  now = 0;
  private readonly tickLength: number;
  private readonly timeoutTicks: number;
  /** Each connection is looked at once per interval, in its own phase. */
  private readonly phases: (Connection[] | undefined)[];
  private readonly pings = new Map<Connection, Probe>();
  private offset = 0;
  private size = 0;
  /** The scheduler's, at the last tick. */
  private busySince = 0;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    setting: true | HeartbeatOptions,
    private readonly scheduler: Scheduler,
  ) {
    const { interval = DEFAULT_INTERVAL, timeout = DEFAULT_TIMEOUT } =
      setting === true ? {} : setting;
    const finest = Math.max(Math.min(interval, timeout) / RESOLUTION, interval / MAX_PHASES);
    this.tickLength = Math.ceil(finest);
    // A ping and its answer may each have to wait for a window.
    this.timeoutTicks = Math.ceil((timeout + 2 * scheduler.window) / this.tickLength);
    this.phases = new Array(Math.ceil(interval / this.tickLength)).fill(undefined);
  }

  add(connection: Connection): void {
    const count = this.phases.length;
    connection.heardAt = this.now;
    connection.phase = (this.now + Math.floor(this.offset * count)) % count;
    this.offset = (this.offset + GOLDEN_RATIO) % 1;
    const peers = this.phases[connection.phase] ?? [];
    this.phases[connection.phase] = peers;
    connection.place = peers.push(connection) - 1;
    if (this.size++ > 0) return;
    // Timers run before I/O. Judging after it lets answers that have already arrived count.
    this.timer = setInterval(() => setImmediate(() => this.tick()), this.tickLength).unref();
  }

  remove(connection: Connection): void {
    if (connection.place < 0) return;
    const peers = this.phases[connection.phase] as Connection[];
    const last = peers.pop() as Connection;
    last.place = connection.place;
    if (last !== connection) peers[last.place] = last;
    connection.place = -1;
    this.pings.delete(connection);
    if (--this.size === 0) clearInterval(this.timer);
  }

  private tick(): void {
    const { busySince } = this.scheduler;
    if (busySince !== 0 && busySince === this.busySince) return;
    this.busySince = busySince;
    const now = ++this.now;
    for (const [connection, ping] of this.pings) this.judge(connection, ping);

    const count = this.phases.length;
    for (const connection of this.phases[now % count] ?? []) {
      // A throttled peer's pings wait behind its messages. A pong that nobody asked for tells it
      // that we are alive (RFC 6455, section 5.5.3).
      if (connection.receiver?.throttled) sendHeartbeat(connection, Opcode.Pong, now);
      if (now - connection.heardAt < count / 2 || this.pings.has(connection)) continue;
      // One tick is added since `heardAt` is rounded down, and one since timers can be early.
      const deadline = Math.max(now, connection.heardAt + count + 1) + this.timeoutTicks + 1;
      const { driver, accepted, written } = connection;
      const position = driver.bytesToKernel(connection) + accepted - written;
      this.pings.set(connection, {
        sentAt: now,
        position,
        deadline,
        sendProgress: driver.sendProgress(connection),
        delivered: undefined,
      });
      sendHeartbeat(connection, Opcode.Ping, now);
    }
  }

  private judge(connection: Connection, ping: Probe): void {
    if (connection.heardAt >= ping.sentAt) {
      this.pings.delete(connection);
      return;
    }
    const sendProgress = connection.driver.sendProgress(connection);
    const reading = ping.sendProgress !== undefined && ping.sendProgress !== sendProgress;
    ping.sendProgress = sendProgress;
    if (reading || isExcused(connection)) this.extend(ping);
    this.followPing(connection, ping);
    if (this.now < ping.deadline) return;
    this.remove(connection);
    connection.host.counters.heartbeatTimeouts++;
    terminate(connection);
  }

  /** The kernel can hold megabytes ahead of the ping. A peer that is taking them is alive. */
  private followPing(connection: Connection, ping: Probe): void {
    if (ping.delivered !== undefined && ping.delivered >= ping.position) return;
    // What an I/O thread has sent is in the kernel's queue, and has yet to be counted as written.
    if (connection.job >= 0) flush(connection);
    // The answer may come later, by when more has been written. Neither bound may fake progress.
    const { driver } = connection;
    const written = driver.bytesToKernel(connection);
    queryKernelQueue(driver.descriptorOf(connection), (queued) => {
      if (ping.delivered !== undefined && written - queued > ping.delivered) this.extend(ping);
      ping.delivered = driver.bytesToKernel(connection) - queued;
    });
  }

  /** The ping stands, and the peer gets all of its time again. */
  private extend(ping: Probe): void {
    ping.deadline = this.now + this.phases.length + this.timeoutTicks + 1;
  }
}

import { Opcode } from '../protocol/frame.js';
import type { Transport } from '../transport/index.js';
import { clearInterval, setImmediate, setInterval } from '../util/real-timers.js';
import type { HeartbeatOptions } from './options.js';

const DEFAULT_INTERVAL = 30_000;
const DEFAULT_TIMEOUT = 30_000;

/** Ticks in the shorter of interval and timeout, which is how exact the deadlines are. */
const RESOLUTION = 16;
const MAX_PHASES = 1024;

/** Stepping round the interval by this share spreads any number of sockets evenly. */
const GOLDEN_RATIO = (Math.sqrt(5) - 1) / 2;

/** A connection, as the sweeper sees it. */
export interface Pulse {
  /** The sweeper's `now` when bytes last arrived. */
  heardAt: number;
  phase: number;
  /** Whether silence is our own doing, and so says nothing about the peer. */
  readonly excused: boolean;
  /** Whether the peer's own pings are waiting behind its messages, unanswered. */
  readonly throttled: boolean;
  readonly transport: Pick<Transport, 'accepted' | 'sendProgress' | 'queryDelivered'>;
  sendHeartbeat(opcode: Opcode.Ping | Opcode.Pong): void;
  onHeartbeatTimeout(): void;
}

/** A ping that has not been answered. */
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
 * so a stalled event loop costs peers one tick however long it lasts.
 */
export class Sweeper {
  now = 0;
  private readonly tickLength: number;
  private readonly timeoutTicks: number;
  /** Each connection is looked at once per interval, in its own phase. */
  private readonly phases: (Set<Pulse> | undefined)[];
  private readonly probes = new Map<Pulse, Probe>();
  private offset = 0;
  private size = 0;
  private timer: NodeJS.Timeout | undefined;

  constructor(setting: true | HeartbeatOptions) {
    const { interval = DEFAULT_INTERVAL, timeout = DEFAULT_TIMEOUT } =
      setting === true ? {} : setting;
    const finest = Math.max(Math.min(interval, timeout) / RESOLUTION, interval / MAX_PHASES);
    this.tickLength = Math.ceil(finest);
    this.timeoutTicks = Math.ceil(timeout / this.tickLength);
    this.phases = new Array(Math.ceil(interval / this.tickLength)).fill(undefined);
  }

  add(pulse: Pulse): void {
    const count = this.phases.length;
    pulse.heardAt = this.now;
    pulse.phase = (this.now + Math.floor(this.offset * count)) % count;
    this.offset = (this.offset + GOLDEN_RATIO) % 1;
    this.phases[pulse.phase] ??= new Set();
    this.phases[pulse.phase]?.add(pulse);
    if (this.size++ > 0) return;
    // Timers run before I/O. Judging after it lets answers that have already arrived count.
    this.timer = setInterval(() => setImmediate(() => this.tick()), this.tickLength).unref();
  }

  remove(pulse: Pulse): void {
    if (!this.phases[pulse.phase]?.delete(pulse)) return;
    this.probes.delete(pulse);
    if (--this.size === 0) clearInterval(this.timer);
  }

  private tick(): void {
    const now = ++this.now;
    for (const [pulse, probe] of this.probes) this.judge(pulse, probe);

    const count = this.phases.length;
    for (const pulse of this.phases[now % count] ?? []) {
      // A pong that nobody asked for tells the peer that we are alive (RFC 6455, section 5.5.3).
      if (pulse.throttled) pulse.sendHeartbeat(Opcode.Pong);
      if (now - pulse.heardAt < count / 2 || this.probes.has(pulse)) continue;
      // One tick is added since `heardAt` is rounded down, and one since timers can be early.
      const deadline = Math.max(now, pulse.heardAt + count + 1) + this.timeoutTicks + 1;
      const { accepted: position, sendProgress } = pulse.transport;
      this.probes.set(pulse, {
        sentAt: now,
        position,
        deadline,
        sendProgress,
        delivered: undefined,
      });
      pulse.sendHeartbeat(Opcode.Ping);
    }
  }

  private judge(pulse: Pulse, probe: Probe): void {
    if (pulse.heardAt >= probe.sentAt) {
      this.probes.delete(pulse);
      return;
    }
    const { sendProgress } = pulse.transport;
    const reading = probe.sendProgress !== undefined && probe.sendProgress !== sendProgress;
    probe.sendProgress = sendProgress;
    if (reading || pulse.excused) this.extend(probe);
    this.followPing(pulse, probe);
    if (this.now < probe.deadline) return;
    this.remove(pulse);
    pulse.onHeartbeatTimeout();
  }

  /** The kernel can hold megabytes ahead of the ping. A peer that is taking them is alive. */
  private followPing({ transport }: Pulse, probe: Probe): void {
    if (probe.delivered !== undefined && probe.delivered >= probe.position) return;
    transport.queryDelivered((atLeast, atMost) => {
      if (probe.delivered !== undefined && atLeast > probe.delivered) this.extend(probe);
      probe.delivered = atMost;
    });
  }

  /** The ping stands, and the peer gets all of its time again. */
  private extend(probe: Probe): void {
    probe.deadline = this.now + this.phases.length + this.timeoutTicks + 1;
  }
}

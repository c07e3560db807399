import { type SocketIo, Turn } from '../engine/socket-io.js';
import { setImmediate, setTimeout } from '../util/real-timers.js';
import { Reactor, type ReactorHost } from './native/reactor.js';
import { ThreadedReactor, type ThreadSettings } from './native/threaded-reactor.js';
import { Outbox } from './output/outbox.js';

// What one scheduler's wake-up sends through another also leaves at the end of that wake-up.
const schedulers: Scheduler[] = [];
const turn = new Int32Array(Turn.Size);

function endTurn(): void {
  for (const scheduler of schedulers) scheduler.flushIfDue();
}

function mayEndEarly(scheduler: Scheduler): boolean {
  return !scheduler.flushDue || (scheduler.window === 0 && scheduler.outbox.hasOneNativeSocket);
}

/** Decides when a group of connections is read and written. This one does both as soon as it can. */
export class Scheduler implements ReactorHost {
  readonly outbox: Outbox = new Outbox(() => this.onOutput());
  /** Absent where the addon does no I/O. */
  reactor: Reactor | undefined;
  readonly turn: Int32Array = turn;
  readonly onTurnEnd: () => void = endTurn;
  /** The milliseconds for which a message may be made to wait, in each direction. */
  readonly window: number = 0;
  flushDue = false;

  constructor() {
    schedulers.push(this);
  }

  get threadCount(): number {
    return this.reactor instanceof ThreadedReactor ? this.reactor.poller.threadCount() : 0;
  }

  /** When I/O threads were given the oldest work that they still have, or else 0. */
  get busySince(): number {
    return this.reactor instanceof ThreadedReactor ? this.reactor.busySince : 0;
  }

  /** Throws if the system refuses. */
  openReactor(io: SocketIo, threads?: ThreadSettings): void {
    this.reactor = threads ? new ThreadedReactor(io, this, threads) : new Reactor(io, this);
  }

  /** Has the outbox written at the end of this turn of the event loop. */
  flushSoon(): void {
    if (this.flushDue) return;
    this.flushDue = true;
    // After a wake-up, the addon calls back for less than an immediate costs.
    if (turn[Turn.Awake]) turn[Turn.WantsEnd] = 1;
    else setImmediate(endTurn);
  }

  flushIfDue(): void {
    if (!this.flushDue) return;
    this.flushDue = false;
    this.outbox.submit();
  }

  onInput(_isBusy: boolean): void {}

  /**
   * An answer to one socket goes out now, which spares the addon's second call. If a microtask has
   * more for that socket, it costs one more write. Under a window, it would have to wait for that.
   */
  afterLoneInput(): void {
    if (!turn[Turn.WantsEnd] || !schedulers.every(mayEndEarly)) return;
    turn[Turn.WantsEnd] = 0;
    endTurn();
  }

  /** The outbox was empty, and no longer is. */
  protected onOutput(): void {
    this.flushSoon();
  }
}

/**
 * For `batchWindow`. The first message after a quiet spell is handled at once, and opens a window.
 * What comes during a window waits for its end, which opens the next, until one stays empty.
 */
export class WindowScheduler extends Scheduler {
  private timer: NodeJS.Timeout | undefined;
  private isOpen = false;
  private hasOutput = false;

  constructor(override readonly window: number) {
    super();
  }

  override onInput(isBusy: boolean): void {
    // A bulk transfer gains nothing by waiting, and would be held to one read per window.
    this.reactor?.setWakes(isBusy);
    if (this.isOpen && !isBusy) return;
    this.flushSoon();
    this.open();
  }

  protected override onOutput(): void {
    if (this.isOpen) {
      this.hasOutput = true;
      this.timer?.ref();
    } else {
      this.flushSoon();
      this.open();
    }
  }

  private open(): void {
    if (this.isOpen) return;
    this.isOpen = true;
    this.timer = this.timer?.refresh() ?? setTimeout(() => this.onWindowEnd(), this.window).unref();
  }

  private onWindowEnd(): void {
    const { hasOutput } = this;
    this.isOpen = this.hasOutput = false;
    this.timer?.unref();
    if (hasOutput) this.onOutput();
    if (this.reactor?.poll()) this.flushSoon();
    else this.reactor?.setWakes(true);
  }
}

/** A connection, as its heartbeat sees it. */
interface Watched {
  bufferedAmount(): number;
  ping(): void;
  onTimeout(): void;
}

/** After a stall, timers run before the messages that arrived during it. This lets those in. */
const MAX_GRACE = 250;

/** Pings a peer that has been silent for `interval`, and gives up on it `timeout` later. */
export class Heartbeat {
  /** From the last ping that was answered to the message that came next. */
  roundTripTime: number | undefined;
  #heardAt = performance.now();
  #pingedAt = 0;
  #awaitingAnswer = false;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(
    private readonly settings: { readonly interval: number; readonly timeout: number },
    private readonly connection: Watched,
  ) {
    this.#awaitSilence();
  }

  /** Any message is a sign of life. */
  onMessage(): void {
    this.#heardAt = performance.now();
    if (!this.#awaitingAnswer) return;
    this.#awaitingAnswer = false;
    this.roundTripTime = this.#heardAt - this.#pingedAt;
    this.#awaitSilence();
  }

  /** Pings at once, unless a ping is still unanswered. */
  check(): void {
    if (this.#awaitingAnswer) return;
    this.#awaitingAnswer = true;
    this.#pingedAt = performance.now();
    this.#awaitAnswer();
    this.connection.ping();
  }

  stop(): void {
    clearTimeout(this.#timer);
  }

  #awaitSilence(): void {
    const heardAt = this.#heardAt;
    this.#after(heardAt + this.settings.interval - performance.now(), () => {
      if (this.#heardAt === heardAt) this.check();
      else this.#awaitSilence();
    });
  }

  #awaitAnswer(): void {
    const { timeout } = this.settings;
    const backlog = this.connection.bufferedAmount();
    const onDeadline = (): void => {
      // The ping is behind the backlog, and a peer that is reading that is alive.
      if (this.connection.bufferedAmount() < backlog) this.#awaitAnswer();
      else this.connection.onTimeout();
    };
    this.#after(timeout, () => this.#after(Math.min(timeout / 4, MAX_GRACE), onDeadline));
  }

  #after(delay: number, action: () => void): void {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(action, Math.max(delay, 0));
  }
}

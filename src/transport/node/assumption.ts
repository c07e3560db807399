/** Something that fleetws expects of Node's internals. What relies on it is off unless it holds. */
export class Assumption {
  private checked = false;
  private reason: string | undefined;

  /** `check` runs once, when the answer is first needed. It may throw. */
  constructor(
    private readonly expectation: string,
    private readonly check: () => boolean,
  ) {}

  get holds(): boolean {
    return this.failure === undefined;
  }

  /** Why it does not hold. */
  get failure(): string | undefined {
    if (this.checked) return this.reason;
    this.checked = true;
    try {
      if (!this.check()) this.refute();
    } catch (error) {
      this.refute(error);
    }
    return this.reason;
  }

  /** For what shows only on a real connection. */
  refute(cause?: unknown): void {
    const detail = cause instanceof Error ? ` (${cause.message})` : '';
    this.checked = true;
    this.reason ??= `fleetws expects ${this.expectation}, which is not so in this runtime${detail}`;
  }
}

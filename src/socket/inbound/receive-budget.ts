/** A connection, as the budget sees it. */
export interface BudgetHolder {
  /** Drops what has been gathered and ends the connection. */
  evict(): void;
}

/** Holdings up to this size are not counted, so that small messages pass however full the budget is. */
export const FREE_ALLOWANCE: number = 64 * 1024;

/** Bounds the memory that all of a server's connections hold for input that is not yet delivered. */
export class ReceiveBudget {
  private total = 0;
  private readonly holdings = new Map<BudgetHolder, number>();

  constructor(private readonly limit: number) {}

  /**
   * Records that `holder` now holds `size` bytes. If that is too much, the largest holder is
   * evicted, which may be this one. The only one never is: `maxPayload` bounds it.
   */
  charge(holder: BudgetHolder, size: number): void {
    if (size <= FREE_ALLOWANCE) {
      this.release(holder);
      return;
    }
    this.total += size - (this.holdings.get(holder) ?? 0);
    this.holdings.set(holder, size);
    while (this.total > this.limit && this.holdings.size > 1) {
      let largest = holder;
      let most = this.holdings.get(holder) ?? 0;
      for (const [other, held] of this.holdings) {
        if (held > most) [largest, most] = [other, held];
      }
      this.release(largest);
      largest.evict();
    }
  }

  release(holder: BudgetHolder): void {
    if (this.total === 0) return;
    this.total -= this.holdings.get(holder) ?? 0;
    this.holdings.delete(holder);
  }
}

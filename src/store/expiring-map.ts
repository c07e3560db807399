import { clearTimeout, setTimeout } from '../util/real-timers.js';

const MAX_DELAY = 2 ** 31 - 1;

interface Slot<Value> {
  readonly value: Value;
  expiresAt: number;
  weight: number;
  timer?: NodeJS.Timeout;
}

/** A map whose values go by themselves, as keys with a time to live do in Redis. */
export class ExpiringMap<Value> {
  /** The one that was kept longest ago comes first. */
  private readonly slots = new Map<string, Slot<Value>>();

  private weight = 0;

  /** Beyond `maxWeight`, the values that were kept longest ago are evicted. Each weighs 1 at first. */
  constructor(
    private readonly maxWeight = Number.POSITIVE_INFINITY,
    private readonly onEvict?: (key: string, value: Value, ttl: number) => void,
  ) {}

  get(key: string): Value | undefined {
    return this.slots.get(key)?.value;
  }

  /** The value, which is made if there is none, and stays for at least `ttl` milliseconds more. */
  keep(key: string, ttl: number, create: () => Value): Value {
    const slot = this.slots.get(key) ?? { value: create(), expiresAt: 0, weight: 0 };
    slot.expiresAt = Math.max(slot.expiresAt, Date.now() + ttl);
    if (!slot.timer) this.expire(key, slot);
    this.slots.delete(key);
    this.slots.set(key, slot);
    if (slot.weight === 0) this.weigh(key, 1);
    return slot.value;
  }

  /** For the value that was kept last, which is not evicted. */
  weigh(key: string, weight: number): void {
    const slot = this.slots.get(key) as Slot<Value>;
    this.weight += weight - slot.weight;
    slot.weight = weight;
    if (this.weight <= this.maxWeight) return;
    for (const oldest of this.slots.keys()) {
      if (this.weight <= this.maxWeight || oldest === key) return;
      const [value, ttl] = this.take(oldest) as [Value, number];
      this.onEvict?.(oldest, value, ttl);
    }
  }

  /** Removes a value, and gives it with the milliseconds that it had left. */
  take(key: string): [value: Value, ttl: number] | undefined {
    const slot = this.slots.get(key);
    if (!slot) return undefined;
    clearTimeout(slot.timer);
    this.slots.delete(key);
    this.weight -= slot.weight;
    return [slot.value, slot.expiresAt - Date.now()];
  }

  private expire(key: string, slot: Slot<Value>): void {
    const check = (): void => {
      if (slot.expiresAt > Date.now()) this.expire(key, slot);
      else this.take(key);
    };
    const delay = Math.min(Math.max(slot.expiresAt - Date.now(), 1), MAX_DELAY);
    slot.timer = setTimeout(check, delay).unref();
  }
}

import { clearTimeout, setTimeout } from '../util/real-timers.js';

const MAX_DELAY = 2 ** 31 - 1;

interface Slot<Value> {
  readonly value: Value;
  expiresAt: number;
  timer?: NodeJS.Timeout;
}

/** A map whose values go by themselves, as keys with a time to live do in Redis. */
export class ExpiringMap<Value> {
  /** The one that was kept longest ago comes first. */
  private readonly slots = new Map<string, Slot<Value>>();

  constructor(private readonly maxSize = Number.POSITIVE_INFINITY) {}

  get(key: string): Value | undefined {
    return this.slots.get(key)?.value;
  }

  /** The value, which is made if there is none, and stays for at least `ttl` milliseconds more. */
  keep(key: string, ttl: number, create: () => Value): Value {
    const slot = this.slots.get(key) ?? { value: create(), expiresAt: 0 };
    slot.expiresAt = Math.max(slot.expiresAt, Date.now() + ttl);
    if (!slot.timer) this.expire(key, slot);
    this.slots.delete(key);
    this.slots.set(key, slot);
    if (this.slots.size > this.maxSize) this.take(this.slots.keys().next().value as string);
    return slot.value;
  }

  /** Removes a value, and gives it with the milliseconds that it had left. */
  take(key: string): [value: Value, ttl: number] | undefined {
    const slot = this.slots.get(key);
    if (!slot) return undefined;
    clearTimeout(slot.timer);
    this.slots.delete(key);
    return [slot.value, slot.expiresAt - Date.now()];
  }

  private expire(key: string, slot: Slot<Value>): void {
    const check = (): void => {
      if (slot.expiresAt > Date.now()) this.expire(key, slot);
      else this.slots.delete(key);
    };
    const delay = Math.min(Math.max(slot.expiresAt - Date.now(), 1), MAX_DELAY);
    slot.timer = setTimeout(check, delay).unref();
  }
}

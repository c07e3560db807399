import { MAX_DELAY } from '../util/max-delay.js';
import { clearTimeout, performance, setTimeout } from '../util/real-timers.js';
import { memoryOf } from './heap-shares.js';

/** Values that expire within this many milliseconds of each other share a timer. */
const STEP = 1000;
/** About what a value's slot takes, with its places in the tables. */
const SLOT_OVERHEAD = 288;
/** How many values one eviction passes over because they are needed. The next one goes on from there. */
const MAX_SPARED = 8;

interface Slot<Value> {
  readonly map: ExpiringMap<Value>;
  readonly key: string;
  readonly value: Value;
  expiresAt: number;
  /** The batch in which it is looked at next. */
  step: number;
  weight: number;
  older: Slot<Value> | undefined;
  newer: Slot<Value> | undefined;
}

interface Batch<Value> {
  readonly slots: Set<Slot<Value>>;
  readonly timer: NodeJS.Timeout;
}

/**
 * The bytes that some maps may take together, and the order in which their values were used. That
 * is a list of its own: a Map gets slower with each key that is deleted and set again, until it is
 * rebuilt, and a large one is rebuilt rarely.
 */
export class MemoryBudget<Value> {
  used = 0;
  oldest: Slot<Value> | undefined;
  private newest: Slot<Value> | undefined;

  constructor(readonly limit: number) {}

  /** Makes it the one that was used last. */
  touch(slot: Slot<Value>): void {
    this.unlink(slot);
    slot.older = this.newest;
    if (this.newest) this.newest.newer = slot;
    else this.oldest = slot;
    this.newest = slot;
  }

  unlink(slot: Slot<Value>): void {
    const { older, newer } = slot;
    if (older) older.newer = newer;
    else if (this.oldest === slot) this.oldest = newer;
    if (newer) newer.older = older;
    else if (this.newest === slot) this.newest = older;
    slot.older = slot.newer = undefined;
  }
}

interface Eviction<Value> {
  /** Such a value is not evicted. */
  isNeeded?(key: string): boolean;
  onEvict?(key: string, value: Value, ttl: number): void;
}

/** A map whose values go by themselves, as keys with a time to live do in Redis. */
export class ExpiringMap<Value> {
  private readonly slots = new Map<string, Slot<Value>>();
  private readonly batches = new Map<number, Batch<Value>>();

  constructor(
    private readonly budget: MemoryBudget<Value>,
    private readonly eviction: Eviction<Value> = {},
  ) {}

  get(key: string): Value | undefined {
    return this.slots.get(key)?.value;
  }

  /** The value, which is made if there is none, and stays for at least `ttl` milliseconds more. */
  keep(key: string, ttl: number, create: () => Value): Value {
    const expiresAt = performance.now() + ttl;
    const slot = this.slots.get(key) ?? this.add(key, create(), expiresAt);
    slot.expiresAt = Math.max(slot.expiresAt, expiresAt);
    this.budget.touch(slot);
    return slot.value;
  }

  /** Says how many bytes the value that was kept last takes, and evicts the least used others for it. */
  weigh(key: string, bytes: number): void {
    const { budget } = this;
    const slot = this.slots.get(key) as Slot<Value>;
    const weight = SLOT_OVERHEAD + memoryOf(key) + bytes;
    budget.used += weight - slot.weight;
    slot.weight = weight;
    for (let spared = 0; budget.used > budget.limit && spared < MAX_SPARED; ) {
      const oldest = budget.oldest as Slot<Value>;
      if (oldest === slot) return;
      const { map } = oldest;
      if (map.eviction.isNeeded?.(oldest.key)) {
        budget.touch(oldest);
        spared++;
      } else {
        const [value, ttl] = map.take(oldest.key) as [Value, number];
        map.eviction.onEvict?.(oldest.key, value, ttl);
      }
    }
  }

  /** Removes a value, and gives it with the milliseconds that it had left. */
  take(key: string): [value: Value, ttl: number] | undefined {
    const slot = this.slots.get(key);
    if (!slot) return undefined;
    this.slots.delete(key);
    this.budget.unlink(slot);
    this.budget.used -= slot.weight;
    const batch = this.batches.get(slot.step);
    if (batch?.slots.delete(slot) && batch.slots.size === 0) {
      clearTimeout(batch.timer);
      this.batches.delete(slot.step);
    }
    return [slot.value, slot.expiresAt - performance.now()];
  }

  clear(): void {
    for (const key of this.slots.keys()) this.take(key);
  }

  private add(key: string, value: Value, expiresAt: number): Slot<Value> {
    const slot: Slot<Value> = {
      map: this,
      key,
      value,
      expiresAt,
      step: 0,
      weight: 0,
      older: undefined,
      newer: undefined,
    };
    this.slots.set(key, slot);
    this.schedule(slot);
    return slot;
  }

  private schedule(slot: Slot<Value>): void {
    const now = performance.now();
    slot.step = Math.ceil(Math.min(slot.expiresAt, now + MAX_DELAY - STEP) / STEP);
    const batch = this.batches.get(slot.step) ?? this.startBatch(slot.step, now);
    batch.slots.add(slot);
  }

  private startBatch(step: number, now: number): Batch<Value> {
    const slots = new Set<Slot<Value>>();
    const expire = (): void => {
      this.batches.delete(step);
      for (const slot of slots) {
        if (slot.expiresAt > performance.now()) this.schedule(slot);
        else this.take(slot.key);
      }
    };
    const batch = { slots, timer: setTimeout(expire, Math.max(step * STEP - now, 1)).unref() };
    this.batches.set(step, batch);
    return batch;
  }
}

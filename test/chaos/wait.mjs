import { setTimeout as sleep } from 'node:timers/promises';

const TICK = 50;

/** For whatever has no promised time. */
export const PATIENCE = 20_000;

/** Says whether the condition came to hold. Time is counted in ticks, so a stall does not use it up. */
export async function eventually(condition, limit = PATIENCE) {
  for (let waited = 0; !(await condition()); waited += TICK) {
    if (waited >= limit) return false;
    await sleep(TICK);
  }
  return true;
}

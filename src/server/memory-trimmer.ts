import { engine } from '../engine/index.js';
import { setTimeout } from '../util/real-timers.js';

/** Fewer connections than this leave too little behind to matter. */
const MIN_PEAK = 1000;

/** Time for V8 to free, in the background, the buffers that a collection found dead. */
const SWEEP_DELAY = 500;

let awaited = false;

/** Its callback runs after a full collection, which V8 starts by itself in a process gone quiet. */
const nextCollection = new FinalizationRegistry<void>(() => {
  awaited = false;
  setTimeout(engine.returnFreeMemory, SWEEP_DELAY).unref();
});

/**
 * glibc keeps freed memory that lies below a block in use, so a process would stay as large as at
 * its busiest. This has it returned each time that three quarters of the peak's connections have closed.
 */
export class MemoryTrimmer {
  private peak = 0;

  beforeClose(connections: number): void {
    this.peak = Math.max(this.peak, connections);
    if (this.peak < MIN_PEAK || connections > this.peak / 4) return;
    this.peak = connections;
    if (!awaited) nextCollection.register({}, undefined);
    awaited = true;
  }
}

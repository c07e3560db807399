// A game server that ticks as fast as it can: a fixed computation, then a snapshot for each player.

import { onRequest, settings } from './control.mjs';
import { compute } from './logic.mjs';

/**
 * Returns the function that takes a snapshot. Each gets a tick, in a turn of the
 * event loop of its own. A request is answered with the pace of the latest run of ticks.
 */
export function startTicks(sendToEach) {
  const snapshots = [];
  let run;

  function tick() {
    const began = performance.now();
    if (run.ticks === snapshots.length) {
      run.millis = began - run.began;
      snapshots.length = 0;
      return;
    }
    run.state = compute(settings.steps, run.state);
    run.logicMillis += performance.now() - began;
    sendToEach(snapshots[run.ticks++]);
    setImmediate(tick);
  }

  onRequest(() => ({
    ticksPerSecond: (1e3 * run.ticks) / run.millis,
    logic: (1e3 * run.logicMillis) / run.ticks,
  }));

  return (snapshot) => {
    // A copy, since uWebSockets.js only lends a message.
    if (snapshots.push(new Uint8Array(snapshot).slice()) > 1) return;
    run = { began: performance.now(), ticks: 0, logicMillis: 0, state: 1 };
    setImmediate(tick);
  };
}

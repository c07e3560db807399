// What stands for the logic of a game.

/** Each step waits for the one before, so no JavaScript engine can be much faster than another. */
export function compute(steps, seed) {
  let state = seed | 0;
  for (let i = 0; i < steps; i++) state = Math.imul(state ^ (state >>> 15), 0x2c1b3c6d);
  return state;
}

/** How many steps take this long on this machine, undisturbed. */
export function stepsIn(millis) {
  const steps = 1e6;
  let state = 1;
  const times = Array.from({ length: 30 }, () => {
    const began = performance.now();
    state = compute(steps, state);
    return performance.now() - began;
  });
  return Math.round((steps * millis) / Math.min(...times));
}

// Interleaved rounds. A round maps each subject's name to the figures of one trial.

import { medianWithRange } from './summary.mjs';

/** Each round starts one subject later than the last. */
export async function interleave(subjects, count, runTrial) {
  const names = Object.keys(subjects);
  const rounds = [];
  for (let number = 0; number < count; number++) {
    const round = {};
    for (const index of names.keys()) {
      const name = names[(index + number) % names.length];
      round[name] = await runTrial(subjects[name]);
    }
    rounds.push(round);
  }
  return rounds;
}

/** Of work per CPU second, taken within each round. */
export function cpuRatio(rounds, name, other) {
  return medianWithRange(
    rounds.map((round) => round[name].perCpuSecond / round[other].perCpuSecond),
  );
}

import { FAST_PEERS, TWIN } from './subjects.mjs';
import { METRICS } from './workloads.mjs';

/** The share of the cores that other processes may take before a row says so. */
const TOLERATED_INTERFERENCE = 0.05;

/** How far from 1 the ratio of two processes of one subject may be. */
export const TOLERATED_ERROR = 0.03;

export function median(values) {
  const sorted = values.filter(Number.isFinite).sort((a, b) => a - b);
  if (sorted.length === 0) return undefined;
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

export function medianWithRange(values) {
  return { median: median(values), min: Math.min(...values), max: Math.max(...values) };
}

/** The `margin` is half the width of the median's 95% confidence interval, as a share of it. */
export function medianWithMargin(values) {
  const sorted = values.filter(Number.isFinite).sort((a, b) => a - b);
  if (sorted.length === 0) return undefined;
  const middle = median(sorted);
  // The interval lies between two ranks, which the sign test gives. It needs six values.
  if (sorted.length < 6) return { median: middle };
  const rank = Math.max(0, Math.floor((sorted.length - 1) / 2 - 0.98 * Math.sqrt(sorted.length)));
  return { median: middle, margin: (sorted.at(-1 - rank) - sorted[rank]) / 2 / middle };
}

/** The median of each figure, a subject to a row. */
export function figuresOf({ subjects, rounds }) {
  return subjects.map((subject) => {
    if (subject.error) return subject;
    const turns = rounds.map((round) => round[subject.name]);
    const names = Object.keys(Object.assign({}, ...turns));
    const medians = Object.fromEntries(
      names.map((name) => [name, median(turns.map((turn) => turn[name]))]),
    );
    // A mean, since idle time is known only to 10 ms in each slice.
    const interference = turns.reduce((sum, turn) => sum + turn.interference, 0) / turns.length;
    return { ...subject, ...medians, disturbed: interference > TOLERATED_INTERFERENCE };
  });
}

/** Taken within each round, so that the machine's drift cancels. Above 1 if `name` did better. */
export function ratioOf({ subjects, rounds, metric }, name, other, figure = metric) {
  if (subjects.some((subject) => subject.error && [name, other].includes(subject.name))) return;
  const sign = METRICS[figure].lowerIsBetter ? -1 : 1;
  return medianWithMargin(
    rounds.map((round) => (round[name]?.[figure] / round[other]?.[figure]) ** sign),
  );
}

/** By how many microseconds the p99 latency of `name` is above that of `other`, within a round. */
export function addedLatency({ rounds, metric }, name, other) {
  if (metric !== 'perLoopSecond') return;
  return median(rounds.map((round) => round[name]?.p99 - round[other]?.p99));
}

/** Over all rounds. Choosing anew in each would compare a subject with whichever was lucky. */
export function betterPeer(result, figure) {
  const ratio = ratioOf(result, ...FAST_PEERS, figure);
  if (ratio) return FAST_PEERS[ratio.median >= 1 ? 0 : 1];
  return result.subjects.find(({ name, error }) => FAST_PEERS.includes(name) && !error)?.name;
}

/** The ratio of a subject to its twin, and whether that is as near to 1 as it should be. */
export function selfCheck(result) {
  const original = result.subjects.find(({ name }) => name === TWIN)?.original;
  const ratio = ratioOf(result, original, TWIN);
  return ratio && { ...ratio, passed: Math.abs(ratio.median - 1) <= TOLERATED_ERROR };
}

import { FAST_PEERS } from './subjects.mjs';
import { METRICS } from './workloads.mjs';

/** The share of the generator's core that other processes may take before a row says so. */
const TOLERATED_INTERFERENCE = 0.05;

export function median(values) {
  const sorted = values.filter(Number.isFinite).sort((a, b) => a - b);
  if (sorted.length === 0) return undefined;
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

export function medianWithRange(values) {
  return { median: median(values), min: Math.min(...values), max: Math.max(...values) };
}

/**
 * One row per subject from `rounds`, each of which maps subjects to figures. A ratio is taken
 * within each round, so that the machine's drift cancels, and is above 1 if the subject did better.
 */
export function summarize(subjects, rounds, metric) {
  const score = (figures) => figures?.[metric] ** (METRICS[metric].lowerIsBetter ? -1 : 1);

  // The baseline is the peer that did better over all rounds. Choosing it anew in each round
  // would compare the subject with whichever of them was lucky.
  const medianScore = (subject) => median(rounds.map((round) => score(round[subject])));
  const [bestPeer] = FAST_PEERS.filter(medianScore).sort((a, b) => medianScore(b) - medianScore(a));

  function ratio(subject, baseline) {
    const ratios = rounds
      .map((round) => score(round[subject]) / score(round[baseline]))
      .filter(Number.isFinite);
    if (ratios.length === 0) return undefined;
    return medianWithRange(ratios);
  }

  return subjects.map((subject) => {
    const trials = rounds.map((round) => round[subject]);
    const error = trials.find((trial) => trial?.error)?.error;
    if (error) return { subject, error };
    const medians = Object.keys(Object.assign({}, ...trials)).map((name) => [
      name,
      median(trials.map((trial) => trial[name])),
    ]);
    return {
      subject,
      ...Object.fromEntries(medians),
      disturbed: median(trials.map((trial) => trial.interference)) > TOLERATED_INTERFERENCE,
      toBaseline: ratio(subject, 'baseline'),
      toUws: ratio(subject, 'uws'),
      toWs: ratio(subject, 'ws'),
      toRpcWebsockets: ratio(subject, 'rpc-websockets'),
      toBestPeer: ratio(subject, bestPeer),
    };
  });
}

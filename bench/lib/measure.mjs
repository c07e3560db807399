// The interleaved run: for each workload, rounds in which every subject has one trial.

import { describeEnvironment } from './environment.mjs';
import { pickCores } from './processes.mjs';
import { prepare } from './setup.mjs';
import { DEFAULT_SUBJECTS, isAvailable, SUBJECTS } from './subjects.mjs';
import { summarize } from './summary.mjs';
import { runTrial } from './trials.mjs';
import { HEADLINES, WORKLOADS } from './workloads.mjs';

function subjectsFor({ app, extraSubjects = [], libraries }, chosen) {
  const defaults = Object.keys(SUBJECTS).filter(
    (name) => DEFAULT_SUBJECTS.includes(name) || extraSubjects.includes(name),
  );
  return (chosen || defaults).filter((name) => {
    const { library, onlyApp = app } = SUBJECTS[name];
    return isAvailable(name) && onlyApp === app && (libraries?.includes(library) ?? true);
  });
}

async function measureWorkload(name, subjects, options) {
  const workload = WORKLOADS[name];
  const rounds = [];
  const failed = new Set();
  const wanted = options.rounds * (HEADLINES.names.includes(name) ? HEADLINES.roundsFactor : 1);
  const count = Math.min(wanted, workload.maxRounds ?? wanted);
  for (let number = 0; number < count; number++) {
    const shift = Math.floor((number * subjects.length) / count);
    const round = {};
    for (const subject of [...subjects.slice(shift), ...subjects.slice(0, shift)]) {
      if (failed.has(subject)) continue;
      try {
        round[subject] = await runTrial({ ...options, workload, subject });
      } catch (error) {
        console.error(`${subject} failed on ${name}: ${error.message}\n`);
        round[subject] = { error: error.message };
        failed.add(subject);
      }
    }
    rounds.push(round);
  }
  const { title, metric, load } = workload;
  return { name, title, metric, load, rows: summarize(subjects, rounds, metric), rounds };
}

/** Calls `onResult` as each workload ends, and returns all results with their circumstances. */
export async function measure(options, onResult) {
  if (process.platform !== 'linux') throw new Error('The load generator runs only on Linux');
  const cores = pickCores();
  prepare();
  for (const name of options.subjects || DEFAULT_SUBJECTS) {
    if (!isAvailable(name)) console.error(`Skipping ${name}: ${SUBJECTS[name].whenMissing}`);
  }

  const results = [];
  for (const name of options.workloads) {
    const subjects = subjectsFor(WORKLOADS[name], options.subjects);
    if (subjects.length === 0) continue;
    results.push(await measureWorkload(name, subjects, { ...options, cores }));
    onResult(results.at(-1));
  }
  if (results.length === 0) throw new Error('None of these subjects can run these workloads');
  const { rounds, seconds, warmup } = options;
  return { ...describeEnvironment(), rounds, seconds, warmup, results };
}

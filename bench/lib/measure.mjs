// The interleaved run: for each workload, rounds in which every subject has one turn.

import { execFileSync } from 'node:child_process';
import { fetchNode } from '../../scripts/fetch-node.js';
import { buildCommits } from './commits.mjs';
import { describeEnvironment } from './environment.mjs';
import { pickCores } from './processes.mjs';
import { orderOf } from './rounds.mjs';
import { prepare } from './setup.mjs';
import { isSliced, SlicedSubject } from './slices.mjs';
import { DEFAULT_SUBJECTS, isAvailable, SUBJECTS, subjectsFor } from './subjects.mjs';
import { runTrial } from './trials.mjs';
import { HEADLINES, WORKLOADS } from './workloads.mjs';

/** The warm-up is sliced too, so that the code for pausing and resuming is compiled by its end. */
const WARMUP_SLICES = 2;

/** A round maps each subject's name to its figures. A subject that fails has no more turns. */
async function measureWorkload(name, subjects, options) {
  const workload = WORKLOADS[name];
  const { title, metric, load, stretch = 1, warmupStretch = stretch } = workload;
  const isBrief = options.report && !HEADLINES.names.includes(name);
  const share = isBrief && isSliced(workload) ? HEADLINES.shareOfOthers : 1;
  const count = options.rounds ?? Math.ceil(workload.rounds * share);
  const starts = options.starts ?? (isBrief || options.wrap.length > 0 ? 1 : workload.starts);
  const slice = options.seconds * stretch;
  const trialOf = (subject) => ({ ...options, workload, subject });
  const began = performance.now();
  const rounds = [];
  const errors = {};

  async function playRound(number, turn) {
    const round = {};
    for (const subject of orderOf(subjects, number)) {
      if (errors[subject.name]) continue;
      try {
        round[subject.name] = await turn(subject);
      } catch (error) {
        console.error(`${subject.name} failed on ${name}: ${error.message}\n`);
        errors[subject.name] = error.message;
      }
    }
    return round;
  }

  // A process keeps its luck with memory and the compiler for life, and the order of starting may
  // have a part in that. So rounds are pooled over several starts, each in another order.
  async function playSlices(start) {
    const sliced = new Map(subjects.map((each) => [each, new SlicedSubject(trialOf(each))]));
    const slices = (number, seconds) =>
      playRound(number, (subject) => sliced.get(subject).run(seconds));
    // Every other start reverses the one before it.
    const order = Math.floor(start / 2) + (start % 2) * subjects.length;
    for (let i = 0; i < WARMUP_SLICES; i++) {
      await slices(order, (options.warmup * warmupStretch) / WARMUP_SLICES);
    }
    while (rounds.length < (count * (start + 1)) / starts)
      rounds.push(await slices(rounds.length, slice));
    for (const subject of sliced.values()) await subject.stop();
  }

  for (let start = 0; rounds.length < count; start++) {
    if (isSliced(workload)) await playSlices(start);
    else rounds.push(await playRound(start, (subject) => runTrial(trialOf(subject))));
  }
  const roles = subjects.map(({ name, label, original, commit, library }) => ({
    ...{ name, label, library, original, commit },
    error: errors[name],
  }));
  const took = Math.round((performance.now() - began) / 1e3);
  return { name, title, metric, load, subjects: roles, rounds, took };
}

/** Calls `onResult` as each workload ends, and returns all results with their circumstances. */
export async function measure(options, onResult) {
  if (process.platform !== 'linux') throw new Error('The load generator runs only on Linux');
  const cores = pickCores(options);
  const commits = buildCommits(options.against);
  const nodePath = options.node && fetchNode(options.node);
  prepare();
  for (const name of options.subjects || DEFAULT_SUBJECTS) {
    if (!isAvailable(name)) console.error(`Skipping ${name}: ${SUBJECTS[name].whenMissing}`);
  }

  const results = [];
  for (const name of options.workloads) {
    // A profiler is after one process, whose file a second would overwrite.
    const hasTwin = options.wrap.length === 0;
    const subjects = subjectsFor(WORKLOADS[name], { chosen: options.subjects, commits, hasTwin });
    if (subjects.length === 0) continue;
    results.push(await measureWorkload(name, subjects, { ...options, cores, nodePath }));
    onResult(results.at(-1));
  }
  if (results.length === 0) throw new Error('None of these subjects can run these workloads');
  const { seconds, warmup, pinned } = options;
  const otherNode = nodePath && `${execFileSync(nodePath, ['-p', 'process.versions.node'])}`.trim();
  return { ...describeEnvironment(), seconds, warmup, pinned, otherNode, results };
}

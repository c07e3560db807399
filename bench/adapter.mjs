// Measures publishes between servers through Redis. README.md has the method.

import { parseArgs } from 'node:util';
import { runTrial } from './adapter/trial.mjs';
import { runCommand } from './lib/command.mjs';
import { buildCommits } from './lib/commits.mjs';
import { environmentLine } from './lib/environment.mjs';
import { pickCores } from './lib/processes.mjs';
import { cpuRatio, interleave } from './lib/rounds.mjs';
import { prepare } from './lib/setup.mjs';
import { median } from './lib/summary.mjs';
import { formatFigure, formatTable, timesWithRange } from './lib/table.mjs';

const LOADS = {
  'one each millisecond': { burst: 1, interval: 1 },
  'ten each millisecond': { burst: 10, interval: 1 },
  'flat out, 100 at a time': { burst: 100 },
};
const FLAGS = {
  rounds: { type: 'string', default: '4' },
  seconds: { type: 'string', default: '2' },
  warmup: { type: 'string', default: '3' },
  against: { type: 'string', multiple: true },
};
const USAGE =
  'Usage: node bench/adapter.mjs [--rounds n] [--seconds s] [--warmup s] [--against commit]';
const PEER = 'socket.io';
const RATES = { perSecond: 'publishes/s', perCpuSecond: 'per CPU s', p50: 'p50', p99: 'p99' };
const COSTS = ['publisher', 'subscriber', 'redis'];

function rowOf(name, rounds) {
  const figure = (key) => median(rounds.map((round) => round[name][key]));
  return [
    name,
    timesWithRange(cpuRatio(rounds, name, PEER)),
    ...Object.keys(RATES).map((key) => formatFigure(key, figure(key))),
    ...COSTS.map((key) => `${figure(key).toFixed(1)} µs`),
  ];
}

async function measure(subjects, pattern, options) {
  const rounds = await interleave(subjects, options.rounds, (subject) =>
    runTrial(subject, pattern, options),
  );
  const head = ['', `vs ${PEER}`, ...Object.values(RATES), ...COSTS];
  return formatTable([head, ...Object.keys(subjects).map((name) => rowOf(name, rounds))]);
}

async function main() {
  const { against, ...values } = parseArgs({ options: FLAGS }).values;
  const numbers = Object.entries(values).map(([name, value]) => [name, Number(value)]);
  if (!numbers.every(([, value]) => value > 0)) throw new Error(USAGE);

  const options = { ...Object.fromEntries(numbers), cores: pickCores() };
  const subjects = {
    fleetws: { program: 'fleetws' },
    ...Object.fromEntries(
      buildCommits(against).map(({ commit, checkout }) => [
        commit,
        { program: 'fleetws', checkout },
      ]),
    ),
    [PEER]: { program: 'socket.io' },
  };
  prepare();
  for (const [title, pattern] of Object.entries(LOADS)) {
    console.log(`200 B, ${title}\n${await measure(subjects, pattern, options)}\n`);
  }
  console.log(environmentLine());
}

await runCommand(main);

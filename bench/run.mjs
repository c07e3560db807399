// Measures fleetws beside ws, uWebSockets.js and Bun. `--help` lists the flags and workloads.

import { readFileSync, writeFileSync } from 'node:fs';
import { runCommand } from './lib/command.mjs';
import { measure } from './lib/measure.mjs';
import { parseOptions, USAGE } from './lib/options.mjs';
import { writeReport } from './lib/report.mjs';
import { selfCheck } from './lib/summary.mjs';
import { describeResult } from './lib/table.mjs';
import { METRICS } from './lib/workloads.mjs';

const LEGEND = `Figures are medians. Ratios are taken within each round, with a 95% margin over the rounds, and
above 1 is better. "Loop" counts the main thread's CPU, and "all CPU" every thread's. "uWS/Bun" is the
better of the two. "Disturbed" means that other processes were using the cores.`;

function printResult(result) {
  console.log(
    `${result.name}: ${result.title} (ratios of ${METRICS[result.metric].label}; took ${result.took} s)`,
  );
  console.log(`${describeResult(result)}\n`);
}

function replay(file) {
  const run = JSON.parse(readFileSync(file, 'utf8'));
  run.results.forEach(printResult);
  return run;
}

async function main() {
  const options = parseOptions(process.argv.slice(2));
  if (options.help) return console.log(USAGE);

  const run = options.from ? replay(options.from) : await measure(options, printResult);
  console.log(LEGEND);
  if (options.json) writeFileSync(options.json, `${JSON.stringify(run, null, 2)}\n`);

  const unsure = run.results.filter((result) => selfCheck(result)?.passed === false);
  if (unsure.length > 0) {
    const names = unsure.map(({ name }) => name).join(', ');
    console.log(`\nfleetws did not match itself on: ${names}. Raise --rounds and --starts.`);
  }
  const failures = run.results.flatMap(({ name, subjects }) =>
    subjects.filter(({ error }) => error).map((subject) => `${subject.name} on ${name}`),
  );
  if (failures.length > 0) throw new Error(`Failed: ${failures.join(', ')}`);
  if (options.report) writeReport(run);
}

await runCommand(main);

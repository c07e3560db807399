// Measures topics. README.md has the method.

import { parseArgs } from 'node:util';
import { runCommand } from './lib/command.mjs';
import { environmentLine } from './lib/environment.mjs';
import { pickCores } from './lib/processes.mjs';
import { prepare } from './lib/setup.mjs';
import { DELIVERIES, measureDelivery } from './topics/delivery.mjs';
import { measureQuiet } from './topics/quiet.mjs';
import { measureResume } from './topics/resume.mjs';

const OTHERS = { resume: measureResume, quiet: measureQuiet };
const WORKLOADS = Object.keys({ ...DELIVERIES, ...OTHERS });
const FLAGS = {
  rounds: { type: 'string', default: '4' },
  seconds: { type: 'string', default: '1.5' },
  warmup: { type: 'string', default: '2' },
};
const USAGE = `Usage: node bench/topics.mjs [${WORKLOADS.join('] [')}] [--rounds n] [--seconds s] [--warmup s]`;

async function main() {
  const { values, positionals } = parseArgs({ options: FLAGS, allowPositionals: true });
  const numbers = Object.entries(values).map(([name, value]) => [name, Number(value)]);
  const isValid =
    numbers.every(([, value]) => value > 0) &&
    positionals.every((name) => WORKLOADS.includes(name));
  if (!isValid) throw new Error(USAGE);

  const options = { ...Object.fromEntries(numbers), cores: pickCores() };
  prepare();
  for (const name of positionals.length > 0 ? positionals : WORKLOADS) {
    const table = OTHERS[name]?.(options) ?? measureDelivery(DELIVERIES[name], options);
    console.log(`${await table}\n`);
  }
  console.log(environmentLine());
}

await runCommand(main);

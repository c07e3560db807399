// Does the same faults to a topic and to socket.io, and counts what their clients miss.
// README.md has the method.

import { setTimeout as sleep } from 'node:timers/promises';
import { runCommand } from './lib/command.mjs';
import { pickCores, withChildren } from './lib/processes.mjs';
import { prepare } from './lib/setup.mjs';
import { formatTable } from './lib/table.mjs';
import { LIBRARIES } from './topics/clients.mjs';
import { Deployment, LISTENERS } from './topics/deployment.mjs';
import { FAULTS } from './topics/faults.mjs';

const LEGEND = `Clients out of ${LISTENERS} that missed messages in silence / were told of a loss / got a message twice.
"Missed" is the most messages that one client never got.`;

function runTrial(library, fault) {
  return withChildren(async (start) => {
    const deployment = new Deployment(start, pickCores());
    try {
      await deployment.open(library, fault);
      if (!fault.beforeTraffic) await Promise.all([deployment.flowing(), sleep(500)]);
      await fault.run(deployment);
      return await deployment.judge();
    } finally {
      deployment.close();
    }
  });
}

async function cellsOf(name, fault) {
  try {
    const { silent, told, doubled, mostMissed } = await runTrial(LIBRARIES[name], fault);
    return [`${silent} / ${told} / ${doubled}`, String(mostMissed)];
  } catch (error) {
    console.error(`${name} failed: ${error.message}`);
    process.exitCode = 1;
    return ['failed', ''];
  }
}

async function main(chosen) {
  if (!chosen.every((name) => Object.hasOwn(FAULTS, name))) {
    throw new Error(`Usage: node bench/faults.mjs [${Object.keys(FAULTS).join('] [')}]`);
  }
  prepare();
  const libraries = Object.keys(LIBRARIES);
  const rows = [['', ...libraries.flatMap((name) => [name, 'missed'])]];
  for (const fault of chosen.length > 0
    ? chosen.map((name) => FAULTS[name])
    : Object.values(FAULTS)) {
    console.error(fault.title);
    const cells = await Promise.all(libraries.map((name) => cellsOf(name, fault)));
    rows.push([fault.title, ...cells.flat()]);
  }
  console.log(`\n${formatTable(rows)}\n\n${LEGEND}`);
}

await runCommand(() => main(process.argv.slice(2)));

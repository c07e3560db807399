#!/usr/bin/env node
// `npx fleetws`: prints what `diagnose()` finds.
import { parseArgs } from 'node:util';
import type { Diagnosis } from './diagnose.js';

const USAGE = `Usage: fleetws [--json]

Prints the engine and the transports that fleetws uses here, and why each faster one is not used.`;

function describe(diagnosis: Diagnosis): string {
  const { engine, transport, tlsTransport, ioThreads, unavailable } = diagnosis;
  const { version } = require('../package.json');
  const lines = [
    `fleetws ${version} on Node ${process.versions.node}, ${process.platform} ${process.arch}`,
    `Engine:  ${engine}`,
    `ws://    ${transport}`,
    `wss://   ${tlsTransport}`,
    `Threads: ${ioThreads.reason ? `none, because ${ioThreads.reason}` : `up to ${ioThreads.auto}`}`,
  ];
  if (unavailable.length > 0) lines.push('', 'Not in use:');
  return [...lines, ...unavailable.map(({ name, reason }) => `  ${name}: ${reason}`)].join('\n');
}

try {
  const options = { json: { type: 'boolean' }, help: { type: 'boolean', short: 'h' } } as const;
  const { json, help } = parseArgs({ options }).values;
  // Loaded only here, because a path that is forced and cannot be had throws at load.
  const diagnosis: Diagnosis | undefined = help ? undefined : require('./diagnose.js').diagnose();
  if (!diagnosis) console.log(USAGE);
  else console.log(json ? JSON.stringify(diagnosis, null, 2) : describe(diagnosis));
} catch (error) {
  console.error(`fleetws: ${(error as Error).message}`);
  process.exitCode = 1;
}

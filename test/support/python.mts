import { spawn, spawnSync } from 'node:child_process';
import { createInterface } from 'node:readline';
import { onTestFinished } from 'vitest';
import { Inbox } from './events.mts';

/** The system's own, which has the system's packages. */
const PYTHON = '/usr/bin/python3';

/** Skips the test whose context is given if Python cannot run `check`. Under CI=true, fails it. */
export function requirePython(context, check) {
  if (spawnSync(PYTHON, ['-c', check]).status === 0) return;
  const message = `${PYTHON} cannot run "${check}"`;
  if (process.env.CI === 'true') throw new Error(message);
  context.skip(message);
}

/** Returns an inbox of the lines that Python prints. It is killed when the test finishes. */
export function startPython(...args) {
  const child = spawn(PYTHON, args, { stdio: ['ignore', 'pipe', 'inherit'] });
  onTestFinished(() => {
    child.kill('SIGKILL');
  });
  const lines = new Inbox();
  createInterface(child.stdout).on('line', (line) => lines.push(line));
  child.on('close', () => lines.end());
  return lines;
}

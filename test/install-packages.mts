// Vitest's global setup. A folder of test/ that has its own lockfile keeps its packages out of the
// root install, and gets them here, when a run includes its tests.
import { readdirSync } from 'node:fs';
import { join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { installLocked } from '../scripts/install-locked.js';

const TESTS = fileURLToPath(new URL('.', import.meta.url));

export default function installPackages({ vitest }) {
  const testFiles = vitest.state.getPaths();
  for (const name of readdirSync(TESTS)) {
    const directory = join(TESTS, name);
    const isNeeded = testFiles.some((file) => !relative(directory, file).startsWith('..'));
    if (isNeeded) installLocked(directory);
  }
}

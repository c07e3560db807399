// Runs before each test file under `npm run test:sanitized`.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll } from 'vitest';
import { PROJECT_ROOT } from '../support/child.mts';

const runtime = process.env.TSAN_OPTIONS ? 'libtsan' : 'libasan';

if (!readFileSync('/proc/self/maps', 'utf8').includes(runtime)) {
  throw new Error(`${runtime} is not loaded`);
}

afterAll(() => {
  if (runtime !== 'libasan') return;
  process.dlopen({ exports: {} }, join(PROJECT_ROOT, 'build', 'leak-check.node'));
});

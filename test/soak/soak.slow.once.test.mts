import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { describe, expect, test } from 'vitest';
import { FAULTS } from './sabotage.mjs';

const RUN = fileURLToPath(new URL('run.mjs', import.meta.url));

/** Resolves with the exit code, the output, and the names of the checks that failed. */
function soak(...flags) {
  const args = [RUN, '--seconds=4', '--connections=200', ...flags];
  return new Promise((resolve) => {
    execFile(process.execPath, args, { timeout: 170_000 }, (error, stdout, stderr) => {
      const failed = Array.from(stdout.matchAll(/^FAIL (.*?):/gm), ([, name]) => name);
      resolve({ code: error ? error.code : 0, output: stdout + stderr, failed });
    });
  });
}

describe.skipIf(process.platform === 'win32')('the soak run', { timeout: 180_000 }, () => {
  test.each([[[]], [['--tls']]])('passes with the flags %j', async (flags) => {
    const { code, output } = await soak(...flags);
    expect(code, output).toBe(0);
    expect(output).toMatch(/^ok +nothing lost/m);
  });

  test('notices each kind of sabotage', async () => {
    const { code, output, failed } = await soak(`--sabotage=${Object.keys(FAULTS)}`);
    expect(failed, output).toEqual([
      ...['lost', 'repeated', 'reordered', 'corrupted', 'disconnected'].map((n) => `nothing ${n}`),
      ...['rss', 'heap', 'buffers', 'descriptors'].map((name) => `${name} level`),
      'rss reused by new clients',
      ...['heap', 'buffers', 'descriptors'].map((name) => `${name} given back`),
    ]);
    expect(code).toBe(1);
  });

  test('explains itself when a flag is wrong', async () => {
    const { code, output } = await soak('--seconds=soon');
    expect([code, output]).toEqual([2, expect.stringContaining('Usage: npm run soak')]);
  });
});

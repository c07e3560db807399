import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

test.runIf(process.platform === 'linux').each([
  ['reusePort', 'addon'],
  ['the primary', 'node'],
])('workers that share a port through %s are accepted for by %s', async (mode, acceptor) => {
  const program = join(import.meta.dirname, 'cluster-program.mjs');
  const { stdout } = await promisify(execFile)(process.execPath, [program, mode]);
  expect(JSON.parse(stdout)).toEqual(
    [1, 2].map((id) => `${id} ${acceptor} ${acceptor === 'node'}`),
  );
});

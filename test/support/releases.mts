// Earlier releases, built from the repository's history, for running beside this code.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, onTestFinished } from 'vitest';
import { PROJECT_ROOT } from './child.mts';

/** The commits of the releases: the first, and the first with topics. */
export const RELEASES = { first: '0248c61', topics: 'df0c617' };

/** Compiles a release without its addon, and gives its folder, which goes when the test ends. */
export function buildRelease(context, commit, atEnd = onTestFinished) {
  const files = ['src', 'package.json', 'tsconfig.json'];
  const archive = spawnSync('git', ['archive', commit, ...files], {
    cwd: PROJECT_ROOT,
    maxBuffer: 2 ** 26,
  });
  if (archive.status !== 0) {
    context.skip(`git lacks the release's commit ${commit}, as in a shallow clone or a tarball`);
  }
  const cwd = mkdtempSync(join(tmpdir(), 'fleetws-release-'));
  atEnd(() => rmSync(cwd, { recursive: true }));
  execFileSync('tar', ['-x'], { cwd, input: archive.stdout });
  symlinkSync(join(PROJECT_ROOT, 'node_modules'), join(cwd, 'node_modules'));
  execFileSync(join(cwd, 'node_modules/.bin/tsc'), ['--noCheck', '--declaration', 'false'], {
    cwd,
  });
  return cwd;
}

/** Gives a `buildRelease` that compiles once for all tests of a file. Call it outside of them. */
export function shareRelease(commit) {
  let [cwd, remove] = [];
  afterAll(() => remove?.());
  return (context) => {
    cwd ??= buildRelease(context, commit, (action) => {
      remove = action;
    });
    return cwd;
  };
}

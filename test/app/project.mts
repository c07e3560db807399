import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { onTestFinished } from 'vitest';
import { APP_PAGE, blocksOf } from '../docs/markdown.mts';
import { PROJECT_ROOT } from '../support/child.mts';

export const HERE = join(PROJECT_ROOT, 'test/app');

/** The page's blocks, by the names on their first lines. */
export const FILES = Object.fromEntries(
  blocksOf(readFileSync(join(PROJECT_ROOT, APP_PAGE), 'utf8')).map(({ code }) => [
    code.split(/\s/)[1],
    code,
  ]),
);

/** Writes a project that has fleetws and this folder's packages, with `port` in place of 8080. */
export function writeProject(files, port) {
  mkdirSync(join(HERE, 'build'), { recursive: true });
  const directory = mkdtempSync(join(HERE, 'build/project-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  mkdirSync(join(directory, 'node_modules'));
  symlinkSync(PROJECT_ROOT, join(directory, 'node_modules/fleetws'));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(directory, name)), { recursive: true });
    writeFileSync(join(directory, name), content.replaceAll('8080', port));
  }
  return directory;
}

import { expect, test } from 'vitest';
import { PROJECT_ROOT } from '../support/child.mts';
import { compileProgram } from './compile-program.mjs';
import { findBreaks } from './find-breaks.mjs';
import { readRecord, readSurface, recordedReleases } from './surface.mjs';

const current = readSurface(PROJECT_ROOT);

/**
 * Where two releases contradict each other, the later one holds. docs/how-to/upgrading.md has each.
 */
const SUPERSEDED = { 1: ['Sendable: may now be Blob'] };

/**
 * These are still `any` unless the application's interface has `identity` or `login`. The comparison
 * cannot see that, so test/compat/typed/release-2.ts shows it.
 */
const TYPED_ON_REQUEST = [
  'RpcPeer.identity: is no longer any',
  'RpcPeer.identity: no longer accepts any',
  'RpcNamespace.setAuth(check)(params): is no longer any',
  'RpcServer.setAuth(check)(params): is no longer any',
];

test.each(recordedReleases())('nothing of release %i is removed or narrowed', (release) => {
  const expected = [...(SUPERSEDED[release] ?? []), ...(release <= 2 ? TYPED_ON_REQUEST : [])];
  expect(findBreaks(readRecord(release), current).sort()).toEqual(expected.sort());
});

test.each([1, 2])('a program that compiled against release %i still does', (release) => {
  expect(compileProgram(`release-${release}.ts`, readRecord(release))).toEqual([]);
  expect(compileProgram(`release-${release}.ts`, current)).toEqual([]);
});

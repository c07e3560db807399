import { expect, test } from 'vitest';
import { PROJECT_ROOT } from '../support/child.mts';
import { findBreaks } from './find-breaks.mjs';
import { readRecord, readSurface } from './surface.mjs';

test('nothing that was released is removed or narrowed', () => {
  expect(findBreaks(readRecord(), readSurface(PROJECT_ROOT))).toEqual([]);
});

import { getHeapStatistics } from 'node:v8';

const heap = Math.min(getHeapStatistics().heap_size_limit, 4 * 2 ** 30);

/** The bytes that peers can make topics keep. docs/reference/limits.md lists them. */
export const HEAP_SHARES = {
  histories: heap / 8,
  keys: heap / 16,
  heads: heap / 32,
  graces: heap / 64,
} as const;

/** The most that a string's characters take. Nothing tells whether V8 uses one byte for each, or two. */
export function memoryOf(text: string): number {
  return 2 * text.length;
}

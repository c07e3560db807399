// The benchmark's arithmetic, on made-up rounds. Nothing here is timed.

import { describe, expect, test } from 'vitest';
import { buildCommits } from '../../bench/lib/commits.mjs';
import { orderOf } from '../../bench/lib/rounds.mjs';
import { subjectsFor } from '../../bench/lib/subjects.mjs';
import { betterPeer, medianWithMargin, ratioOf } from '../../bench/lib/summary.mjs';
import { describeResult } from '../../bench/lib/table.mjs';
import { WORKLOADS } from '../../bench/lib/workloads.mjs';

const SUBJECTS = [
  { name: 'native', library: 'fleetws' },
  { name: 'twin', library: 'fleetws', original: 'native' },
  { name: 'uws', library: 'uws' },
  { name: 'bun', library: 'bun' },
];

/** Subjects of fixed speeds, on a machine whose own speed changes from round to round. */
function resultOf(speeds: number[], metric = 'perLoopSecond') {
  const rounds = [1, 2, 0.5, 1, 4, 2].map((drift) =>
    Object.fromEntries(
      SUBJECTS.map(({ name }, i) => [name, { [metric]: speeds[i] * drift, perCpuSecond: drift }]),
    ),
  );
  return { subjects: SUBJECTS, rounds, metric, load: {} };
}

describe('the order of turns', () => {
  test.each([2, 3, 4, 5, 6])('gives each of %i subjects every neighbour equally often', (count) => {
    const subjects = [...Array(count).keys()];
    const pairs = new Map<string, number>();
    for (let round = 0; round < 2 * count; round++) {
      const order = orderOf(subjects, round);
      expect(order.toSorted()).toEqual(subjects);
      for (let i = 1; i < count; i++) {
        const pair = `${order[i - 1]} ${order[i]}`;
        pairs.set(pair, (pairs.get(pair) ?? 0) + 1);
      }
    }
    expect([...pairs.values()]).toEqual(Array(count * (count - 1)).fill(2));
  });
});

describe('ratios', () => {
  test('cancel the drift between rounds', () => {
    expect(ratioOf(resultOf([3, 3, 2, 4]), 'native', 'uws')).toEqual({ median: 1.5, margin: 0 });
  });

  test('are above 1 for less memory', () => {
    expect(ratioOf(resultOf([1, 1, 2, 4], 'bytesPerConnection'), 'native', 'uws').median).toBe(2);
  });

  test('have the margin of the sign test', () => {
    // Of 16 values, the 4th and the 13th enclose the median.
    const values = Array.from({ length: 16 }, (_, i) => i + 1);
    expect(medianWithMargin(values)).toEqual({ median: 8.5, margin: 4.5 / 8.5 });
  });

  test('are given against each peer and the better one, with all CPU beside them', () => {
    const result = resultOf([3, 3, 2, 4]);
    expect(betterPeer(result)).toBe('bun');
    expect(describeResult(result)).toMatch(/vs uws +\| 1\.500× ±0\.0% \| 1\.000×/);
    expect(describeResult(result)).toMatch(/vs uWS\/Bun +\| 0\.750×/);
  });

  test('are given against no threads, with the difference in p99', () => {
    const subjects = ['native', 'no-threads'].map((name) => ({ name, library: 'fleetws' }));
    const round = {
      native: { perLoopSecond: 6, perCpuSecond: 1, p99: 150 },
      'no-threads': { perLoopSecond: 2, perCpuSecond: 2, p99: 100 },
    };
    const text = describeResult({ subjects, rounds: [round], metric: 'perLoopSecond', load: {} });
    expect(text).toMatch(/vs no-threads +\| +3\.000× \| +0\.500×/);
    expect(text).toContain('against no threads: +50 µs');
  });

  test('come with a warning when fleetws does not match itself', () => {
    expect(describeResult(resultOf([102, 100, 1, 1]))).toContain('by 2.0%, which is within 3%');
    expect(describeResult(resultOf([96, 100, 1, 1]))).toContain('NOT WITHIN 3%');
  });
});

describe('--against', () => {
  test('adds the commit on each chosen transport', () => {
    const commits = [{ commit: 'abc1234', checkout: 'elsewhere' }];
    const chosen = ['native', 'epoll'];
    const subjects = subjectsFor(WORKLOADS.steady, { chosen, commits, hasTwin: true });
    expect(subjects).toMatchObject([
      { name: 'native' },
      { name: 'epoll' },
      { name: 'twin', original: 'native' },
      { name: 'native@abc1234', settings: { checkout: 'elsewhere' } },
      { name: 'epoll@abc1234', settings: { checkout: 'elsewhere' }, env: { FLEETWS_IO: 'epoll' } },
    ]);
  });

  test('refuses what is not a commit', () => {
    expect(() => buildCommits(['no-such-commit'])).toThrow('is not a commit');
  });
});

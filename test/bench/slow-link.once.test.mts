// The slow link and its figures, on a made-up clock. Nothing here is timed.

import { expect, test } from 'vitest';
import { SERVERS } from '../../bench/slow-link/cases.mjs';
import { deliveryOf, linkUse, timeUntilCurrent } from '../../bench/slow-link/figures.mjs';
import { Wire } from '../../bench/slow-link/link.mjs';

test('a wire paces packets, delays them, and saves up no capacity while idle', () => {
  const wire = Object.assign(new Wire(() => 100), { rate: 146_000 });
  wire.put(Buffer.alloc(3 * 1460), 1000);
  expect([1109, 1110, 1130].map((now) => wire.take(now).length)).toEqual([0, 1460, 2920]);
});

test('jitter does not reorder bytes', () => {
  const delays = [50, 10];
  const wire = new Wire(() => delays.shift());
  for (const text of ['a', 'b']) wire.put(Buffer.from(text), 0);
  expect([10, 50].map((now) => String(wire.take(now)))).toEqual(['', 'ab']);
});

test('the figures count what was replaced as not arrived, and its key as current', () => {
  const sent = [0, 1, 0, 0].map((key, i) => ({ key, sentAt: 100 * i }));
  const arrivals = [
    { ...sent[0], at: 400 },
    { ...sent[1], at: 450 },
    { ...sent[3], at: 500 },
  ];
  expect(deliveryOf(sent, arrivals, 0)).toEqual({ ages: [350, 400, 400], arrived: 0.75 });
  expect(linkUse(arrivals, 100, 1000, 0, 1000)).toBe(0.3);
  expect(timeUntilCurrent(sent, arrivals, 250)).toBe(250);
  expect(timeUntilCurrent(sent, arrivals.slice(0, 2), 250)).toBe(Infinity);
});

test('the market has 5,000 symbols', () => {
  const { keyOf } = SERVERS.find(({ app }) => app === 'market').feed;
  expect(new Set(Array.from({ length: 6250 }, (_, n) => keyOf(n))).size).toBe(5000);
});

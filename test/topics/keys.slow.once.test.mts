import { expect, test } from 'vitest';
import { range } from '../support/data.mts';
import { STORES } from './harness.mts';

test.for(['memory', 'redis'])(
  'the %s store remembers the latest 100,000 keys of a topic',
  async (name, context) => {
    const [a] = await STORES[name](context, { topic: { history: { size: 1 } } });
    const publish = (key) => a.rooms.publish('x', 0, { key: `${key}` });
    const first = await publish('first');
    for (const batch of range(11))
      await Promise.all(range(9090).map((index) => publish(`${batch} ${index}`)));
    await Promise.all(range(9).map(publish));
    expect(await publish('first')).toBe(first);
    await publish('one more');
    expect(await publish('first')).not.toBe(first);
  },
);

import { expect } from 'vitest';
import { fillKernel } from '../support/backpressure.mts';
import { range } from '../support/data.mts';
import { skipTo, untilHeard } from './nodes.mts';

/** Keys that a careless encoding would merge, or take for none. */
const KEYS = ['', '\0', '\ud800', '\udc00', '\ufffd', 'é'.repeat(256), `${'é'.repeat(255)}e`];

/** Connects a client that has stopped reading. `resume(count)` gives the next texts that it gets. */
async function stalledMember(node, ...rooms) {
  const { socket, client, messages } = await node.member(...rooms);
  client.pause();
  const filling = fillKernel(socket);
  return async function resume(count) {
    client.resume();
    return (await messages.take(filling + count)).slice(filling);
  };
}

/** Publishes three rounds of each key from `a`, of which a stalled peer of `b` must get the last. */
export async function expectOnlyNewest(a, b, rooms) {
  const joined = [rooms ?? []].flat();
  const watcher = await b.member(...joined);
  const send = (text, options) =>
    rooms ? a.server.publish(rooms, text, options) : a.server.broadcast(text, options);
  await untilHeard(a, b);
  // On Redis Cluster, one room says nothing of another.
  const timer = setInterval(() => send('probe'), 5);
  await watcher.messages.next().finally(() => clearInterval(timer));
  send('start');
  await skipTo(watcher.messages, (text) => text === 'start');

  const resume = await stalledMember(b, ...joined);
  for (const round of range(3)) {
    for (const [index, latest] of KEYS.entries()) send(`${round}.${index}`, { latest });
  }
  send('ordinary');
  await skipTo(watcher.messages, (text) => text === 'ordinary');
  const newest = KEYS.map((_, index) => `2.${index}`);
  expect(await resume(KEYS.length + 1)).toEqual(['ordinary', ...newest]);
  expect(b.server.stats().messagesReplaced).toBeGreaterThanOrEqual(2 * KEYS.length);
  expect([a.errors.items, b.errors.items]).toEqual([[], []]);
}

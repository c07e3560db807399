// Two servers that pass numbered messages, in rooms and in topics, while a test disturbs Redis.
import { redisAdapter } from 'fleetws/redis';
import { expect, onTestFinished, vi } from 'vitest';
import { startNode } from '../adapters/nodes.mts';
import { PATIENTLY } from '../adapters/redis-sets.mts';
import { range } from '../support/data.mts';
import { enter, GAP, startNode as startTopicNode } from '../topics/harness.mts';

export const UNAVAILABLE = 'FLEETWS_ERR_ADAPTER_UNAVAILABLE';

export const roomChannel = (room) => `fleetws:default:room:${room}`;
export const topicChannel = (id) => `fleetws:default:topic:{["","/","room","${id}"]}`;

function every(interval, action) {
  const timer = setInterval(action, interval);
  onTestFinished(() => clearInterval(timer));
  return () => clearInterval(timer);
}

/** Each of `rooms` gets 0, 1, 2... `finish` resolves with the numbers that each has missed. */
export async function roomTraffic(options, rooms) {
  const [a, b] = [await startNode(redisAdapter(options)), await startNode(redisAdapter(options))];
  const members = [];
  for (const room of rooms) members.push(await b.member(room));
  const heard = (index) => members[index].messages.items.map(Number);
  for (const [index, room] of rooms.entries()) {
    const stop = every(5, () => a.server.publish(room, -1));
    await vi.waitUntil(() => heard(index).length > 0, PATIENTLY);
    stop();
  }
  let sent = 0;
  const stop = every(4, () => {
    for (const _ of range(3)) {
      for (const room of rooms) a.server.publish(room, sent);
      sent++;
    }
  });

  const untilAt = (number, indexes = range(rooms.length)) =>
    vi.waitUntil(() => indexes.every((index) => heard(index).at(-1) >= number), PATIENTLY);
  /** Resolves when those rooms, or all, have had messages that are yet to be sent. */
  const flowing = (indexes) => untilAt(sent + 20, indexes);

  async function finish() {
    await flowing();
    stop();
    await untilAt(sent - 1);
    return range(rooms.length).map((index) => {
      const numbers = heard(index).filter((number) => number >= 0);
      const distinct = new Set(numbers);
      expect(numbers).toEqual([...distinct].sort((x, y) => x - y));
      return range(sent).filter((number) => !distinct.has(number));
    });
  }
  return { a, b, flowing, finish };
}

/** Like `roomTraffic`. `finish` checks the guarantee, and resolves with each topic's count of gaps. */
export async function topicTraffic(options, ids) {
  const start = () =>
    startTopicNode({ adapter: redisAdapter(options), topic: { presence: () => 0 } });
  const [a, b] = [await start(), await start()];
  const watchers = await Promise.all(ids.map((id) => enter(b.dial('ada'), id)));
  await Promise.all(ids.map((id) => enter(a.dial('bob'), id)));
  const publishes = [];
  let sent = 0;
  const stop = every(15, () => {
    for (const id of ids) publishes.push(a.rooms.publish(id, sent, { key: `${sent}` }));
    sent++;
  });

  const untilAt = (number) =>
    vi.waitUntil(
      () => watchers.every(({ seen }) => seen.items.at(-1) !== GAP && seen.items.at(-1) >= number),
      PATIENTLY,
    );
  const flowing = () => untilAt(sent + 5);

  async function finish() {
    await flowing();
    stop();
    await Promise.all(publishes);
    await untilAt(sent - 1);
    for (const id of ids) {
      await vi.waitFor(async () => expect(await b.rooms.members(id)).toHaveLength(2), PATIENTLY);
    }
    return watchers.map(({ seen: { items } }) => {
      const silentJumps = items.filter((item, index) => {
        const previous = index === 0 ? -1 : items[index - 1];
        return item !== GAP && previous !== GAP && item !== previous + 1;
      });
      expect(silentJumps).toEqual([]);
      return items.filter((item) => item === GAP).length;
    });
  }
  return { a, b, flowing, finish };
}

/** Rooms and topics at once. */
export async function traffic(options, rooms, ids) {
  const [inRooms, inTopics] = [await roomTraffic(options, rooms), await topicTraffic(options, ids)];
  const flowing = () => Promise.all([inRooms.flowing(), inTopics.flowing()]);
  await flowing();
  async function finish() {
    const [missed, gaps] = await Promise.all([inRooms.finish(), inTopics.finish()]);
    return { missed, gaps };
  }
  return { inRooms, inTopics, flowing, finish };
}

// Messages that the history does not keep.
import { describe, expect, test } from 'vitest';
import { INVALID_OPTION, request } from '../rpc/harness.mts';
import { fillKernel } from '../support/backpressure.mts';
import { range } from '../support/data.mts';
import { collectMessages } from '../support/events.mts';
import { enter, STORES, startNode } from './harness.mts';

describe.each(Object.entries(STORES))('with the %s store', (_name, start) => {
  test('`history: false` keeps its order, takes no position, and is not replayed', async (context) => {
    const [a, b] = await start(context);
    const { topic, seen } = await enter(b.dial(), 'x');
    const heard = [];
    topic.on('message', (_data, position) => heard.push(position));
    const positions = await Promise.all(
      range(6).map((data) => a.rooms.publish('x', data, { history: data % 2 === 1 })),
    );
    expect(await seen.take(6)).toEqual(range(6));
    expect(heard).toEqual(positions);
    expect(positions.map((at) => at?.[0])).toEqual([
      undefined,
      '1',
      undefined,
      '2',
      undefined,
      '3',
    ]);
    expect((await enter(b.dial(), 'x', { last: 9 })).seen.items).toEqual([1, 3, 5]);
  });

  test('a key holds for it too', async (context) => {
    const [a, b] = await start(context);
    const { seen } = await enter(b.dial(), 'x');
    for (const data of [1, 2]) await a.rooms.publish('x', data, { history: false, key: 'k' });
    await a.rooms.publish('x', 'end');
    expect(await seen.take(2)).toEqual([1, 'end']);
  });

  test.for([{}, undefined])(
    'a slow member gets the newest of each key and topic, with the history %j',
    async (history, context) => {
      const [a, b] = await start(context, { topic: { history } });
      const { socket, send, next } = await b.raw();
      const [peer] = b.rpc.peers();
      for (const id of 'xy') {
        send(request('rpc.join', { kind: 'room', id, ref: 1 }, id));
        while ((await next()).id !== id);
      }
      const client = b.dial();
      const watchers = [await enter(client, 'x'), await enter(client, 'y')];
      socket.pause();
      const messages = collectMessages(socket);
      const filling = fillKernel(peer.socket);

      const keys = ['', '\ud800', '\udc00'];
      for (const round of range(3)) {
        for (const id of 'xy') {
          for (const [index, latest] of keys.entries())
            await a.rooms.publish(id, `${id}${index}.${round}`, { history: false, latest });
        }
      }
      await a.rooms.publish('x', 'ordinary');
      await Promise.all([watchers[0].seen.take(10), watchers[1].seen.take(9)]);
      socket.resume();
      const texts = (await messages.take(filling + 7)).slice(filling);
      const newest = ['x0.2', 'x1.2', 'x2.2', 'y0.2', 'y1.2', 'y2.2'];
      expect(texts.map((text) => JSON.parse(text).params.data)).toEqual(['ordinary', ...newest]);
    },
  );
});

test('`latest` is only for what is not kept, which `history.bytes` does not limit', async () => {
  const { rooms } = await startNode({ topic: { history: { bytes: 1024 } } });
  for (const options of [{ latest: 'k' }, { history: false, latest: 5 }]) {
    await expect(rooms.publish('x', 1, options)).rejects.toMatchObject(INVALID_OPTION);
  }
  expect(await rooms.publish('x', 'x'.repeat(2000), { history: false })).toBeUndefined();
});

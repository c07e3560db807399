import { expect, test } from 'vitest';
import { request } from '../rpc/harness.mts';
import { KiB, range } from '../support/data.mts';
import { closed } from '../support/events.mts';
import { enter, startNode } from './harness.mts';

test.each([{}, { perMessageDeflate: { threshold: 0 } }, { fragmentSize: 50 }])(
  'replayed and new messages keep their order, with %j',
  async (server) => {
    const node = await startNode({ server });
    const texts = range(60).map((index) => `${index}é`.repeat(index % 7 ? 10 : 20 * KiB));
    await node.publishAll('x', texts.slice(0, 30));
    const members = await Promise.all(range(3).map(() => enter(node.dial(), 'x', { last: 30 })));
    await node.publishAll('x', texts.slice(30));
    for (const { seen } of members) expect(await seen.take(60)).toEqual(texts);
  },
);

test("`slowConsumer: 'drop'` closes a member instead of leaving a hole", async () => {
  const node = await startNode({ server: { slowConsumer: 'drop', maxBufferedAmount: 64 * KiB } });
  const { socket, ask } = await node.raw();
  await ask(request('rpc.join', { kind: 'room', id: 'x', ref: 1 }, 1));
  socket.pause();
  while (node.server.stats().messagesDropped === 0) {
    await node.rooms.publish('x', 'x'.repeat(256 * KiB));
    await new Promise(setImmediate);
  }
  socket.resume();
  expect(await closed(socket)).toMatchObject({ code: 1008 });
});

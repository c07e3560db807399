// A socket whose messages keep arriving alone is watched in another way. Nothing may show that.
import { describe, expect, test } from 'vitest';
import { range } from '../support/data.mts';
import { closed, collectMessages, turns } from '../support/events.mts';
import { close, text } from '../support/frames.mts';
import { echo } from '../support/servers.mts';
import { addRawClients, expectForcedPath, PLACES, stall, startOn, unstall } from './setups.mts';

async function converse({ peer }, count = 8) {
  for (const number of range(count)) {
    peer.send(text(`${number}`));
    expect(await peer.message()).toBe(`${number}`);
  }
}

describe.each(PLACES)('on %s, after a run of lone messages, a socket', (place) => {
  async function start(count = 1) {
    const started = await startOn(place);
    started.server.on('connection', echo);
    const ends = await addRawClients(started, count);
    for (const end of ends) await converse(end);
    return { ...started, ends, ...ends[0] };
  }

  test('pauses, stalls and goes on', async () => {
    const end = await start();
    const messages = collectMessages(end.socket);
    end.socket.pause();
    end.peer.send(text('held'));
    await turns(10);
    expect(messages.items).toEqual([]);
    end.socket.resume();
    expect(await end.peer.message()).toBe('held');
    await converse(end);
    await unstall(end, await stall(end));
    await converse(end);
    expectForcedPath(end.server, 1);
  });

  test.each([
    ['is looked at', (tcp) => tcp.address()],
    ['is written to', (tcp) => tcp.write('')],
  ])('goes on when its net.Socket %s', async (_, use) => {
    const end = await start();
    use(end.socket._socket);
    await converse(end);
  });

  test.each([
    ['a close frame', (peer) => peer.send(text('last'), close(1000)), 1000],
    ['a half-close', (peer) => peer.tcp.end(), 1006],
    ['a reset', (peer) => peer.tcp.resetAndDestroy(), 1006],
  ])('closes on %s, and the next one gets only its own messages', async (_, end, code) => {
    const started = await start();
    end(started.peer);
    expect((await closed(started.socket)).code).toBe(code);
    await converse((await addRawClients(started, 1))[0]);
  });

  test('takes part in a crowd, and is alone again', async () => {
    const { ends } = await start(40);
    await Promise.all(ends.map((end) => converse(end, 3)));
    await converse(ends[0]);
  });
});

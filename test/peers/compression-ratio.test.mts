import { describe, expect, test } from 'vitest';
import { range } from '../support/data.mts';
import { collectMessages } from '../support/events.mts';
import { connectPair } from '../support/servers.mts';
import { LIBRARIES, seededPicker, startOn } from '../transport/setups.mts';

const WORDS = 'order filled partial market limit north river signal window queue amber'.split(' ');

/** Keys repeat, users come back after a while, and the rest is new. */
function feed(count, eventsEach) {
  const pick = seededPicker('feed');
  const users = range(100).map(() => `${pick(2 ** 32).toString(36)}@example.com`);
  const event = () => ({
    id: pick(1e9),
    user: users[pick(users.length)],
    price: pick(500_000) / 100,
    text: range(1 + pick(4))
      .map(() => WORDS[pick(WORDS.length)])
      .join(' '),
  });
  return range(count).map(() => JSON.stringify({ events: range(eventsEach).map(event) }));
}

/** The bytes that a server of `library` writes for `messages`, which a `ws` client must get intact. */
async function bytesFor(library, messages, between = (_server, _at) => {}) {
  const started = await startOn('a host server', { perMessageDeflate: true }, library);
  const { socket, client } = await connectPair(started, {}, LIBRARIES.ws.WebSocket);
  const received = collectMessages(client);
  for (const [at, message] of messages.entries()) {
    between(started.server, at);
    socket.send(message);
  }
  const own = [];
  while (own.length < messages.length) {
    const message = await received.next();
    if (typeof message === 'string') own.push(message);
  }
  expect(own).toEqual(messages);
  return client._socket.bytesRead;
}

describe('with context takeover', () => {
  test.each([
    [500, 2],
    [50, 22],
  ])('%i messages of %i events take at most 10% more bytes than with ws', async (...shape) => {
    const messages = feed(...shape);
    const [ours, theirs] = [await bytesFor('fleetws', messages), await bytesFor('ws', messages)];
    expect(ours / theirs).toBeLessThan(1.1);
  });

  test('small messages stay intact among large ones and broadcasts', async () => {
    const messages = feed(300, 3).map((message, at) =>
      message.repeat({ 50: 30, 99: 300 }[at % 100] ?? 1),
    );
    await bytesFor('fleetws', messages, (server, at) => {
      if (at % 70 === 69) server.broadcast(Buffer.alloc(2000, 'shifts the window'));
    });
  });
});

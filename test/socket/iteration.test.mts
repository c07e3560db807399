import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { writeUntilHeldBack } from '../support/backpressure.mts';
import { runScript } from '../support/child.mts';
import { KiB, range } from '../support/data.mts';
import { closed, turns } from '../support/events.mts';
import { binary, close, text } from '../support/frames.mts';
import { faceRawPeer, ROLES, startRawServer } from '../support/raw-peer.mts';
import { dial } from '../support/servers.mts';

async function texts(messages) {
  const seen = [];
  for await (const { data } of messages) seen.push(`${data}`);
  return seen;
}

describe.each(ROLES)('for await, as a %s', (role) => {
  test.each(['a close frame', 'the end of TCP'])('gives a slow loop all before %s', async (end) => {
    const { socket, peer } = await faceRawPeer(role);
    peer.send(...range(50).map((index) => (index % 2 ? binary : text)(`${index}`)));
    if (end === 'a close frame') peer.send(close(1000));
    peer.tcp.end();
    const seen = [];
    for await (const { data, isBinary } of socket) {
      seen.push([`${data}`, isBinary]);
      await turns();
    }
    expect(seen).toEqual(range(50).map((index) => [`${index}`, index % 2 === 1]));
    expect(await texts(socket)).toEqual([]);
  });

  test('holds the peer back while the loop is busy', async () => {
    const { socket, peer } = await faceRawPeer(role);
    socket.removeAllListeners('message');
    const messages = socket[Symbol.asyncIterator]();
    const sent = await writeUntilHeldBack(
      () => peer.send(binary(Buffer.alloc(256 * KiB))),
      () => peer.tcp.writableLength > 0,
      400,
    );
    expect(sent).toBeLessThan(400);
    for (const _ of range(sent)) expect((await messages.next()).value.data.length).toBe(256 * KiB);
  });

  test('leaving the loop leaves the socket open and reading', async () => {
    const { socket, peer, events } = await faceRawPeer(role);
    peer.send(text('1'), text('2'), text('3'));
    for await (const _ of socket) break;
    peer.send(text('4'));
    expect((await events.take(4))[3]).toEqual(['message', '4']);
    expect(socket.listenerCount('message')).toBe(1);
  });

  test('answers overlapping calls of next in order', async () => {
    const { socket, peer } = await faceRawPeer(role);
    const messages = socket[Symbol.asyncIterator]();
    const results = Promise.all(range(3).map(() => messages.next()));
    peer.send(text('1'), text('2'));
    peer.tcp.end();
    expect((await results).map(({ value }) => value?.data.toString())).toEqual([
      '1',
      '2',
      undefined,
    ]);
  });

  test('a socket that is paused at every message still closes', async () => {
    const { socket, peer } = await faceRawPeer(role, { allowSynchronousEvents: false });
    socket.on('message', () => socket.pause());
    peer.send(...range(9).map((index) => text(`${index}`)));
    await once(socket, 'message');
    socket.terminate();
    expect((await closed(socket)).code).toBe(1006);
  });
});

test("a client's loop throws its error, after the messages before it", async () => {
  const { socket, peer } = await faceRawPeer('client');
  const messages = socket[Symbol.asyncIterator]();
  peer.send(text('fine'), { opcode: 3 });
  expect(`${(await messages.next()).value.data}`).toBe('fine');
  await expect(messages.next()).rejects.toMatchObject({ code: 'WS_ERR_INVALID_OPCODE' });
});

test("a client's loop throws if it cannot connect", async () => {
  const { url, accept } = await startRawServer();
  const loop = expect(texts(dial(url))).rejects.toThrow('403');
  (await accept()).peer.tcp.end('HTTP/1.1 403 Forbidden\r\n\r\n');
  await loop;
});

test("a peer's fault ends a server's loop without crashing the server", async () => {
  const result = await runScript(`
    import { Server, WebSocket } from 'fleetws';
    const server = new Server({ host: '127.0.0.1', port: 0, maxPayload: 4 }, () => {
      const client = new WebSocket('ws://127.0.0.1:' + server.address().port);
      client.on('open', () => ['fine', 'too long'].forEach((text) => client.send(text)));
    });
    server.on('connection', async (socket) => {
      for await (const { data } of socket) console.log(String(data));
      server.close();
    });
  `);
  expect(result).toMatchObject({ code: 0, stdout: 'fine\n', stderr: '' });
});

import { Server } from 'fleetws';
import { describe, expect, test } from 'vitest';
import { runScriptForJson } from '../support/child.mts';
import { digest, hex, MiB, noise, range } from '../support/data.mts';
import { deflate } from '../support/deflate.mts';
import { collectMessages, turns } from '../support/events.mts';
import { binary, continuation, encodeFrames, MASK, RSV1, text } from '../support/frames.mts';
import { MEMORY_PROBE, startMeasured } from '../support/measured.mts';
import { ROLES } from '../support/raw-peer.mts';
import { closeAfterTest } from '../support/servers.mts';
import { upgradeWire } from '../support/wire.mts';

const repeated = (bytes, count) => Buffer.alloc(bytes.length * count, bytes);

describe.each(ROLES)('as a %s', (role) => {
  test('a bomb of 512 MiB is refused at the cost of maxPayload', async () => {
    const maxPayload = 8 * MiB;
    const { open, growth } = await startMeasured(role, { perMessageDeflate: true, maxPayload });
    const peer = await open('permessage-deflate');
    const mebibyte = Buffer.concat([deflate(Buffer.alloc(MiB)), hex('00 00 ff ff')]);
    peer.send(binary(Buffer.concat([repeated(mebibyte, 512), hex('00')]), { rsv: RSV1 }));
    expect((await peer.closeFrame()).code).toBe(1009);
    expect((await growth()).peak).toBeLessThan(4 * maxPayload);
  });

  test('announcing 100 MiB on each of ten connections reserves none of it', async () => {
    const { open, growth } = await startMeasured(role);
    for (const _connection of range(10)) {
      const peer = await open();
      peer.send(text('sync'), binary(noise(100), { length: 100 * MiB }));
      expect(await peer.message()).toBe('4');
    }
    expect((await growth()).reserved).toBeLessThan(80 * MiB);
  });

  test('a million empty and a million one-byte fragments cost little memory', async () => {
    const { open, growth } = await startMeasured(role, { maxFragments: 0 });
    const peer = await open();
    const pair = ['', 'x'].map((payload) => continuation(payload, { fin: false }));
    const flood = repeated(encodeFrames(pair, peer.mask), 1_000_000);
    peer.send(text('', { fin: false }), flood, continuation());
    expect(await peer.message()).toBe('1000000');
    expect((await growth()).peak).toBeLessThan(64 * MiB);
  });
});

test('a message that arrives one byte per read holds little more than its bytes', async () => {
  const server = closeAfterTest(new Server({ noServer: true, maxBufferedChunks: 0 }));
  const { socket, wire } = await upgradeWire(server);
  const received = collectMessages(socket);
  const payload = noise(200_000);
  const frame = encodeFrames([binary(payload)], MASK);
  const held = async () => {
    await turns();
    globalThis.gc();
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    return heapUsed + arrayBuffers;
  };

  const before = await held();
  for (const byte of frame.subarray(0, -1)) wire.push(Buffer.of(byte));
  expect((await held()) - before).toBeLessThan(4 * MiB);
  wire.push(frame.subarray(-1));
  expect(digest(await received.next())).toBe(digest(payload));
});

test('bursts of connections that end in mid-compression do not add up', async () => {
  const [early, late] = await runScriptForJson(`
    ${MEMORY_PROBE}
    import { once } from 'node:events';
    import { Server, WebSocket } from 'fleetws';
    const large = Buffer.alloc(${MiB}, 'some text to compress');
    const server = new Server({ host: '127.0.0.1', port: 0, perMessageDeflate: true });
    server.on('connection', (socket) => socket.on('message', () => {
      socket.send(large);
      socket.terminate();
    }));
    await once(server, 'listening');

    async function visit() {
      const client = new WebSocket('ws://127.0.0.1:' + server.address().port);
      await once(client, 'open');
      client.send(large.subarray(0, 50_000));
      await once(client, 'close');
    }
    async function residentAfter(bursts) {
      for (let burst = 0; burst < bursts; burst++) {
        await Promise.all(Array.from({ length: 25 }, visit));
        await memory();
      }
      return (await memory()).resident;
    }
    console.log(JSON.stringify([await residentAfter(3), await residentAfter(8)]));
    server.close();
  `);
  // A zlib state left behind by each connection would add 50 MiB, and a copy of its message 200.
  expect(late - early).toBeLessThan(30 * MiB);
});

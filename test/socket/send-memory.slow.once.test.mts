import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { startScript } from '../support/child.mts';
import { MiB, range } from '../support/data.mts';
import { collectMessages } from '../support/events.mts';
import { connect } from '../support/servers.mts';

const CAP = 512 * MiB;
const ROUNDS = 120;
const UPGRADE = [
  'GET / HTTP/1.1',
  'Host: a',
  'Connection: Upgrade',
  'Upgrade: websocket',
  'Sec-WebSocket-Version: 13',
  `Sec-WebSocket-Key: ${'A'.repeat(22)}==`,
  '\r\n',
].join('\r\n');

/** Each round gives every socket 8 KiB of its own and a broadcast: nearly twice the cap in all. */
const serverSource = (path) => `
  import { createServer } from 'node:http';
  import { Server } from 'fleetws';
  process.constrainedMemory = () => ${CAP};
  const http = createServer().listen({ path: ${JSON.stringify(path)}, backlog: 2000 }, () => console.log('{}'));
  const server = new Server({ server: http });
  let dropped = 0;
  server.on('slowConsumer', () => dropped++);
  server.on('connection', (socket) => socket.on('message', (round) => {
    if (Number(round) === ${ROUNDS}) return console.log(JSON.stringify({ dropped, peak: process.resourceUsage().maxRSS * 1024 }));
    for (const each of server.clients) each.send(String(round).padEnd(8192));
    server.broadcast(String(round).padEnd(512));
  }));`;

// A Unix socket, since the kernel would hold megabytes for each stalled TCP connection.
test.skipIf(process.platform !== 'linux').for(['native', 'fallback'])(
  'with 1,000 stalled readers, the %s engine stays under its cap, and healthy clients lose nothing',
  { timeout: 90_000 },
  async (FLEETWS_ENGINE) => {
    const directory = mkdtempSync(join(tmpdir(), 'fleetws-'));
    onTestFinished(() => rmSync(directory, { recursive: true }));
    const path = join(directory, 'socket');
    const { lines } = startScript(serverSource(path), { env: { FLEETWS_ENGINE } });
    await lines.next();
    for (const _index of range(1000)) {
      const stalled = net.connect(path).on('error', () => {});
      onTestFinished(() => void stalled.destroy());
      stalled.write(UPGRADE);
      await once(stalled, 'readable');
    }
    const healthy = await Promise.all(range(5).map(() => connect(`ws+unix:${path}`)));
    const inboxes = healthy.map(collectMessages);
    for (const round of range(ROUNDS)) {
      healthy[0].send(`${round}`);
      for (const inbox of inboxes)
        expect((await inbox.take(2)).map(Number)).toEqual([round, round]);
    }
    healthy[0].send(`${ROUNDS}`);
    const { dropped, peak } = JSON.parse(await lines.next());
    expect(peak).toBeLessThan(CAP);
    expect(dropped).toSatisfy((count) => count > 500 && count < 1000);
  },
);

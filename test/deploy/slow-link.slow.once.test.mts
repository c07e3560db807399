import { once } from 'node:events';
import net from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { launchChromium, requireChromium } from '../support/chromium.mts';
import { HOST, listen, startServer } from '../support/servers.mts';
import { requireHaproxy, startHaproxy } from './haproxy.mts';

/** Passes 50 KB a second from `port` to its clients, and buffers all the rest. */
function slowLinkTo(port) {
  return listen(
    net.createServer({ noDelay: true }, (client) => {
      const upstream = net.connect({ port, host: HOST, noDelay: true });
      let buffered = Buffer.alloc(0);
      const timer = setInterval(() => {
        client.write(buffered.subarray(0, 500));
        buffered = buffered.subarray(500);
      }, 10);
      upstream.on('data', (chunk) => {
        buffered = Buffer.concat([buffered, chunk]);
      });
      client.pipe(upstream).on('error', () => {});
      client.on('error', () => {}).on('close', () => clearInterval(timer));
    }),
  );
}

test('a browser behind HAProxy and a slow link gets few snapshots, the last one and every event', async (context) => {
  requireChromium(context);
  requireHaproxy(context);
  const { server, port } = await startServer();
  const proxy = await startHaproxy(['mode http', `server one ${HOST}:${port}`]);
  const url = `ws://${HOST}:${await slowLinkTo(proxy.port)}`;
  const browser = await launchChromium();
  onTestFinished(() => browser.close());
  const page = await browser.newPage();
  const received = page.evaluate(
    (address) =>
      new Promise((resolve) => {
        const heard = [];
        const socket = new WebSocket(address);
        socket.onmessage = ({ data }) => {
          if (heard.push(data.trim()) && data.startsWith('snapshot 120')) resolve(heard);
        };
      }),
    url,
  );

  const [socket] = await once(server, 'connection');
  let tick = 0;
  let mostBuffered = 0;
  const timer = setInterval(() => {
    server.broadcast(`snapshot ${++tick}`.padEnd(3000), { latest: 'world' });
    if (tick % 30 === 15) socket.send(`event ${tick}`);
    mostBuffered = Math.max(mostBuffered, socket.bufferedAmount);
    if (tick === 120) clearInterval(timer);
  }, 16);
  const heard = await received;

  const snapshots = heard.filter((text) => text.startsWith('snapshot'));
  expect(heard.filter((text) => text.startsWith('event'))).toEqual(
    [15, 45, 75, 105].map((at) => `event ${at}`),
  );
  // The server's kernel took everything, so only the pongs can have shown it.
  expect(mostBuffered).toBe(0);
  expect(snapshots.length).toBeLessThan(90);
  expect(snapshots.length + server.stats().messagesReplaced).toBe(120);
});

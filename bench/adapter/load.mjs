// Has one server publish, listens on the other, and reports the rate, the delay and the CPU used.

import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import WebSocket from 'ws';
import { HOST, settings, tell } from '../programs/control.mjs';

const { ports, pids, socketIo, burst, interval, warmup, seconds } = settings;
const PREFIX = socketIo ? '42' : '';
/** Without an interval, this many bursts are kept under way. */
const WINDOW = 4;
/** It brings a message to about 200 bytes. */
const TEXT = 'see you at the north gate '.repeat(5).slice(0, 110);

async function connect(port) {
  const path = socketIo ? '/socket.io/?EIO=4&transport=websocket' : '/';
  const socket = new WebSocket(`ws://${HOST}:${port}${path}`, { perMessageDeflate: false });
  await once(socket, socketIo ? 'message' : 'open');
  if (socketIo) {
    socket.send('40');
    await once(socket, 'message');
    socket.on('message', (data) => data.length === 1 && socket.send('3'));
  }
  return socket;
}

/** The microseconds that all threads of a process have run. */
function cpuTime(pid) {
  return readdirSync(`/proc/${pid}/task`)
    .map((task) => readFileSync(`/proc/${pid}/task/${task}/schedstat`, 'utf8'))
    .reduce((sum, line) => sum + Number.parseInt(line, 10) / 1e3, 0);
}

const [speaker, listener] = await Promise.all(ports.map(connect));
let [sent, heard] = [0, 0];
let delays = [];

function say(id, times) {
  const from = { id: 7, admin: false };
  const message = { type: 'chat', id, at: performance.now(), from, text: TEXT };
  speaker.send(PREFIX + JSON.stringify(['say', message, times]));
}

const probe = setInterval(() => say(-1, 1), 10);
await once(listener, 'message').finally(() => clearInterval(probe));

listener.on('message', (data) => {
  if (data.length === 1) return;
  const [, { id, at, text }] = JSON.parse(data.toString('utf8', PREFIX.length));
  if (id < 0) return;
  if (id !== Math.floor(heard / burst) || text !== TEXT) throw new Error('A message is wrong');
  delays.push(performance.now() - at);
  if (++heard % burst === 0 && !interval) say(sent++, burst);
});
if (interval) setInterval(() => say(sent++, burst), interval);
else while (sent < WINDOW) say(sent++, burst);

await sleep(warmup * 1e3);
delays = [];
const [began, before] = [performance.now(), pids.map(cpuTime)];
await sleep(seconds * 1e3);
const [publisher, subscriber, redis] = pids.map(
  (pid, index) => (cpuTime(pid) - before[index]) / delays.length,
);
const perSecond = (1e3 * delays.length) / (performance.now() - began);
const sorted = Float64Array.from(delays).sort();
const [p50, p99] = [0.5, 0.99].map((share) => 1e3 * sorted[Math.floor(share * sorted.length)]);
tell({ perSecond, p50, p99, publisher, subscriber, redis });
process.exit();

// Publishes into links that are slow or far, and measures how old messages are when they arrive.
// All cases run at the same time. A word as argument chooses the servers whose names contain it.

import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { runCommand } from './lib/command.mjs';
import { startServer } from './lib/launch.mjs';
import { pickCores, withChildren } from './lib/processes.mjs';
import { HOST, load } from './lib/servers.mjs';
import { prepare } from './lib/setup.mjs';
import { isAvailable, SUBJECTS } from './lib/subjects.mjs';
import { formatTable } from './lib/table.mjs';
import { SERVERS } from './slow-link/cases.mjs';
import { deliveryOf, linkUse, timeUntilCurrent } from './slow-link/figures.mjs';
import { Link } from './slow-link/link.mjs';
import { startProxy } from './slow-link/proxies.mjs';

// In milliseconds.
const DURATION = 12_000;
const MIDDLE = DURATION / 2;
const STALL = 3000;
const GRACE = 500;

const LEGEND = `60 snapshots of 1,500 B a second, for ${DURATION / 1e3} s. The market has 5,000 quotes of 100 B a second for 5,000
symbols, a fifth of them for one, and a stall lasts ${STALL / 1e3} s. Links change, and stalls end, midway.
Ages are in milliseconds. The whole run is counted, and then again without its first second. What is not
there ${GRACE} ms after the end has not arrived. "Link" counts payloads only, while the link is slow. "Current" is
the time from the end of the stall until every symbol is at least as new as it was on the server then.
"Skipping" sends nothing while the socket's buffered amount is above zero. The kernel's buffers come before
that amount, and are larger on loopback than on most real links.`;

/** Its client is that of ws, which answers each ping at once, as a browser does. */
async function dial(port) {
  const socket = new (load('ws'))(`ws://${HOST}:${port}`, { perMessageDeflate: false });
  await once(socket, 'open');
  return socket;
}

/** A server, which publishes what its source sends it, and a reader behind each of its links. */
async function setUp(start, server, cleanups) {
  const cores = pickCores({ pinned: false });
  const subject = SUBJECTS[server.subject];
  const workload = { app: server.app, load: {} };
  const { address } = await startServer(start, {
    subject,
    workload,
    cores,
    wrap: [],
    nodeFlags: [],
  });
  const source = await dial(address.port);
  cleanups.push(() => source.terminate());
  const readers = [];
  for (const shape of server.links) {
    const { port } = address;
    const target = shape.proxy ? await startProxy(start, cores.load, shape.proxy, port) : port;
    const link = await Link.open(target, shape);
    cleanups.push(() => link.close());
    const socket = await dial(link.port);
    const arrivals = [];
    socket.on('message', (data) => {
      arrivals.push({
        key: data.readUInt16BE(),
        sentAt: data.readDoubleBE(2),
        at: performance.now(),
      });
    });
    readers.push({ shape, link, socket, arrivals });
  }
  return { ...server, source, readers, sent: [] };
}

async function publish({ feed, source, sent }, began) {
  const total = (feed.perSecond * DURATION) / 1e3;
  while (sent.length < total) {
    const wait = began + (1e3 * sent.length) / feed.perSecond - performance.now();
    if (wait > 0) await sleep(Math.max(wait, 4));
    const message = { key: feed.keyOf(sent.length), sentAt: performance.now() };
    const data = Buffer.alloc(feed.size);
    data.writeUInt16BE(message.key);
    data.writeDoubleBE(message.sentAt, 2);
    source.send(data);
    sent.push(message);
  }
}

async function disturb(reader) {
  const { shape, link, socket } = reader;
  await sleep(MIDDLE - STALL);
  if (shape.stalls === 'reader') socket.pause();
  if (shape.stalls === 'link') link.down.stopUntil(performance.now() + STALL);
  await sleep(STALL);
  link.down.rate = shape.laterRate ?? link.down.rate;
  socket.resume();
  reader.changedAt = performance.now();
}

const percent = (share) => `${(100 * share).toFixed(1)}%`;

function rowOf({ label, feed, sent }, { shape, arrivals, socket, changedAt }, began) {
  if (socket.readyState !== socket.OPEN) throw new Error(`${label} hung up on "${shape.title}"`);
  const { rate = Infinity, laterRate = rate, stalls } = shape;
  const slowRate = Math.min(rate, laterRate);
  function cellsFrom(from) {
    const { ages, arrived } = deliveryOf(sent, arrivals, from);
    const slowFrom = rate === slowRate ? from : changedAt;
    const slowTo = laterRate === slowRate ? began + DURATION : changedAt;
    const used = linkUse(arrivals, feed.size, slowRate, slowFrom, slowTo);
    return [
      ages.map(Math.round).join(' / '),
      used > 0 && !stalls ? percent(used) : '',
      percent(arrived),
    ];
  }
  const current = stalls ? `${Math.round(timeUntilCurrent(sent, arrivals, changedAt))} ms` : '';
  return [shape.title, label, ...cellsFrom(began), ...cellsFrom(began + 1000), current];
}

async function measure(start, chosen) {
  const cleanups = [];
  try {
    const servers = [];
    for (const server of chosen) servers.push(await setUp(start, server, cleanups));
    const began = performance.now();
    await Promise.all(
      servers.flatMap((server) => [publish(server, began), ...server.readers.map(disturb)]),
    );
    await sleep(GRACE);
    return servers.flatMap((server) => server.readers.map((each) => rowOf(server, each, began)));
  } finally {
    for (const cleanup of cleanups) cleanup();
  }
}

async function main(word = '') {
  prepare();
  const chosen = SERVERS.filter(
    ({ label, subject }) => label.includes(word) && isAvailable(subject),
  );
  if (chosen.length === 0)
    throw new Error('Usage: node bench/slow-link.mjs [latest|fleetws|Bun|...]');
  const rows = await withChildren((start) => measure(start, chosen));
  const titles = rows.map(([title]) => title);
  rows.sort(([a], [b]) => titles.indexOf(a) - titles.indexOf(b));
  const heads = ['age p50 / p95 / max', 'link', 'arrived'];
  const head = ['', '', ...heads, `after 1 s: ${heads[0]}`, ...heads.slice(1), 'current'];
  console.log(`${formatTable([head, ...rows])}\n\n${LEGEND}`);
}

await runCommand(() => main(process.argv[2]));

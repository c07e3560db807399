// The process that holds all clients, and decides what each does when.
import net from 'node:net';
import { Client } from './client.mjs';
import { HOST, obey, ROOM_SIZE, seededRandom } from './traffic.mjs';

const CONCURRENT_DIALS = 50;
const TICKS_PER_SECOND = 25;

/** For broadcasts and for rooms, each. */
const DELIVERIES_PER_SECOND = 1500;

/** Long enough for the server to give up first: after `closeTimeout`, or a missed heartbeat. */
const STALL_TIME = 10_000;
const SILENCE_TIME = 90_000;

const counts = { messages: 0, compressing: 0, departures: 0, resets: 0, naps: 0, stalls: 0 };
/** By kind: how many, and the first. */
const faults = {};
const tally = {
  message: () => counts.messages++,
  compressing: () => counts.compressing++,
  departure: () => counts.departures++,
  fault(kind, first) {
    if (!faults[kind]) console.log(`${kind}: ${first}`);
    faults[kind] ??= { count: 0, first };
    faults[kind].count++;
  },
};

/** Every client that has not closed; those that are free to act; and those that read no more. */
const living = new Set();
const idle = [];
const stalled = new Set();
let settings;
let random;
let nextId = 0;
let joining = 0;
let timers = [];
let leaving = false;

/**
 * Calls `action` at once and then `rate` times a second. Time is counted in ticks, so the load falls
 * when this process is short of CPU. Otherwise its clients would fall behind and not be healthy.
 */
function repeat(rate, action) {
  let due = 1;
  return setInterval(() => {
    for (due += rate / TICKS_PER_SECOND; due >= 1; due--) action();
  }, 1000 / TICKS_PER_SECOND);
}

const anyone = () => idle[random(idle.length)];

async function join() {
  const client = new Client(settings, nextId++, tally);
  living.add(client);
  client.closed.then(() => living.delete(client));
  joining++;
  await client.opened;
  joining--;
  if (leaving) client.leave();
  else idle.push(client);
}

/** Gives a random client its last task, and lets a new one take its place. */
function replace(count, task) {
  // Churn waits for a busy server, or else the number of connections would sag.
  if (joining > 10 + settings.connections / 100) return;
  const [client] = idle.splice(random(idle.length), 1);
  if (!client) return;
  if (count) counts[count]++;
  if (client.open) task(client);
  join();
}

function stall(client, flood) {
  client.stall(flood);
  stalled.add(client);
  setTimeout(() => stalled.delete(client) && client.reset(), flood ? STALL_TIME : SILENCE_TIME);
}

function resetInHandshake() {
  const tcp = net.connect(settings.port, HOST).on('error', () => {});
  const start = settings.tls
    ? '\x16\x03\x01\x02\x00\x01'
    : 'GET / HTTP/1.1\r\nUpgrade: websocket\r\n';
  tcp.write(start, () => tcp.resetAndDestroy());
  counts.resets++;
}

function talk() {
  const client = anyone();
  for (let left = 1 + random(4); left > 0 && client?.open; left--) {
    client.echo(random(4) === 0 ? 1 + random(6) : 0);
  }
}

obey({
  async join(given) {
    settings = given;
    leaving = false;
    const lastId = nextId + settings.connections;
    const dialMany = async () => {
      while (nextId < lastId) await join();
    };
    await Promise.all(Array.from({ length: CONCURRENT_DIALS }, dialMany));
    return true;
  },

  act() {
    random = seededRandom(settings.seed);
    timers = [
      repeat(400, talk),
      repeat(DELIVERIES_PER_SECOND / settings.connections, () => anyone()?.ask('broadcast')),
      repeat(DELIVERIES_PER_SECOND / ROOM_SIZE, () => anyone()?.ask('publish')),
      repeat(30, () => replace(null, (client) => client.leave())),
      repeat(15, () => replace('resets', (client) => client.reset(random(2) === 0))),
      repeat(5, resetInHandshake),
      repeat(1, () => replace('naps', (client) => client.nap(500 + random(2000)))),
      repeat(1, () => replace('stalls', (client) => stall(client, true))),
      repeat(1, () => replace('stalls', (client) => stall(client, false))),
    ];
    return true;
  },

  async leave() {
    leaving = true;
    for (const timer of timers) clearInterval(timer);
    for (const client of stalled) client.reset();
    const leaveMany = async () => {
      for (let client = idle.pop(); client; client = idle.pop()) {
        client.leave();
        await client.closed;
      }
    };
    await Promise.all(Array.from({ length: CONCURRENT_DIALS }, leaveMany));
    await Promise.all(Array.from(living, (client) => client.closed));
    const { user, system } = process.cpuUsage();
    return { ...counts, faults, cpuSeconds: (user + system) / 1e6 };
  },
});
